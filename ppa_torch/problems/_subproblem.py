"""The minimisation inside an implicit step."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .._batch import along, constant
from ..functions import Function, LeastSquares, Zero
from ..operators import Filters, Matrix, NormalEquations, Operator, Solver


def is_easy(f: Function, operators: Sequence[Operator]) -> bool:
    """Whether the `Subproblem` is a linear system or a proximal map."""
    return isinstance(f, (Zero, LeastSquares)) or all(A.gram_scale is not None for A in operators)


def equations_of(f: Function, operators: Sequence[Operator], like: Tensor) -> NormalEquations:
    return NormalEquations(
        [*operators, f.operator] if isinstance(f, LeastSquares) else operators, like
    )


class Subproblem:
    """``w ↦ argmin f(x) + ⟨w, x⟩ + ½ Σ ρᵢ‖Aᵢx‖²``, for per-sample penalties ``ρᵢ``."""

    def __init__(self, f: Function, operators: Sequence[Operator], like: Tensor) -> None:
        self.f, self.like = f, like
        self.offset, self.equations = None, equations_of(f, operators, like)
        if isinstance(f, LeastSquares):
            is_ridge = (
                isinstance(f.operator, (Matrix, Filters)) and len(self.equations.general) == 1
            )
            self.offset = None if is_ridge else f.operator.adjoint(f.target)

    def solver(self, penalties: Sequence[Tensor]) -> Solver:
        f, offset = self.f, self.offset
        if offset is not None or isinstance(f, Zero):
            solve = self.equations.solver([*penalties, constant(1.0, self.like)])
            return lambda w: solve(-w if offset is None else offset - w)
        scale = self.equations.scale(penalties)
        assert scale is not None, "callers check is_easy"
        if isinstance(f, LeastSquares) and isinstance(f.operator, (Matrix, Filters)):
            return f.operator._ridge_solver(f.target, scale)
        step = along(1 / scale, self.like)
        return lambda w: f.prox(-step * w, step)

    def minimiser(self, fixed: Any) -> Callable[[Tensor, Tensor], Tensor]:
        """``(w, penalties) ↦ x``. Penalties are ``(N, terms)``; ``fixed`` ones are prepared
        once."""
        if fixed is None:
            return lambda w, penalties: self.solver(penalties.unbind(1))(w)
        solve = self.solver(fixed.unbind(1))
        return lambda w, penalties: solve(w)
