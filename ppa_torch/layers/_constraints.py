"""Parametrisations under which any raw value, infinities included, is a valid one."""

import torch
from torch import Tensor

from .._modes import readable

_LOG_RANGE = 25.0
"""Weights stay between e^-25 and e^25, whose squares single precision still holds."""


def positive(raw: Tensor) -> Tensor:
    wide = raw.to(torch.promote_types(raw.dtype, torch.float32))
    return wide.clamp(-_LOG_RANGE, _LOG_RANGE).exp()


def raw_positive(name: str, value: Tensor) -> Tensor:
    if readable(value) and not (value > 0).all():
        raise ValueError(f"{name} holds {float(value.min()):g}; a learned {name} must be positive")
    return value.log()


def unit_sum(raw: Tensor, ndim: int) -> Tensor:
    """Non-negative, and summing to one over the last ``ndim`` axes."""
    weights = positive(raw)
    return weights / weights.sum(tuple(range(-ndim, 0)), keepdim=True)


def raw_unit_sum(kernel: Tensor, ndim: int) -> Tensor:
    """Zeros become 1e-8 of the peak, from where an optimiser can raise them."""
    if readable(kernel) and (kernel < 0).any():
        raise ValueError(f"kernel holds {float(kernel.min()):g}; a learned kernel is non-negative")
    return (kernel / kernel.amax(tuple(range(-ndim, 0)), keepdim=True)).clamp_min(1e-8).log()
