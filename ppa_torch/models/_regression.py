"""Sparse and regularised regression. ``b`` is ``(..., m)``; ``A`` is a matrix or an operator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._batch import Scalar
from .._tree import changed
from ..functions import (
    L1,
    Boolean,
    Box,
    Cardinality,
    Function,
    GroupNorm,
    LeastSquares,
    LInf,
    Shifted,
    Sparsity,
    Zero,
)
from ..operators import Column, Difference, Matrix, Operator, adjoint_of, as_operator
from ..problems import Advice, Composite, Term
from ..tuning import hints_for
from ._inputs import batched, regression, weight
from ._sparse_code import Dictionary, even_matrix, lasso_family


@dataclass(eq=False)
class _DualLasso(Composite):
    """``½‖y + b‖²`` subject to ``|Aᵀy| ≤ lam``, whose multiplier is minus the LASSO's ``x``."""

    primal: Composite = field(kw_only=True)

    def objective(self, x: Tensor) -> Tensor:
        return self.primal.objective(x)

    def answer(self, x: Tensor, multipliers: Callable[[], Any]) -> Tensor:
        return self.primal.answer(-multipliers()[0], lambda: (-self.terms[0].A(x),))

    def gap(self, x: Tensor, multipliers: tuple[Tensor, ...]) -> Tensor | None:
        return self.primal.gap(x, multipliers)


def lasso(A: Operator | Tensor, b: Tensor, lam: Scalar, *, dual: bool = False) -> Composite:
    """``½‖Ax − b‖² + lam·‖x‖₁``, for ``A`` of shape ``(m, n)`` and ``b`` of shape ``(..., m)``.

    With ``dual``, methods run on the dual problem, but still report ``x``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.lasso(torch.eye(2), torch.tensor([3.0, -2.0]), lam=1.0)
        >>> ppa.solve(problem).x.round(decimals=2)
        tensor([ 2., -1.])
    """
    A, b, x0, shape = regression(A, b)
    lam = weight("lam", lam, b)
    if not isinstance(A, Matrix) or b.is_complex():
        return _posed(
            Composite(L1(lam), [Term(LeastSquares(b), A)], x0, batch_shape=shape), A, b, lam, dual
        )

    def build(operator: Matrix, scales: Tensor | None) -> Composite:
        primal = lasso_family(Dictionary(operator, operator._column_energy, scales), b, shape)(lam)
        return _posed(primal, operator, primal.f.target, primal.penalty.weight, dual)

    even, scales = even_matrix(A.matrix)
    if scales is None:
        return build(A, None)
    return changed(build(Matrix(even), scales), _as_stored=lambda: build(A, None))


def _posed(primal: Composite, A: Operator, b: Tensor, lam: Tensor, dual: bool) -> Composite:
    if not dual:
        return primal
    penalties = hints_for(primal).penalties
    advice = None if penalties is None else Advice(1 / penalties)
    terms = [Term(Box(-lam, lam), adjoint_of(A))]
    return _DualLasso(
        LeastSquares(-b), terms, -b, primal=primal, batch_shape=primal.batch_shape, advice=advice
    )


def generalised_lasso(
    A: Operator | Tensor, b: Tensor, F: Operator | Tensor, lam: Scalar
) -> Composite:
    """``½‖Ax − b‖² + lam·‖Fx‖₁``, with the shapes of `lasso` and ``F`` of shape ``(p, n)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> b, F = torch.tensor([0.0, 4.0]), torch.tensor([[-1.0, 1.0]])
        >>> ppa.solve(ppa.models.generalised_lasso(torch.eye(2), b, F, 1.0)).x.round(decimals=2)
        tensor([1., 3.])
    """
    A, b, x0, shape = regression(A, b)
    F = as_operator(F)
    terms = [Term(L1(weight("lam", lam, F(x0))), F)]
    return Composite(LeastSquares(b, A), terms, x0, batch_shape=shape)


def fused_lasso(A: Operator | Tensor, b: Tensor, lam: Scalar, fusion: Scalar) -> Composite:
    """``½‖Ax − b‖² + lam·‖x‖₁ + fusion·Σ|xᵢ₊₁ − xᵢ|``, with the shapes of `lasso`.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.fused_lasso(torch.eye(2), torch.tensor([3.0, 4.0]), 0.5, fusion=1)
        >>> ppa.solve(problem).x.round(decimals=2)
        tensor([3., 3.])
    """
    A, b, x0, shape = regression(A, b)
    terms = [Term(L1(weight("fusion", fusion, b)), Difference(1))]
    return Composite(L1(weight("lam", lam, b)), terms, x0, LeastSquares(b, A), batch_shape=shape)


def trend_filter(y: Tensor, lam: Scalar, order: int = 2) -> Composite:
    """``½‖x − y‖² + lam·‖Dx‖₁``, where ``D`` takes differences of ``order`` along the last axis.

    Order 1 is TV in one dimension, and order 2 gives a piecewise linear signal.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.trend_filter(torch.tensor([0.0, 3.0, 0.0]), lam=10.0)
        >>> ppa.solve(problem).x.round(decimals=2)
        tensor([1., 1., 1.])
    """
    y, shape = batched("y", y, 1)
    _checks.integer("order", order)
    if order >= y.shape[1]:
        raise ValueError(f"order is {order}; expected less than the length of y, {y.shape[1]}")
    terms = [Term(L1(weight("lam", lam, y)), Difference(order))]
    return Composite(LeastSquares(y), terms, y, batch_shape=shape)


