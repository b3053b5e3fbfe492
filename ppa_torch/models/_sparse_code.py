"""The LASSO and its variants, for a dense, a sparse or a convolutional dictionary."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._batch import along, constant, dot, medians, snap, squared_norm, tiny, widened
from .._modes import free_to_read, readable
from .._tree import mapped
from ..functions import LeastSquares, Sparsity
from ..operators import Matrix, Operator, SparseMatrix, Unfactorised, times
from ..problems import Advice, Composite, Term, units_of
from ..tuning import SparseTuner
from ._active_set import with_derivative


class Variant(NamedTuple):
    positive: bool = False
    l2: float = 0.0
    groups: Tensor | None = None
    """``(1, n)``: each column's group."""
    l1: float = 0.0
    adapts: bool = False
    """Whether the step sizes may follow the conditioning. Stored layers with fixed steps rely on
    those that do not."""


class Dictionary(NamedTuple):
    """A dictionary whose columns may have been brought to like lengths."""

    A: Operator
    column_energy: Tensor
    scales: Tensor | None = None
    """What each column was divided by. The solver's variable is the code times this."""
    name: str = "sparse code"


def column_scales(lengths: Tensor, groups: Tensor | None = None) -> Tensor:
    """Powers of two that even out ``(N or 1, n)`` lengths: 1 within a factor of 2 of the median."""
    lengths = lengths.detach()
    if groups is not None:
        lengths = Sparsity(lengths, groups=groups).lengths(lengths)
    logs = lengths.log2().where(lengths > 0, torch.nan)
    octaves = (logs - medians(logs).unsqueeze(1)).nan_to_num(0.0, 0.0, 0.0)
    return torch.exp2(octaves.round() * (octaves.abs() > 1.03))


@dataclass(eq=False)
class SparseCode(Composite):
    f: LeastSquares
    step: Tensor = field(kw_only=True)
    """The step size of the last thresholding."""
    scales: Tensor | None = field(kw_only=True)
    doubtful: bool = field(default=False, kw_only=True)
    """Whether the columns are so dependent that a short step proves little."""

    @property
    def penalty(self) -> Sparsity:
        assert isinstance(self.terms[0].h, Sparsity)
        return self.terms[0].h

    def _scaled(self, x: Tensor) -> Tensor:
        return x if self.scales is None else x * self.scales

    def _unscaled(self, x: Tensor) -> Tensor:
        return self._units.restore(x if self.scales is None else x / self.scales)

    def objective(self, x: Tensor) -> Tensor:
        return super().objective(self._scaled(x))

    def answer(self, x: Tensor, multipliers: Callable[[], Any]) -> Tensor:
        """The thresholded copy of ``x``, whose zeros are exact."""
        return self._unscaled(self.penalty.prox(x + self.step * multipliers()[0], self.step))

    @property
    def _fit(self) -> LeastSquares:
        return self.f

    def gap(self, x: Tensor, multipliers: tuple[Tensor, ...]) -> Tensor:
        gap = certified(*self._bounds(x))
        return self._units.restore_cost(gap.to(self.step.dtype).to(self.step.device))

    def _proved_error(self, x: Tensor) -> Tensor:
        primal, dual = self._bounds(x)
        return ((primal - dual) / (primal + tiny(primal))).to(self.step.dtype).to(x.device)

    def _bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The objective, and the dual's at the residual, scaled until it is feasible."""
        x = self._scaled(self._units.remove(x))
        f, h, x = mapped(widened, (self._fit, self.penalty, x))
        A, b = f.operator, f.target
        dual = residual = b - A(x)
        if hasattr(A, "matrix") and not h.positive and h.l1 is None and (h.weight == 0).any():
            # A feasible dual point must be orthogonal to these columns.
            free = A.matrix * (h.weight == 0).unsqueeze(1)
            dual = dual - times(times(dual, torch.linalg.pinv(free).mT), free.mT)
        lengths = h.dual_lengths(A.adjoint(dual))
        binding = (lengths > h.weight) & ((h.weight > 0) | (dual is residual))
        dual = along(torch.where(binding, h.weight / lengths, 1.0).flatten(1).amin(1), dual) * dual
        best = dot(dual, b) - squared_norm(dual) / 2
        if isinstance(h.ridge, Tensor):
            unscaled = (
                dot(residual, b) - squared_norm(residual) / 2 - h.conjugate(A.adjoint(residual))
            )
            best = best.maximum(unscaled)
        return squared_norm(residual) / 2 + h.value(x), best

    def derivative(self, x: Tensor, may_read: bool) -> Tensor | None:
        if not _has_formula(self._fit.operator, self.penalty, x):
            return None
        x = self._scaled(self._units.remove(x))
        A: Any = self.f.operator
        return self._unscaled(with_derivative(A.matrix, self.f.target, self.penalty, x, may_read))


