"""Restores a large image as overlapping tiles, so that memory does not grow with its size."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...operators import fast_size

_FADE = 16
"""Neighbours are blended over this many pixels, in the middle of their overlap."""


class Span(NamedTuple):
    """A tile's extent along one axis, and its weights there. All tiles' weights add up to one."""

    pixels: slice
    weights: Tensor


def _spans(size: int, side: int, reach: int) -> list[Span]:
    """The tiles along one axis. A tile lacks data for about a kernel's width from its edge, so that
    part gets no weight.
    """
    overlap = 2 * (reach + 8) + _FADE
    side = max(side, 3 * overlap)
    if size <= side:
        return [Span(slice(0, size), torch.ones(size, device="cpu"))]
    count = math.ceil((size - overlap) / (side - overlap))
    least = math.ceil((size - overlap) / count) + overlap
    # A tile of this size fills its FFT canvas exactly.
    length = min(fast_size(least + reach - 1) - reach + 1, size)
    starts = [round(k * (size - length) / (count - 1)) for k in range(count)]
    seams = [(after + before + length) / 2 for before, after in itertools.pairwise(starts)]
    spans = []
    for start, left, right in zip(starts, [-math.inf, *seams], [*seams, math.inf], strict=True):
        position = torch.arange(start, start + length, dtype=torch.float64, device="cpu") + 0.5
        rise, fall = (((position - seam) / _FADE + 0.5).clamp(0, 1) for seam in (left, right))
        spans.append(Span(slice(start, start + length), rise - fall))
    return spans


class Tile(NamedTuple):
    spans: tuple[Span, ...]

    @property
    def window(self) -> tuple[Any, ...]:
        """An index of the last axes."""
        return (..., *(span.pixels for span in self.spans))

    def weighted(self, x: Tensor) -> Tensor:
        for axis, span in enumerate(reversed(self.spans)):
            x = x * span.weights.to(x).view((-1,) + (1,) * axis)
        return x


def tiles(shape: Sequence[int], kernel: Sequence[int], side: int) -> list[Tile]:
    """Tiles of about ``side`` pixels along each axis, that cover ``shape``."""
    axes = [_spans(size, side, reach) for size, reach in zip(shape, kernel, strict=True)]
    return [Tile(spans) for spans in itertools.product(*axes)]
