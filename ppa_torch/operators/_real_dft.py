"""The DFT as products with real matrices, for ONNX, which has no complex numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._tree import Node


@dataclass(eq=False)
class Pair(Node):
    """As much of a complex tensor as a convolution needs."""

    real: Tensor
    imag: Tensor

    def conj(self) -> "Pair":
        return Pair(self.real, -self.imag)

    def detach(self) -> "Pair":
        return Pair(self.real.detach(), self.imag.detach())

    def __mul__(self, other: Any) -> "Pair":
        if not isinstance(other, Pair):
            return Pair(self.real * other, self.imag * other)
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Pair(a * c - b * d, a * d + b * c)


def _waves(size: int, count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """``(size, count)`` cosines and sines."""
    index = torch.arange(size, device=like.device)
    angles = (index.unsqueeze(1) * index[:count] % size).to(like.dtype) * (2 * math.pi / size)
    return angles.cos(), angles.sin()


def _times(x: Tensor, matrix: Tensor) -> Tensor:
    """``x @ matrix``, which torch 2.6 cannot export with a dynamic batch."""
    return x.reshape(-1, len(matrix)).mm(matrix).view(*x.shape[:-1], matrix.shape[1])


def _along(z: Pair, axis: int) -> Pair:
    a, b = z.real.transpose(axis, -1), z.imag.transpose(axis, -1)
    cos, sin = _waves(a.shape[-1], a.shape[-1], a)
    real, imag = _times(a, cos) + _times(b, sin), _times(b, cos) - _times(a, sin)
    return Pair(real.transpose(axis, -1), imag.transpose(axis, -1))


def rfftn(x: Tensor, ndim: int) -> Any:
    cos, sin = _waves(x.shape[-1], x.shape[-1] // 2 + 1, x)
    z = Pair(_times(x, cos), -_times(x, sin))
    for axis in range(-ndim, -1):
        z = _along(z, axis)
    return z


def irfftn(z: Pair, shape: Sequence[int]) -> Tensor:
    z, width = z.conj(), shape[-1]
    for axis in range(-len(shape), -1):
        z = _along(z, axis)
    cos, sin = _waves(width, width // 2 + 1, z.real)
    twice = 2 * torch.arange(width // 2 + 1, device=cos.device) % width != 0
    weights = (1 + twice.to(cos.dtype)) / math.prod(shape)
    return _times(z.real, (cos * weights).mT) + _times(z.imag, (sin * weights).mT)