def _has_formula(A: Operator, h: Sparsity, like: Tensor) -> bool:
    return isinstance(A, Matrix | Unfactorised) and h.groups is None and not like.is_complex()


def _has_gap(h: Sparsity) -> bool:
    """Whether the duality gap closes at the solution. It may not where entries cost nothing."""
    if isinstance(h.ridge, Tensor) or not readable(h.weight):
        return isinstance(h.ridge, Tensor)
    free = h.weight == 0
    return not bool(free.any() if h.positive or h.l1 is not None else free.all(1).any())


def is_ill_conditioned(values: Tensor) -> bool:
    """Whether one of a Gram matrix's sorted eigenvalues lies far from the middle one."""
    middle = values[:, values.shape[1] // 2]
    apart = (values[:, -1] > 30 * middle) | (1e4 * values[:, 0] < middle)
    return readable(values) and bool(apart.any())


def certified(primal: Tensor, dual: Tensor) -> Tensor:
    """``primal − dual``, with room for the rounding of both."""
    rounding = 64 * torch.finfo(primal.dtype).eps * (primal.abs() + dual.abs())
    return (primal - dual).clamp_min(0) + rounding


def lasso_family(
    dictionary: Dictionary,
    b: Tensor,
    batch_shape: tuple[int, ...],
    variant: Variant = Variant(),  # noqa: B008
) -> Callable[[Tensor], SparseCode]:
    """``lam ↦ ½‖Ax − b‖² + Σ lam·|x|``, or a variant; ``lam`` has as many axes as ``x``."""
    (A, column_energy, scales, name), units = (
        dictionary,
        units_of(b.abs(), b.ndim - 1, shiftable=False),
    )
    b = units.remove(b)
    f, tuner = LeastSquares(b, A), SparseTuner(A, b, column_energy, name)
    doubtful = False
    if variant.adapts and isinstance(A, Matrix) and (doubtful := is_ill_conditioned(A._values)):
        tuner.damp(A, b)
    others = (variant.positive, variant.l2) if variant.adapts else (False, 0.0)
    l1 = None
    if variant.l1:
        l1 = units.of_weight(constant(variant.l1, b).unsqueeze(1)) / (
            1 if scales is None else scales
        )
    x0 = torch.zeros_like(tuner.correlations, dtype=b.dtype)
    ridge: float | Tensor = 0.0
    if variant.l2:
        ridge = constant(variant.l2, b).unsqueeze(1) / (1 if scales is None else scales**2)

    def problem(lam: Tensor) -> SparseCode:
        lam = units.of_weight(lam)
        if scales is not None:  # No correlation can reach this ceiling, so it changes no solution.
            ceiling = (4 * x0[0].numel() * tuner.column_energy * tuner.energy).sqrt()
            lam = (lam / scales).minimum(along(snap(ceiling + tiny(b), 1), x0))
        h, advice = (
            Sparsity(lam, ridge, variant.positive, variant.groups, l1),
            tuner(lam if l1 is None else lam + l1, scales is not None, *others),
        )
        assert advice.penalties is not None
        last = (
            advice.penalties
            if advice.growth is None
            else advice.penalties * (1 + advice.growth * advice.ramp)
        )
        step = along(1 / last[:, 0], x0)
        if _has_formula(A, h, b):
            advice = advice._replace(implicit_tol=5e-4)
        elif isinstance(A, SparseMatrix):
            advice = Advice(method="proximal-admm", tol=1e-5, implicit_tol=1e-6)
        return SparseCode(
            f,
            [Term(h)],
            x0,
            advice=advice,
            batch_shape=batch_shape,
            step=step,
            scales=scales,
            doubtful=doubtful and _has_gap(h),
            _units=units,
        )

    return problem


def even_matrix(A: Tensor, groups: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
    """An ``(N or 1, m, n)`` matrix with columns of like lengths, and their scales if it needed
    any."""
    scales = column_scales(torch.linalg.vector_norm(A.detach(), dim=1), groups)
    if free_to_read(scales) and (scales == 1).all():
        return A, None
    return A / scales.unsqueeze(1), scales
