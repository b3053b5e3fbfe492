"""What a deblurring problem takes from its kernel alone."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch import along
from .._formulas import formula
from .._modes import free_to_read, kept
from ..operators import Convolution
from ..operators._fourier import last_axes

_FEW = 2**15
"""Entries of a spectrum. A small one is cheap to keep, and slow to make beside the solve."""


class Blur(NamedTuple):
    operator: Convolution
    norm: Tensor
    gain: Tensor
    """The kernel's sum, or its norm if it passes almost no mean."""
    passes_offset: Tensor
    """Positive where it does."""
    offset_gain: Tensor
    """The factor by which it does so there, and 1 elsewhere."""


@formula
def _gains(total: Tensor, size: Tensor, norm: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    excess = total.abs() - 0.1 * size
    gain = torch.where(total.abs() > 0.1 * norm, total, norm)
    return gain, excess, torch.where(excess > 0, total, 1.0)


def _made(kernel: Tensor, shape: tuple[int, ...]) -> Blur:
    operator, axes = Convolution(kernel, shape), last_axes(len(shape))
    norm, size = operator.norm(kernel), torch.linalg.vector_norm(kernel.detach(), 1, axes, True)
    return Blur(operator, norm, *_gains(kernel.sum(axes, keepdim=True), size, along(norm, kernel)))


@kept
def _from_bytes(like: Tensor, values: bytes, size: torch.Size, shape: tuple[int, ...]) -> Blur:
    return _made(torch.frombuffer(bytearray(values), dtype=like.dtype).view(size), shape)


def blur_of(kernel: Tensor, shape: tuple[int, ...]) -> Blur:
    """For ``(N or 1, C or 1, *space)`` kernels on a canvas of ``shape``. The last few small ones
    are kept by their values, so a kernel that is changed in place is still seen to be new."""
    fixed = free_to_read(kernel) and not kernel.requires_grad
    if fixed and math.prod((*kernel.shape[:2], *shape)) <= _FEW and kernel.itemsize >= 4:
        return _from_bytes(kernel, kernel.numpy(force=True).tobytes(), kernel.shape, shape)
    return _made(kernel, shape)
