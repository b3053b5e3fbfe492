"""The LASSO."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._batch import along, dot, squared_norm, total
from ..functions import L1, LeastSquares
from ..operators import Matrix
from ..operators._matrix import times
from ._active_set import with_derivative
from ._forms import Composite, Term
from ._sparse_advice import SparseAdvisor
from ._structure import advice_for
from ._units import units_of


@dataclass(eq=False)
class _Lasso(Composite):
    f: LeastSquares

    def _parts(self) -> tuple[Tensor, Tensor, Tensor]:
        A, h = self.f.operator, self.terms[0].h
        assert isinstance(A, Matrix)
        assert isinstance(h, L1)
        assert isinstance(h.weight, Tensor)
        return A.matrix, self.f.target, h.weight

    def answer(self, x: Tensor, multipliers: Callable[[], Any]) -> Tensor:
        """The thresholded copy of ``x``, whose zeros are exact."""
        penalties = advice_for(self).penalties
        assert penalties is not None
        x = self.terms[0].h.prox(x + multipliers()[0] / penalties, 1 / penalties)
        return self._units.restore(x)

    def gap(self, x: Tensor, multipliers: tuple[Tensor, ...]) -> Tensor:
        """The dual point is the residual, scaled until it is feasible."""
        A, b, lam, x = (t.double() for t in (*self._parts(), self._units.remove(x)))
        residual = b - times(x, A.mT)
        dual = residual
        if (lam == 0).any():  # Feasible means orthogonal to the unpenalised columns.
            free = A * (lam == 0).unsqueeze(1)
            dual = dual - times(times(dual, torch.linalg.pinv(free).mT), free.mT)
        room = torch.where(lam > 0, lam / times(dual, A).abs(), 1.0).amin(1).clamp_max(1)
        dual = along(room, dual) * dual
        primal = squared_norm(residual) / 2 + total(lam * x.abs())
        gap = certified(primal, dot(dual, b) - squared_norm(dual) / 2)
        return self._units.restore_cost(gap)

    def derivative(self, x: Tensor, may_read: bool) -> Tensor:
        return self._units.restore(with_derivative(*self._parts(), self._units.remove(x), may_read))


def certified(primal: Tensor, dual: Tensor) -> Tensor:
    """``primal − dual``, with room for the rounding of both."""
    rounding = 64 * torch.finfo(primal.dtype).eps * (primal.abs() + dual.abs())
    return (primal - dual).clamp_min(0) + rounding


def lasso_family(
    A: Matrix, b: Tensor, batch_shape: tuple[int, ...]
) -> Callable[[Tensor], Composite]:
    """``lam ↦ ½‖Ax − b‖² + Σ lam·|x|``, for ``b`` of shape ``(N, m)`` and 2-D ``lam``."""
    units = units_of(b, 1, shiftable=False)
    b = units.remove(b)
    f, advise, x0 = LeastSquares(b, A), SparseAdvisor(A, b), b.new_zeros(len(b), A.matrix.shape[-1])

    def problem(lam: Tensor) -> Composite:
        lam = units.of_weight(lam)
        advice = advise(lam.detach().mean(1))._replace(tol=1e-3, implicit_tol=5e-4)
        return _Lasso(f, [Term(L1(lam))], x0, advice=advice, batch_shape=batch_shape, _units=units)

    return problem
