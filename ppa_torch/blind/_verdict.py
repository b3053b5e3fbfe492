"""What a guess at the kernel is worth, and when it is declined."""

from typing import NamedTuple

from torch import Tensor

from ._evidence import Evidence
from ._pyramid import Pyramid, Temper
from ._support import Shape, halved, is_scattered, radius

CONVINCING, CERTAIN = 0.004, 0.02
"""The evidence that a kernel needs, for each pixel, and what puts it beyond doubt."""
_SHARP, SOFT = 1.0, 1.3
"""Radii. Any lens blurs by the first, and many a sharp photograph by the second."""
_STREAK = 0.6
"""The least streak that no lens makes."""
_LEAST_PEAK = 0.35
"""A kernel whose brightest part has a smaller radius is one pixel."""
_MOST_SMEAR = 0.08
_HALO_SHARE = 0.3
"""A halo fits the scene too, so this much of its evidence is not the blur's."""
_SHORT, _REDUCED, _LEAST_TO_REDUCE = 4.0, 3, 128
"""A radius, the depth at which such a blur has all but gone, and the side that this needs."""
UNEXPLAINED = "no one kernel explains it"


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

    def finds_echoes(self, kernel: Tensor) -> bool:
        return self.fine.smear(kernel) > _MOST_SMEAR


def fits_any_scale(pyramid: Pyramid, kernel: Tensor, score: float) -> bool:
    """A short blur vanishes when the photograph is reduced. So a kernel that suits the reduced one
    too has matched the grain of the scene, or that of a far longer blur."""
    if radius(kernel) > _SHORT or min(pyramid.levels[0][0].shape[2:]) < _LEAST_TO_REDUCE:
        return False
    return pyramid.evidence(_REDUCED, 2 * max(kernel.shape))(kernel) > max(score / 2, CONVINCING)


def objection_to(kernel: Tensor, score: float) -> str | None:
    shape, certain = Shape.of(kernel), score > CERTAIN
    lens = shape.radius < (_SHARP if certain else SOFT) and shape.streak < _STREAK
    if lens or shape.is_point:
        return "it looks sharp, or sharp in parts"
    doubtful = not certain and (shape.has_halo or is_scattered(kernel))
    return UNEXPLAINED if score < CONVINCING or doubtful else None
