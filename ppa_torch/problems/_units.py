"""Rescales data of any size and offset to the range in which floating point works well.

Sums of squares overflow or vanish far from 1, and an offset uses up digits. So a model solves for
``(x − offset) / scale``. The scale is a power of two, which changes no digit of the result.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._batch import along, constant, dot, squared_norm, tiny
from .._formulas import formula
from .._modes import free_to_read, readable, unusual
from ..operators import Operator

_OCTAVES, _CENTRE = 36, 4
"""Data is left as it is within half this many octaves of ``2**_CENTRE``."""
FAINT = 64
"""An offset is taken out where it is this many times the signal on it."""


@formula
def _removed(offset: Tensor, scale: Tensor, x: Any) -> Tensor:
    return (x - offset) / scale


@formula
def _restored(offset: Tensor, scale: Tensor, x: Tensor) -> Tensor:
    return x * scale + offset


class Units(NamedTuple):
    scale: Tensor | None = None
    """``(N,)``, or ``None`` if the data's own units are kept."""
    offset: Any = None
    """What was subtracted. It broadcasts against the variable."""
    degree: int = 2
    """The power of the data's unit that the objective has."""
    gain: float = 1.0
    """What the operator and the data were both divided by."""

    def remove(self, x: Any) -> Any:
        return x if self.scale is None else _removed(self.offset, along(self.scale, self.offset), x)

    def restore(self, x: Tensor) -> Tensor:
        return x if self.scale is None else _restored(self.offset, along(self.scale, x), x)

    def restore_cost(self, value: Tensor) -> Tensor:
        value = value if self.gain == 1 else value * self.gain * self.gain ** (self.degree - 1)
        return value if self.scale is None else value * self.scale * self.scale ** (self.degree - 1)

    def of_weight(self, lam: Tensor) -> Tensor:
        """The weight of a norm, in these units."""
        return lam if self.scale is None or self.degree == 1 else lam / along(self.scale, lam)


OWN_UNITS = Units()


@formula
def _offset_and_size(low: Tensor, high: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    low, high = low / 2, high / 2
    middle, reach = high + low, high - low
    offset = torch.where((middle.abs() / FAINT > reach) & (free > 0), middle, 0.0)
    return offset, (middle - offset).abs() + reach


@formula
def _scale_for(size: Tensor) -> Tensor:
    octaves = ((size.log2() - _CENTRE) / _OCTAVES).round().nan_to_num(0.0, 0.0, 0.0) * _OCTAVES
    limit = 1008 if size.dtype == torch.float64 else 108
    return torch.exp2(octaves.clamp(-limit, limit))


def units_of(y: Tensor, ndim: int, shiftable: Tensor | bool) -> Units:
    """Good units for ``y``.

    The last ``ndim`` axes share an offset, which is zero except where ``shiftable`` is positive.
    """
    y, axes = y.detach(), tuple(range(-ndim, 0))
    free = constant(shiftable, y).detach()
    offset, size = _offset_and_size(y.amin(axes, keepdim=True), y.amax(axes, keepdim=True), free)
    scale = _scale_for(size.flatten(1).amax(1))
    if free_to_read(y) and not ((scale != 1).any() or offset.any()):
        return OWN_UNITS
    return Units(scale, offset)


def background(
    y: Tensor, A: Operator, like: Tensor, seen: Any, faint: float
) -> tuple[Tensor, Tensor]:
    """Split ``y`` into the constant image that fits it best where it is ``seen``, and the rest.

    The constant is zero unless it is at least ``faint`` times the rest.
    """
    even = A(torch.ones_like(like)) if seen is None else A(torch.ones_like(like)) * seen
    size = along(y.detach().abs().flatten(1).amax(1).clamp_min(torch.finfo(y.dtype).tiny), y)
    with torch.no_grad():
        fit = dot(even, y / size) / squared_norm(even).clamp_min(tiny(y))
        rest = squared_norm(y / size - along(fit, y) * even)
        level = torch.where(faint**2 * rest < squared_norm(y / size), fit * size.flatten(), 0.0)
    return level, y - along(level, y) * even


def for_counts(y: Tensor, mask: Tensor | None) -> Tensor:
    """``y``, in double precision if a sample is a faint signal on an offset. An offset cannot be
    subtracted from counts, and its rounding would hide the last steps from the stopping criterion.
    This reads a value on the host.
    """
    if y.dtype != torch.float32 or y.is_mps or not readable(y):
        return y
    rows = (y if mask is None else y.where(mask > 0, torch.nan)).detach().flatten(1)
    mean = rows.nanmean(1, keepdim=True)
    spread = (rows - mean).abs().nanmean(1, keepdim=True)
    return y.double() if unusual((mean > FAINT * spread) & (spread > 0)) else y
