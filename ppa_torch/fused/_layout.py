"""What the kernels of every backend agree on.

ADMM and the primal-dual methods update a term ``h(Ax)`` in the same way. With ``g = Ax``::

    p  = s + before·g
    r  = prox of sigma·h* at p + sigma·g
    s' = p + gamma·(r − p) − after·g
    q  = s' + lead·(r − p)

and the primal step needs ``Aᵀq + carry·x``. A kernel also forms the sums of `term_sums`. Unless a
method *leads*, ``lead`` and ``carry`` are zero, and their gradients are arbitrary.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from .._checks import pass_on_signals

BEFORE, SIGMA, GAMMA, AFTER, LEAD, CARRY = range(6)
COEFFICIENTS = 6
SUMS = 5

KINDS = ("squares", "absolute", "poisson", "box")
"""The kinds of `Form` that act on each entry alone, and so share one kernel."""
SQUARES, ABSOLUTE, POISSON, BOX = range(len(KINDS))


class Geometry(NamedTuple):
    """A TV term on images viewed as ``(N, C, Z, Y, X)``; its directions are the last axes."""

    extent: tuple[int, ...]
    """A difference counts if both its pixels have indices below these three."""
    scales: tuple[float, ...]
    isotropic: bool
    joint: bool
    floor: float
    """A group is shortened only if its squared length exceeds ``lam²`` by this much."""


class KernelError(RuntimeError):
    """A kernel could not be compiled, loaded or launched."""


def attempt(kernel: Callable[..., Any], *arguments: Any, **constants: Any) -> Any:
    try:
        return kernel(*arguments, **constants)
    except (MemoryError, torch.OutOfMemoryError):  # The plain path would need even more.
        raise
    except Exception as error:
        pass_on_signals(error)
        raise KernelError(f"a fused kernel failed ({error}); set PPA_TORCH_FUSED=0") from error


PLANE_TESTS = 8
"""The steps between two tests of a plane's duality gap."""
PLANE_OVERRUN = 3
"""If a gradient is wanted, the steps go on until they are this many times those of the answer.
The derivative depends on which differences are zero, and that settles later than the values."""
ADJOINT_TESTS, ADJOINT_MARGIN = 4, 5.0
"""The steps between two tests of a plane's backward pass, and the multiple of the tolerance at
which its estimate of the error may stop. That estimate errs on the safe side."""
