"""Estimates a uniform background, such as the paper behind print or the night behind lights."""

from typing import NamedTuple

from torch import Tensor
from torch.nn import functional as F  # noqa: N812

_CELL = 24
_EVEN = {1: 0.075, -1: 0.03}
"""How much a uniform background may vary. A dark one may vary less, since most scenes have shadows.
"""


class Background(NamedTuple):
    """The background of a grey ``(1, 1, H, W)`` image that spans about 0 to 1."""

    image: Tensor
    sign: int
    """1 if the background is brighter than the foreground, and -1 if it is darker."""

    @classmethod
    def of(cls, image: Tensor) -> "Background":
        """Estimate it cell by cell. Neighbouring cells count too, since dense print shows no paper
        once it is blurred.
        """
        sign = 1 if image.median() > 0.5 else -1
        cells = [max(side // _CELL, 1) for side in image.shape[2:]]
        extremes = F.adaptive_max_pool2d(F.avg_pool2d(sign * image, 2), cells)
        extremes = F.pad(F.max_pool2d(extremes, 5, 1, 2), (1, 1, 1, 1), "replicate")
        smooth = F.interpolate(F.avg_pool2d(extremes, 3, 1), image.shape[2:], mode="bilinear")
        return cls(sign * smooth, sign)

    @property
    def is_even(self) -> bool:
        return bool(self.image.std() < _EVEN[self.sign])
