"""What the kernels of every backend agree on.

A term's kernel does the update that `methods/_fusion.py` defines, and forms the sums of
`term_sums`. It reads the update's six coefficients in the order below.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import pass_on_signals
from ..functions import Kind

BEFORE, SIGMA, GAMMA, AFTER, LEAD, CARRY = range(6)
COEFFICIENTS = 6
SUMS = 5


class Stencil(NamedTuple):
    """A TV term on images viewed as ``(N, C, Z, Y, X)``; its directions are the last axes."""

    lam: Tensor
    """The weight, with as many axes as the image."""
    extent: tuple[int, ...]
    """A difference counts if both its pixels have indices below these three."""
    scales: tuple[float, ...]
    isotropic: bool
    joint: bool
    floor: float
    """A group is shortened only if its squared length exceeds ``lam²`` by this much."""
    directed: bool = False
    """Whether ``lam`` has a whole map for each direction, one after the other along axis 1."""


class Groups(NamedTuple):
    """Any other term. Its fields are viewed as ``(N, outer, members, inner)``, and a group runs
    along ``members``. For a pointwise prox, each entry is a group."""

    shape: tuple[int, int, int, int]
    parameters: tuple[Tensor, Tensor]
    """Each is ``(N or 1, 1, 1)`` or ``(N or 1, outer, inner)``."""
    counted: Tensor | None
    """``(outer, members, inner)``: 0 where an entry is left out, and 1 elsewhere."""
    kind: Kind


class RunState(NamedTuple):
    """What one step of a run hands to the next. A part that the problem lacks is ``None``."""

    x: Tensor
    blurred: Any
    """``blur ∗ x``, if the second term has a blur."""
    s: Any
    t: Any = None
    """The second term's ``s``."""


class RunRows(NamedTuple):
    """The numbers of a run's steps, with a row for each. ``lams`` may have one row for all."""

    lams: Tensor
    weights: Tensor
    coefs: Tensor
    second_coefs: Any = None
    first: Any = None
    second: Any = None
    """With ``first``, the second term's `Groups.parameters`, which all steps share."""


class RunGradients(NamedTuple):
    """What the backward pass of a run gives. Those that were not asked for are arbitrary."""

    state: RunState
    rows: RunRows
    ws: Any
    blurs: Any
    """The gradients of each step's ``w``, and of its new ``blur ∗ x``, stacked."""


class KernelError(RuntimeError):
    """A kernel could not be compiled, loaded or launched."""


def attempt(kernel: Callable[..., Any], *arguments: Any, **constants: Any) -> Any:
    try:
        return kernel(*arguments, **constants)
    # Running out of memory is no reason to fall back, as the plain path needs more.
    except (MemoryError, torch.OutOfMemoryError):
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
