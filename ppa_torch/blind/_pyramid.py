"""A kernel of any shape, found from coarse to fine in a window that follows its size.

The constants were chosen on CLIC and GB82 photographs, and on drawn print, under random shakes.
"""

import math
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional as F  # noqa: N812

from ..estimation import finest_noise
from ._evidence import Evidence
from ._ground import Ground
from ._level import Level
from ._region import best_part
from ._support import cleaned, enlarged, framed

RATIO = 2**0.5
_FIRST_WINDOW, _MARGIN = 7, 3
_COARSE_LAM, _FINE_LAM, _SWING = 4e-3, 5.5e-4, 6.0
_REGROWING, _CREEP = (8e-3, 5e-3, 3e-3, 2e-3, 1e-3), 2


class Temper(NamedTuple):
    """A bold cartoon lets a kernel grow, but also lets it take up the scene's own shading. A
    faithful one keeps a kernel clean, but may stay blurred itself. No one temper suits all."""

    boldness: float
    caution: float
    expected: float
    """The share of the pyramid's scope at which the search starts."""
    ink: float = 0.0
    """How firmly the cartoon is asked to have few marks on an even ground (Pan et al. 2014)."""


_FOR_SCENES = (Temper(1.0, 0.0, 0.7), Temper(0.45, 1.2, 0.45), Temper(2.5, 0.5, 0.5))
_FOR_PRINT = (Temper(0.5, 0.0, 0.9, 1.0), Temper(2.5, 0.0, 0.8, 1.0), Temper(2.5, 1.0, 0.8, 1.0))
FOR_GRAIN = Temper(30.0, -1.0, 1.0)


class Pyramid:
    """A grey ``(1, 1, H, W)`` image that spans about 1. Depth 0 is its own resolution.

    No kernel is wider than ``largest``, and the search starts as if it could be ``scope`` wide.
    """

    def __init__(self, image: Tensor, seen: Tensor, largest: int, scope: int) -> None:
        self.largest, self.scope, self.levels = largest, scope, {0: (image, seen)}
        self.noise = float(finest_noise(best_part(image, seen, 384)[0]))
        even = Ground.of(self.part(0, largest)[0]).is_even
        self.tempers = (*_FOR_SCENES[:2], *_FOR_PRINT) if even else _FOR_SCENES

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
            kernel = self.improved(start, depth, temper, 9 if depth == 0 else 5 + (depth > 2))
        assert kernel is not None
        return kernel

    def improved(self, kernel: Tensor, depth: int, temper: Temper, rounds: int) -> Tensor:
        """The cartoon starts bold at each depth, and ends faithful, but above the noise."""
        if depth == 0 and temper.ink:  # It helps to find a kernel, but distorts its last detail.
            temper = _FOR_SCENES[0]
        limit, width = max(math.ceil(self.largest / RATIO**depth), 3), max(kernel.shape)
        level = Level(*self.part(depth, width), min(limit, width + 12), temper.ink)
        lam = _FINE_LAM * (_COARSE_LAM * temper.boldness / _FINE_LAM) ** min(depth / 5, 1)
        lam *= temper.boldness ** (0.5 * max(1 - depth / 5, 0))
        low = max(lam / (1 + (depth == 0)), 4 * (self.noise / RATIO**depth) ** 2)
        high, caution = max(_SWING * lam, 2 * low), temper.caution + (depth < 2)
        for k in range(rounds):
            weight = high * (low / high) ** (k / (rounds - 1))
            kernel = cleaned(level.improved(framed(kernel, _MARGIN, limit), weight, 0.035, caution))
        return framed(kernel, 0, limit)

    def regrown(self, kernel: Tensor) -> Tensor:
        """Where the camera rested, a faithful cartoon keeps the faint rest of the path as detail.
        A bold one gives it back, and does no harm while the kernel can only creep outwards."""
        width = max(kernel.shape)
        level = Level(*self.part(0, width), min(self.largest, width + 12), 0.0)
        for lam in _REGROWING:
            kernel = framed(kernel, _CREEP, self.largest)
            near = F.max_pool2d(kernel[None], 2 * _CREEP + 1, 1, _CREEP)[0] > 0
            fit = level.improved(kernel, max(lam, 4 * self.noise**2), 0.005, 0.7)
            kernel = cleaned(near * fit, 0.02)
        return framed(kernel, 0, self.largest)
