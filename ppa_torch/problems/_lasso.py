"""The LASSO."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._batch import along, dot, snap, squared_norm, tiny, total
from ..functions import L1, LeastSquares
from ..operators import Matrix
from ..operators._matrix import times
from ._active_set import with_derivative
from ._forms import Composite, Term, Tuning, Yardstick
from ._units import units_of


@dataclass(eq=False)
class _Lasso(Composite):
    f: LeastSquares
    _sliceable = _refines_with_dual = True
    _check_every = 3

    def _parts(self) -> tuple[Tensor, Tensor, Tensor]:
        A, h = self.f.operator, self.terms[0].h
        assert isinstance(A, Matrix)
        assert isinstance(h, L1)
        assert isinstance(h.weight, Tensor)
        return A.matrix, self.f.target, h.weight

    def _tolerance(self, implicit: bool) -> float:
        return 5e-4 if implicit else 1e-3

    def _refine(self, x: Tensor, p: tuple[Tensor, ...]) -> Tensor:
        """The thresholded copy of ``x``, whose zeros are exact."""
        assert self._tuning is not None
        step = 1 / self._tuning.penalties
        return self.terms[0].h.prox(x + step * p[0], step)

    def _gap(self, x: Tensor, p: tuple[Tensor, ...]) -> Tensor:
        """The dual point is the residual, scaled until it is feasible."""
        A, b, lam, x = (t.double() for t in (*self._parts(), x))
        residual = b - times(x, A.mT)
        dual = residual
        if (lam == 0).any():  # Feasible means orthogonal to the unpenalised columns.
            free = A * (lam == 0).unsqueeze(1)
            dual = dual - times(times(dual, torch.linalg.pinv(free).mT), free.mT)
        room = torch.where(lam > 0, lam / times(dual, A).abs(), 1.0).amin(1).clamp_max(1)
        dual = along(room, dual) * dual
        primal = squared_norm(residual) / 2 + total(lam * x.abs())
        gap = certified(primal, dot(dual, b) - squared_norm(dual) / 2)
        return gap if self._units is None else self._units.restore_cost(gap)

    def _with_derivative(self, x: Tensor, may_read: bool) -> Tensor:
        return with_derivative(*self._parts(), x, may_read)


def certified(primal: Tensor, dual: Tensor) -> Tensor:
    """``primal − dual``, with room for the rounding of both."""
    rounding = 64 * torch.finfo(primal.dtype).eps * (primal.abs() + dual.abs())
    return (primal - dual).clamp_min(0) + rounding


def lasso_family(
    A: Matrix, b: Tensor, batch_shape: tuple[int, ...]
) -> Callable[[Tensor], Composite]:
    """``lam ↦ ½‖Ax − b‖² + Σ lam·|x|``, for ``b`` of shape ``(N, m)`` and 2-D ``lam``."""
    units = units_of(b, 1, shiftable=False)
    b = b if units is None else units.remove(b)
    f, size = LeastSquares(b, A), A.matrix.shape[-1]
    correlation = A.adjoint(b).detach().abs().amax(1, keepdim=True).clamp_min(tiny(b))
    column_energy = (A._values.sum(1, keepdim=True) / size).clamp_min(tiny(b))
    energy = squared_norm(b.detach())
    rounding = (8 * torch.finfo(b.dtype).eps) ** 2 * energy.unsqueeze(1) / column_energy

    def problem(lam: Tensor) -> Composite:
        lam = lam if units is None else units.remove(lam)
        strength = (lam.detach().mean(1, keepdim=True) / correlation).clamp(1e-6, 1)
        penalty = snap(4 * column_energy * strength**0.7)  # Fitted to wide, tall and coherent A.
        misfit = (strength - strength**2 / 2)[:, 0] * energy  # The dual value at a multiple of b.
        yardstick = Yardstick(
            misfit, torch.zeros_like(penalty), rounding, caution=(28.0, 0.6, 10.0)
        )
        return _Lasso(
            f,
            [Term(L1(lam))],
            b.new_zeros(len(b), size),
            _units=units,
            _batch_shape=batch_shape,
            _tuning=Tuning(penalty, yardstick=yardstick),
        )

    return problem
