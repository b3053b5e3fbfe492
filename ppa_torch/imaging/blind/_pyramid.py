"""Finds a kernel of any shape from coarse to fine, in a window that follows its size.

The constants were chosen on CLIC and GB82 photographs, and on drawn print, under random shakes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F  # noqa: N812

from ...estimation import finest_noise
from ._background import Background
from ._evidence import Evidence
from ._level import FINISHING, SEARCHING, Level, Regularisation
from ._region import best_part
from ._support import enlarged, framed, on_grid, radius

RATIO, HALF = 2**0.5, 2
"""The step in resolution from one depth to the next, and the depth of half resolution."""
LONG = 2.5
"""A kernel of a smaller radius is so short that its place between two pixels matters."""
_FIRST_WINDOW, _MARGIN, _LEVELLED_WIDTH = 7, 5, 20
_LAM, _SWING, _ROUNDS, _MOMENTUM = 8e-3, 6.0, 5, 0.5


class Preset(NamedTuple):
    """The settings of one search. Several are tried, since none suits every photograph.

    Strong ``smoothing`` of the latent image lets a kernel grow, but also lets it absorb the scene's
    shading. Weak smoothing keeps the kernel clean, but may leave the blur in the latent image.
    """

    smoothing: float
    significance: float
    expected: float = 1.0
    """The share of the pyramid's scope at which the search starts."""
    intensity_weight: float = 0.0
    """The weight of the L0 prior on intensities, which suits print (Pan et al. 2014)."""
    regularisation: Regularisation = SEARCHING
    levelled: bool = False
    """Whether the kernel's brightest spot is clipped while the kernel is small. Once one spot is
    too bright, the latent image keeps the blur and the spot only grows."""


FOR_SCENES = (Preset(0.5, 0.5, 1.5), Preset(0.8, 1.0, 0.5))
FOR_A_REST = FOR_SCENES[0]._replace(levelled=True)
_FOR_PRINT = Preset(1.0, 0.3, 1.2, 1.0)
FOR_FINISH = Preset(0.3, 2.3, regularisation=FINISHING)
"""The last pass, which uses the whole image and centres a short kernel."""
FOR_POLISH = FOR_FINISH._replace(smoothing=1.5)


class Pyramid:
    """A grey ``(1, 1, H, W)`` image that spans about 1, at every resolution. Depth 0 is its own.

    No kernel is wider than ``largest``, and the search starts as if it could be ``scope`` wide.
    """

    def __init__(self, image: Tensor, seen: Tensor, largest: int, scope: int) -> None:
        self.largest, self.scope, self.levels = largest, scope, {0: (image, seen)}
        self.noise = float(finest_noise(best_part(image, seen, 384)[0]))
        even = Background.of(self.part(0, largest)[0]).is_even
        self.presets = (*FOR_SCENES, _FOR_PRINT) if even else FOR_SCENES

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

    def deepest(self, preset: Preset) -> int:
        return max(math.ceil(math.log(preset.expected * self.scope / _FIRST_WINDOW, RATIO)), 0)

    def started(self, depth: int, preset: Preset) -> Tensor:
        """The kernel at ``depth``, grown from a single pixel at the coarsest one."""
        deepest = self.deepest(preset)
        kernel = self.improved(self.levels[0][0].new_ones(1, 1), deepest, preset)
        return self.refined(kernel, range(deepest - 1, depth - 1, -1), preset)

    def refined(self, kernel: Tensor, depths: range, preset: Preset) -> Tensor:
        """Refine ``kernel``, which belongs to the next coarser depth, at each of ``depths``."""
        for depth in depths:
            kernel = self.improved(enlarged(kernel, RATIO), depth, preset)
            is_small = depth == round(math.log(self.largest / _LEVELLED_WIDTH, RATIO))
            for _ in range(3 if preset.levelled and is_small else 0):
                kernel = kernel.clamp_max(kernel[kernel > 0].quantile(0.8))
                kernel = self.improved(kernel / kernel.sum(), depth, preset)
        return kernel

    def improved(self, kernel: Tensor, depth: int, preset: Preset) -> Tensor:
        """Alternate at one depth. The L0 weight falls from round to round, but not below
        the noise."""
        limit, width = max(math.ceil(self.largest / RATIO**depth), 3), max(kernel.shape)
        part = self.levels[depth] if preset is FOR_FINISH else self.part(depth, width)
        level = Level(*part, min(limit, width + 12), preset.intensity_weight, preset.regularisation)
        kernel = ahead = framed(kernel, _MARGIN, limit)
        high = _LAM * preset.smoothing * level.contrast(kernel)
        low = max(high / _SWING, 4 * (self.noise / RATIO**depth) ** 2)
        high = max(high, 2 * low)
        for k in range(_ROUNDS):
            lam = high * (low / high) ** (k / (_ROUNDS - 1))
            if preset is FOR_FINISH and radius(kernel) < LONG:
                kernel, ahead = on_grid(kernel), on_grid(ahead)
            kernel, before = level.improved(ahead, lam, preset.significance), kernel
            ahead = torch.lerp(before, kernel, 1 + _MOMENTUM).relu()
            ahead = ahead / ahead.sum()
        return framed(kernel, 0, limit)