def norm_approximation(
    A: Operator | Tensor, b: Tensor, norm: float = 1, f: Function | None = None
) -> Composite:
    """``f(x) + ‖Ax − b‖`` in the norm 1, 2 or ``math.inf``, with the shapes of `lasso`.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> median = ppa.models.norm_approximation(torch.ones(3, 1), torch.tensor([1.0, 2.0, 9.0]))
        >>> ppa.solve(median).x.round(decimals=2)
        tensor([2.])
    """
    A, b, x0, shape = regression(A, b)
    norms = {1: L1(), 2: GroupNorm(), float("inf"): LInf()}
    if norm not in norms:
        raise ValueError(f"norm is {norm!r}; expected 1, 2 or math.inf")
    return Composite(f or Zero(), [Term(Shifted(norms[norm], b), A)], x0, batch_shape=shape)


def group_norms(
    A: Operator | Tensor, b: Tensor, groups: Sequence[Operator | Tensor], lam: Scalar = 1.0
) -> Composite:
    """``½‖Ax − b‖² + lam·Σ‖Bᵢx‖₂``, for the matrices ``Bᵢ`` in ``groups``, each ``(pᵢ, n)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.group_norms(torch.eye(2), torch.tensor([3.0, 4.0]), [torch.eye(2)])
        >>> ppa.solve(problem).x.round(decimals=2)
        tensor([2.4000, 3.2000])
    """
    A, b, x0, shape = regression(A, b)
    f, weights = LeastSquares(b, A), weight("lam", lam, b)

    def apart() -> Composite:
        return Composite(
            f, [Term(GroupNorm(weights), as_operator(B)) for B in groups], x0, batch_shape=shape
        )

    # One term has one penalty. A group at zero would drive a penalty of its own to infinity.
    dense = [
        B for B in groups if isinstance(B, Tensor) and B.ndim == 2 and B.layout == torch.strided
    ]
    if not groups:
        return apart()
    joined = (
        Matrix(torch.cat(dense))
        if len(dense) == len(groups)
        else Column([as_operator(B) for B in groups], x0)
    )
    sizes = joined.packing.sizes if isinstance(joined, Column) else [len(B) for B in dense]
    labels = torch.cat(
        [torch.full((1, size), k, device=b.device) for k, size in enumerate(sizes)], 1
    )
    terms = [Term(Sparsity(weights, groups=labels), joined)]
    return Composite(f, terms, x0, batch_shape=shape, _as_stored=apart)


def consensus_lasso(parts: Sequence[tuple[Operator | Tensor, Tensor]], lam: Scalar) -> Composite:
    """``Σ ½‖Aᵢx − bᵢ‖² + lam·‖x‖₁``, for the pairs ``(Aᵢ, bᵢ)`` that this process holds.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> parts = [(torch.eye(1), torch.tensor([seen])) for seen in (2.0, 5.0)]
        >>> ppa.solve(ppa.models.consensus_lasso(parts, lam=1.0)).x.round(decimals=2)
        tensor([3.])
    """
    if not parts:
        raise ValueError("parts is empty; expected at least one pair (A, b)")
    operators, targets, starts, shapes = zip(*(regression(A, b) for A, b in parts), strict=True)
    terms = [Term(LeastSquares(b), A) for A, b in zip(operators, targets, strict=True)]
    f = L1(weight("lam", lam, starts[0]))
    return Composite(f, terms, starts[0], batch_shape=shapes[0], advice=Advice(method="consensus"))


def _constrained_fit(A: Operator | Tensor, b: Tensor, domain: Function) -> Composite:
    """Least squares on a non-convex set. ADMM settles there only if the penalty is near the data
    term's curvature.
    """
    A, b, x0, shape = regression(A, b)
    advice = Advice((A.norm(x0) ** 2 / 2).expand(len(b)).unsqueeze(1))
    return ConstrainedFit(LeastSquares(b, A), [Term(domain)], x0, batch_shape=shape, advice=advice)


class ConstrainedFit(Composite):
    """Reports the nearest point of the set that is its one term."""

    def answer(self, x: Tensor, multipliers: Callable[[], Any]) -> Tensor:
        return self.terms[0].h.prox(x, torch.ones_like(x[:1]))


def best_subset(A: Operator | Tensor, b: Tensor, count: int) -> Composite:
    """``½‖Ax − b‖²`` with at most ``count`` non-zero entries, and the shapes of `lasso`.

    The problem is not convex, so a method is only a heuristic for it.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.best_subset(torch.eye(2), torch.tensor([3.0, 0.1]), count=1)
        >>> ppa.solve(problem, ppa.ADMM(unchecked=True)).x.round(decimals=2).abs()
        tensor([3., 0.])
    """
    _checks.integer("count", count)
    return _constrained_fit(A, b, Cardinality(count))


def boolean_least_squares(A: Operator | Tensor, b: Tensor) -> Composite:
    """``½‖Ax − b‖²`` with every entry 0 or 1, and the shapes of `lasso`.

    The problem is not convex, so a method is only a heuristic for it.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.boolean_least_squares(torch.eye(2), torch.tensor([0.9, 0.1]))
        >>> ppa.solve(problem, ppa.ADMM(unchecked=True)).x
        tensor([1., 0.])
    """
    return _constrained_fit(A, b, Boolean())
