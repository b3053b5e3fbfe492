"""What a method says of its step, so that the backends can run it on kernels.

Such a step has two halves. The first updates each term ``h(Ax)``. With ``g = Ax`` it is::

    p  = s + before·g
    r  = prox of sigma·h* at p + sigma·g
    s' = p + gamma·(r − p) − after·g
    q  = s' + lead·(r − p)

The second half is the *x-step*, which solves a `Subproblem` at ``Σ Aᵀq + carry·x``. These six
coefficients are all that tells ADMM's first half from that of the primal-dual methods.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ..functions import Function
from ..operators import Operator
from ..tuning import Schedule

Table = Callable[[Schedule, Tensor], tuple[Tensor, list[Tensor], Tensor]]
"""Takes the schedule so far and the ages ``(K, N, 1)`` of the next steps. It gives their penalties,
their six coefficients and the weights of the x-step's operators, which all broadcast to the
ages."""


class Fusion(NamedTuple):
    scheme: str
    """How the halves make a step: ``"admm"``, ``"primal-dual"`` or ``"proximal-admm"``."""
    f: Function
    operators: list[Operator]
    """The x-step minimises ``f`` plus the weighted squares of these."""
    table: Table
    relaxation: float | Tensor
    constant: bool
    """Whether every step has the same sizes."""
    around: Callable[[Any], Any] | None = None
    """A method that wraps another gives here the function that makes its step from the inner one.
    """

    @property
    def extrapolates(self) -> bool:
        """Whether ``lead`` and ``carry`` are used. If not they are zero, and the kernels' gradients
        for them are arbitrary.
        """
        return self.scheme != "admm"
