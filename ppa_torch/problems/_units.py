"""Data of any size and offset, brought to where floating point works well.

Sums of squares overflow or vanish far from 1, and an offset uses up digits. So a model solves for
``(x − offset) / scale``. The scale is a power of two, which changes no digit of the result.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._batch import along
from .._modes import free_to_read

_OCTAVES, _CENTRE = 36, 4
"""Data is left as it is within half this many octaves of ``2**_CENTRE``."""
_FAINT = 64
"""An offset is taken out where it is this many times the signal on it."""


class Units(NamedTuple):
    scale: Tensor
    """``(N,)``."""
    offset: Tensor
    """Broadcasts against the variable."""
    degree: int = 2
    """The power of the data's unit that the objective has."""

    def remove(self, x: Tensor | float) -> Tensor:
        return (x - self.offset) / along(self.scale, self.offset)

    def restore(self, x: Tensor) -> Tensor:
        return x * along(self.scale, x) + self.offset

    def restore_cost(self, value: Tensor) -> Tensor:
        return value * self.scale * self.scale ** (self.degree - 1)


def units_of(y: Tensor, ndim: int, shiftable: Tensor | bool) -> Units | None:
    """Good units for ``y``, or ``None`` if its own are known to be good.

    The last ``ndim`` axes share an offset, which is zero except where ``shiftable``.
    """
    axes = tuple(range(-ndim, 0))
    low, high = y.detach().amin(axes, keepdim=True) / 2, y.detach().amax(axes, keepdim=True) / 2
    middle, reach = high + low, high - low
    offset = torch.where((middle.abs() / _FAINT > reach) & shiftable, middle, 0.0)
    size = ((middle - offset).abs() + reach).flatten(1).amax(1)
    octaves = ((size.log2() - _CENTRE) / _OCTAVES).round().nan_to_num(0.0, 0.0, 0.0) * _OCTAVES
    if free_to_read(y) and not (octaves.any() or offset.any()):
        return None
    limit = 1008 if y.dtype == torch.float64 else 108
    return Units(torch.exp2(octaves.clamp(-limit, limit)), offset)
