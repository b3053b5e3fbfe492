"""The minimisation inside an implicit step."""

from collections.abc import Sequence

from torch import Tensor

from .._batch import along, constant
from ..functions import Function, LeastSquares, Zero
from ..operators import Operator
from ..operators._base import Solver
from ..operators._normal import NormalEquations


def is_quadratic(f: Function) -> bool:
    return isinstance(f, Zero | LeastSquares)


def is_easy(f: Function, operators: Sequence[Operator]) -> bool:
    """Whether the `Subproblem` is a linear system or a proximal map."""
    return is_quadratic(f) or all(A.gram_scale is not None for A in operators)


class Subproblem:
    """``w ↦ argmin f(x) + ⟨w, x⟩ + ½ Σ ρᵢ‖Aᵢx‖²``, for per-sample penalties ``ρᵢ``."""

    def __init__(self, f: Function, operators: Sequence[Operator], like: Tensor) -> None:
        self.f, self.like = f, like
        self.offset = None
        if isinstance(f, LeastSquares):
            operators, self.offset = [*operators, f.operator], f.operator.adjoint(f.target)
        self.equations = NormalEquations(operators, like)

    def solver(self, penalties: Sequence[Tensor]) -> Solver:
        if is_quadratic(self.f):
            solve, offset = self.equations.solver([*penalties, constant(1.0, self.like)]), self.offset
            return lambda w: solve(-w if offset is None else offset - w)
        scale = self.equations.scale(penalties)
        assert scale is not None, "callers check is_easy"
        step = along(1 / scale, self.like)
        return lambda w: self.f.prox(-step * w, step)
