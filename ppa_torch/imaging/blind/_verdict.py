"""Scores a candidate kernel, and decides whether it is a blur at all."""

from typing import NamedTuple

from torch import Tensor

from ._evidence import Evidence
from ._pyramid import Preset
from ._support import Shape, halved, radius

CONVINCING, CERTAIN = 0.004, 0.02
"""The evidence per pixel at which a kernel is accepted, and at which it is certain."""
_SHARP, SOFT = 1.0, 1.3
"""Any lens blurs by the first radius, and many a sharp photograph by the second."""
_STREAK = 0.6
"""A `Shape.streak` from this size on cannot come from a lens."""
_LEAST_PEAK = 0.35
"""A kernel whose brightest part has a smaller radius is one pixel."""
_HALO_SHARE = 0.3
"""A halo fits the scene too, so this much of its evidence is not the blur's."""


class Guess(NamedTuple):
    score: float
    kernel: Tensor
    preset: Preset

    @property
    def discounted_score(self) -> float:
        return self.score - _HALO_SHARE * abs(self.score) * Shape.of(self.kernel).has_halo

    @property
    def is_worth_finishing(self) -> bool:
        return self.score > CONVINCING and Shape.of(self.kernel).peak > _LEAST_PEAK

    @property
    def is_no_blur(self) -> bool:
        shape, least = Shape.of(self.kernel), _SHARP if self.score > CERTAIN else SOFT
        return (shape.radius < least and shape.streak < _STREAK) or shape.is_point


class Scorer(NamedTuple):
    """Adds the evidence at full and at half resolution, where each is positive. Noise can hide it
    at full resolution, and a small kernel has none at half.
    """

    fine: Evidence
    coarse: Evidence

    def _at_half(self, kernel: Tensor, fitted: bool = True) -> float:
        return max(self.coarse(halved(kernel), fitted), 0) if radius(kernel) > 1.25 * SOFT else 0.0

    def __call__(self, kernel: Tensor) -> float:
        return max(self.fine(kernel), 0) + self._at_half(kernel)

    def of_disk(self, disk: Tensor) -> float:
        """The score of a defocus. It needs evidence at full resolution, and its rim costs
        nothing."""
        fine = self.fine(disk, fitted=False)
        return fine + self._at_half(disk, fitted=False) if fine > 0 else 0.0
