"""Several variables or outputs, handled as one flat vector per sample."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._batch import added
from ._base import Operator


class Packing:
    """Joins tensors shaped like ``parts`` into ``(N, size)``, and splits them again."""

    def __init__(self, parts: Sequence[Tensor]) -> None:
        self.shapes = [tuple(part.shape[1:]) for part in parts]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        self.complex = [part.is_complex() for part in parts]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([part.flatten(1) for part in parts], 1)

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        triples = zip(x.split(self.sizes, 1), self.shapes, self.complex, strict=True)
        return tuple(
            (part if is_complex else part.real).unflatten(1, shape)
            for part, shape, is_complex in triples
        )


class Row(Operator):
    """``(x₁, x₂, …) ↦ Σ Aⱼxⱼ``, on packed variables."""

    def __init__(self, operators: Sequence[Operator], packing: Packing) -> None:
        self.operators, self.packing = tuple(operators), packing

    def __call__(self, x: Tensor) -> Tensor:
        return added(A(part) for A, part in zip(self.operators, self.packing.split(x), strict=True))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.packing.join([A.adjoint(y) for A in self.operators])

    def norm(self, like: Tensor) -> Tensor:
        pairs = zip(self.operators, self.packing.split(like), strict=True)
        return added(A.norm(part) ** 2 for A, part in pairs).sqrt()


class Column(Operator):
    """``x ↦ (A₁x, A₂x, …)``, packed; the domain holds ``like``."""

    def __init__(self, operators: Sequence[Operator], like: Tensor) -> None:
        self.operators = tuple(operators)
        self.packing = Packing([A(like) for A in operators])
        scales = [A.gram_scale for A in operators if A.gram_scale is not None]
        self.gram_scale = sum(scales) if len(scales) == len(operators) else None

    def __call__(self, x: Tensor) -> Tensor:
        return self.packing.join([A(x) for A in self.operators])

    def adjoint(self, y: Tensor) -> Tensor:
        pairs = zip(self.operators, self.packing.split(y), strict=True)
        return added(A.adjoint(part) for A, part in pairs)

    def norm(self, like: Tensor) -> Tensor:
        return added(A.norm(like) ** 2 for A in self.operators).sqrt()
