"""The normal equations ``Σ wᵢ AᵢᵀAᵢ x = r``, solved by the best means their structure allows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._batch import added, along, real_dtype, tiny
from .._snapshot import snapshot
from ._base import Operator, Solver
from ._blocks import Column
from ._bound import rank_of
from ._fourier import filtered
from ._iterative import Budget, conjugate_gradients, with_gradient
from ._matrix import times

T = TypeVar("T")
_LARGEST_DENSE = 512
_OWN = "the operator's own direct solve"


def _known(values: list[T | None]) -> list[T]:
    return [value for value in values if value is not None]


class NormalEquations:
    """Finds the structure once; `solver` then takes any per-sample weights."""

    def __init__(self, operators: Sequence[Operator], like: Tensor) -> None:
        self.like = like
        self.parts = [
            (index, part)
            for index, A in enumerate(operators)
            for part in (A.operators if isinstance(A, Column) else (A,))
        ]
        self.general = [(index, A) for index, A in self.parts if A.gram_scale is None]
        self.grams: list[Tensor] | None = None
        self.name = "a dense inverse" if self._is_small else "conjugate gradients"
        """How they are solved, as `Plan` reports it."""
        self.structured = self._structured()

    def scale(self, weights: Sequence[Tensor]) -> Tensor | None:
        """The part of the sum that is a multiple of the identity."""
        scales = [weights[i] * A.gram_scale for i, A in self.parts if A.gram_scale is not None]
        return added(scales) if scales else None

    def _structured(self) -> Callable[[list[Tensor], Tensor | None], Solver | None] | None:
        """``(weights, shift) ↦`` a solver that the operators' structure gives, if it gives one."""
        like, operators = self.like, [A for _, A in self.general]

        def combined(symbols: list[Tensor], weights: list[Tensor], shift: Tensor | None) -> Tensor:
            terms = [along(w, like) * s for w, s in zip(weights, symbols, strict=True)]
            return added(terms if shift is None else [*terms, along(shift, like)])

        def dividing(symbols: list[Tensor], ndim: int) -> Any:
            def solver(weights: list[Tensor], shift: Tensor | None) -> Solver:
                symbol = combined(symbols, weights, shift)
                inverse = 1 / (
                    symbol + (symbol == 0)
                )  # The right-hand side is zero along a null direction, so x stays zero there.
                return lambda rhs: filtered(rhs, inverse, ndim) if ndim else rhs * inverse

            return solver

        diagonals = _known([A.gram_diagonal(like) for A in operators])
        if len(diagonals) == len(operators):
            self.name = "division"
            return dividing(diagonals, 0)
        found = [A.gram_spectrum(like) for A in operators]
        symbols, ranks = [s for s, _ in _known(found)], {ndim for _, ndim in _known(found)}
        others = [k for k, spectrum in enumerate(found) if spectrum is None]
        if not others and len(ranks) == 1:
            self.name = "the FFT"
            return dividing(symbols, ranks.pop())
        if len(others) > 1 and ranks == {rank_of(first := operators[others[0]])}:
            joint = first._joint_solver([operators[k] for k in others[1:]], like)
            rest = [k for k in range(len(operators)) if k not in others]
            self.name = self.name if joint is None else _OWN
            return joint and (
                lambda w, shift: joint(
                    [w[k] for k in others], combined(symbols, [w[k] for k in rest], shift)
                )
            )
        if len(others) != 1 or len(self.parts) == 1:
            return None
        k, A = others[0], operators[others[0]]
        if (own := A.circulant_solver(like)) is not None and ranks <= {own[1]}:
            self.name = _OWN
            return lambda w, shift: own[0](w[k], combined(symbols, w[:k] + w[k + 1 :], shift))
        if len(operators) == 1 and type(A).shifted_solver is not Operator.shifted_solver:
            self.name = _OWN
            return lambda w, shift: A.shifted_solver(w[0], shift, like)  # type: ignore[arg-type]
        return None

    @property
    def _is_small(self) -> bool:
        return math.prod(self.like.shape[1:]) <= _LARGEST_DENSE

    @property
    def is_direct(self) -> bool:
        """Whether `solver` needs no inner loop."""
        return self.structured is not None or self._is_small

    def solver(self, weights: Sequence[Tensor]) -> Solver:
        own, shift = [weights[index] for index, _ in self.general], self.scale(weights)
        solve = None if self.structured is None else self.structured(own, shift)
        if solve is not None:
            return solve
        if self._is_small:
            return self._dense_solver(own, shift)

        def product(general: Any) -> Solver:
            grams = [A.gram_product(self.like) for _, A in general]

            def apply(x: Tensor) -> Tensor:
                terms = [along(w, x) * gram(x) for w, gram in zip(own, grams, strict=True)]
                return added(terms if shift is None else [*terms, along(shift, x) * x])

            return apply

        forward = product(self.general)

        def solve_iteratively(rhs: Tensor) -> Tensor:
            with torch.no_grad():
                x = conjugate_gradients(forward, rhs, Budget())
            if not torch.is_grad_enabled():
                return x
            return with_gradient(x, rhs - forward(x), product(self._for_backward), Budget())

        return solve_iteratively

    @cached_property
    def _for_backward(self) -> Any:
        with torch.no_grad():
            return snapshot(tuple(self.general))

    def _dense_solver(self, weights: list[Tensor], shift: Tensor | None) -> Solver:
        like = self.like
        identity = torch.eye(math.prod(like.shape[1:]), dtype=like.dtype, device=like.device)
        if self.grams is None:
            units = [row.view(like.shape[1:]).expand_as(like).contiguous() for row in identity]
            self.grams = [
                torch.stack([A.adjoint(A(unit)).flatten(1) for unit in units], 1)
                for _, A in self.general
            ]
        matrix = added(along(w, gram) * gram for w, gram in zip(weights, self.grams, strict=True))
        # A ridge of the size of the rounding error is added, in case the sum is singular.
        if shift is None:
            largest = matrix.detach().abs().flatten(1).amax(1)
            shift = 16 * torch.finfo(real_dtype(like)).eps * largest + tiny(like)
        inverse = torch.linalg.inv_ex(matrix + along(shift, matrix) * identity).inverse
        return lambda rhs: times(rhs.flatten(1), inverse).view_as(rhs)
