"""A kernel of any shape, found from coarse to fine in a window that follows its size.

The constants were chosen on CLIC and GB82 photographs, and on drawn print, under random shakes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F  # noqa: N812

from ...estimation import finest_noise
from ._background import Ground
from ._evidence import Evidence
from ._level import FINISHING, POLISHING, SEARCHING, Level, Manner
from ._region import best_part
from ._support import enlarged, framed, on_grid, radius

RATIO = 2**0.5
LONG = 2.5
"""A kernel of a smaller radius has no faint ends, and a polish would add the scene's own."""
_FIRST_WINDOW, _MARGIN = 7, 5
_LAM, _SWING, _ROUNDS, _MOMENTUM = 8e-3, 6.0, 5, 0.5


class Temper(NamedTuple):
    """A bold cartoon lets a kernel grow, but also lets it take up the scene's own shading. A
    faithful one keeps a kernel clean, but may stay blurred itself. No one temper suits all."""

    boldness: float
    caution: float
    expected: float = 1.0
    """The share of the pyramid's scope at which the search starts."""
    ink: float = 0.0
    """How firmly the cartoon is asked to have few marks on an even ground (Pan et al. 2014)."""
    manner: Manner = SEARCHING

    @property
    def last(self) -> bool:
        """A last pass sees the whole image, and holds a short kernel's centre on a pixel."""
        return self.manner is FINISHING


_FOR_SCENES = (Temper(0.5, 0.5, 1.5), Temper(0.8, 1.0, 0.5))
_FOR_PRINT = (Temper(0.75, 0.0, 0.9, 1.0), Temper(1.0, 0.3, 1.2, 1.0))
FOR_GRAIN = Temper(4.0, 0.0)
FOR_POLISH = (Temper(1.5, 2.3, manner=POLISHING), Temper(0.3, 2.0, manner=POLISHING))
FOR_FINISH = Temper(0.3, 2.3, manner=FINISHING)


class Pyramid:
    """A grey ``(1, 1, H, W)`` image that spans about 1. Depth 0 is its own resolution.

    No kernel is wider than ``largest``, and the search starts as if it could be ``scope`` wide.
    """

    def __init__(self, image: Tensor, seen: Tensor, largest: int, scope: int) -> None:
        self.largest, self.scope, self.levels = largest, scope, {0: (image, seen)}
        self.noise = float(finest_noise(best_part(image, seen, 384)[0]))
        even = Ground.of(self.part(0, largest)[0]).is_even
        self.tempers = (*_FOR_SCENES, *_FOR_PRINT) if even else _FOR_SCENES

    def part(self, depth: int, width: int) -> tuple[Tensor, Tensor]:
        """As much of the image as a kernel of this ``width`` needs."""
        if depth not in self.levels:
            image, share = (
                F.interpolate(
                    each.to(self.levels[0][0]), None, RATIO**-depth, "bicubic", antialias=True
                )
                for each in self.levels[0]
            )
            self.levels[depth] = image, share > 0.7
        return best_part(*self.levels[depth], min(288 + 4 * width, 640))

    def evidence(self, depth: int, width: int) -> Evidence:
        return Evidence(*self.part(depth, width))

    def deepest(self, temper: Temper) -> int:
        return max(math.ceil(math.log(temper.expected * self.scope / _FIRST_WINDOW, RATIO)), 0)

    def refined(self, kernel: Tensor | None, depths: range, temper: Temper) -> Tensor:
        """``kernel``, from the depth before the first of ``depths``, taken through them."""
        for depth in depths:
            start = self.levels[0][0].new_ones(1, 1) if kernel is None else enlarged(kernel, RATIO)
            kernel = self.improved(start, depth, temper)
        assert kernel is not None
        return kernel

    def improved(self, kernel: Tensor, depth: int, temper: Temper) -> Tensor:
        """The cartoon starts bold at each depth, and ends faithful, but above the noise."""
        limit, width = max(math.ceil(self.largest / RATIO**depth), 3), max(kernel.shape)
        part = self.levels[depth] if temper.last else self.part(depth, width)
        level = Level(*part, min(limit, width + 12), temper.ink, temper.manner)
        kernel = ahead = framed(kernel, _MARGIN, limit)
        high = _LAM * temper.boldness * level.contrast(kernel)
        low = max(high / _SWING, 4 * (self.noise / RATIO**depth) ** 2)
        high = max(high, 2 * low)
        for k in range(_ROUNDS):
            lam = high * (low / high) ** (k / (_ROUNDS - 1))
            if temper.last and radius(kernel) < LONG:
                kernel, ahead = on_grid(kernel), on_grid(ahead)
            kernel, before = level.improved(ahead, lam, temper.caution), kernel
            ahead = torch.lerp(before, kernel, 1 + _MOMENTUM).relu()
            ahead = ahead / ahead.sum()
        return framed(kernel, 0, limit)
