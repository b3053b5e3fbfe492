"""What a guess at the kernel is worth."""

from typing import NamedTuple

from torch import Tensor

from ._evidence import Evidence
from ._pyramid import Temper
from ._support import Shape, halved, radius

CONVINCING, CERTAIN = 0.004, 0.02
"""The evidence that a kernel needs, for each pixel, and what puts it beyond doubt."""
_SHARP, SOFT = 1.0, 1.3
"""Radii. Any lens blurs by the first, and many a sharp photograph by the second."""
_STREAK = 0.6
"""The least streak that no lens makes."""
_LEAST_PEAK = 0.35
"""A kernel whose brightest part has a smaller radius is one pixel."""
_HALO_SHARE = 0.3
"""A halo fits the scene too, so this much of its evidence is not the blur's."""


class Guess(NamedTuple):
    score: float
    kernel: Tensor
    temper: Temper

    @property
    def promise(self) -> float:
        return self.score - _HALO_SHARE * abs(self.score) * Shape.of(self.kernel).has_halo

    @property
    def is_worth_finishing(self) -> bool:
        return self.score > CONVINCING and Shape.of(self.kernel).peak > _LEAST_PEAK

    @property
    def is_no_blur(self) -> bool:
        shape, least = Shape.of(self.kernel), _SHARP if self.score > CERTAIN else SOFT
        return (shape.radius < least and shape.streak < _STREAK) or shape.is_point


class Judge(NamedTuple):
    """A camera's noise can drown the evidence at full resolution, and a small kernel has none at
    half. So each resolution may speak for a kernel, and neither against it."""

    fine: Evidence
    coarse: Evidence

    def _at_half(self, kernel: Tensor, fitted: bool = True) -> float:
        return max(self.coarse(halved(kernel), fitted), 0) if radius(kernel) > 1.25 * SOFT else 0.0

    def __call__(self, kernel: Tensor) -> float:
        return max(self.fine(kernel), 0) + self._at_half(kernel)

    def of_disk(self, disk: Tensor) -> float:
        """It must show at full resolution, and its rim does not count as specks."""
        fine = self.fine(disk, fitted=False)
        return fine + self._at_half(disk, fitted=False) if fine > 0 else 0.0
