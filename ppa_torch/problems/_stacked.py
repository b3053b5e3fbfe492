"""A problem's terms as one ``h(Ax)``, so that a step can be written as the papers write it."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._batch import added, along, dot
from ._forms import Composite, Term


def _aligned(a: Any, b: Any) -> Any:
    """Shape ``a`` to broadcast against ``b``. A vector has one number per sample."""
    return along(a, b) if isinstance(a, Tensor) and a.ndim == 1 and isinstance(b, Tensor) else a


class Stack:
    """One tensor for each term, with arithmetic term by term."""

    def __init__(self, parts: Iterable[Tensor]) -> None:
        self.parts = tuple(parts)

    def _with(self, other: Any, operation: Callable[[Any, Any], Tensor]) -> "Stack":
        others = other.parts if isinstance(other, Stack) else (other,) * len(self.parts)
        pairs = zip(self.parts, others, strict=True)
        return Stack([operation(_aligned(a, b), _aligned(b, a)) for a, b in pairs])

    def __add__(self, other: "Stack") -> "Stack":
        return self._with(other, operator.add)

    def __sub__(self, other: "Stack") -> "Stack":
        return self._with(other, operator.sub)

    def __mul__(self, other: Any) -> "Stack":
        return self._with(other, operator.mul)

    def __truediv__(self, other: Any) -> "Stack":
        return self._with(other, operator.truediv)

    def times(self, factor: Tensor) -> "Stack":
        """The compiler cannot follow ``*`` between a `Stack` and a tensor."""
        return self._with(factor, operator.mul)

    def reciprocal(self) -> "Stack":
        return Stack([1 / part for part in self.parts])

    def dots(self, other: "Stack") -> Tensor:
        """``(N, terms)`` inner products."""
        return torch.stack([dot(a, b) for a, b in zip(self.parts, other.parts, strict=True)], 1)


def columns(table: Tensor) -> Stack:
    """An ``(N, terms)`` table of step sizes."""
    return Stack(table.unbind(1))


class Functions:
    """``h(z) = Σ hᵢ(zᵢ)``."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.parts = [h for h, _ in terms]

    def _triples(self, v: Stack, step: Stack) -> Any:
        return zip(self.parts, v.parts, step.parts, strict=True)

    def prox(self, v: Stack, step: Stack) -> Stack:
        return Stack([h.prox(z, along(t, z)) for h, z, t in self._triples(v, step)])

    def prox_conjugate(self, v: Stack, step: Stack) -> Stack:
        return Stack([h.prox_conjugate(z, along(t, z)) for h, z, t in self._triples(v, step)])


class Operators:
    """``Ax = (A₁x, A₂x, …)``."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.parts = [A for _, A in terms]

    def __call__(self, x: Tensor) -> Stack:
        return Stack([A(x) for A in self.parts])

    def adjoint(self, p: Stack) -> Tensor:
        return added([A.adjoint(q) for A, q in zip(self.parts, p.parts, strict=True)])


def squared_norms(problem: Composite) -> Tensor:
    """``(N, terms)``: bounds on ``‖Aᵢ‖²``."""
    size = problem.x0.shape[0]
    return torch.stack([A.norm(problem.x0).expand(size) ** 2 for _, A in problem.terms], 1)
