"""Parametrisations under which any raw value, infinities included, is a valid one."""

import math

import torch
from torch import Tensor

from .._modes import readable

_WEIGHT_RANGE, _KERNEL_RANGE = 60.0, 25.0
"""The largest logarithms, either way. A weight can follow data of almost any unit, and its product
with a sum over the image still fits into single precision."""


def positive(raw: Tensor, limit: float = _WEIGHT_RANGE) -> Tensor:
    return raw.to(torch.promote_types(raw.dtype, torch.float32)).clamp(-limit, limit).exp()


def raw_positive(name: str, value: Tensor, *, or_zero: bool = False) -> Tensor:
    """With ``or_zero``, zero becomes the least value that can still be learned."""
    raw = value.log()
    raw = raw.where(value != 0, 1 - _WEIGHT_RANGE) if or_zero else raw
    if readable(value) and not (usable := raw.abs() <= _WEIGHT_RANGE).all():
        raise ValueError(
            f"{name} holds {float(value.detach()[~usable][0]):g}; a learned {name} must be "
            f"positive, and from {math.exp(-_WEIGHT_RANGE):.0e} to {math.exp(_WEIGHT_RANGE):.0e}"
        )
    return raw


def unit_sum(raw: Tensor, ndim: int) -> Tensor:
    """Non-negative, and summing to one over the last ``ndim`` axes."""
    weights = positive(raw, _KERNEL_RANGE)
    return weights / weights.sum(tuple(range(-ndim, 0)), keepdim=True)


def raw_unit_sum(kernel: Tensor, ndim: int) -> Tensor:
    """Zeros become 1e-8 of the peak, from where an optimiser can raise them."""
    if readable(kernel) and (kernel < 0).any():
        raise ValueError(f"kernel holds {float(kernel.min()):g}; a learned kernel is non-negative")
    return (kernel / kernel.amax(tuple(range(-ndim, 0)), keepdim=True)).clamp_min(1e-8).log()
