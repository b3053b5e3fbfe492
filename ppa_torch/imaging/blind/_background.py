"""The paper behind print, or the night behind lights."""

from typing import NamedTuple

from torch import Tensor
from torch.nn import functional as F  # noqa: N812

_CELL = 24
_EVEN = {1: 0.075, -1: 0.03}
"""How much an even ground may vary. A dark one is held closer, since most scenes have shadows."""


class Ground(NamedTuple):
    """Of a grey ``(1, 1, H, W)`` image that spans about 0 to 1."""

    image: Tensor
    sign: int
    """1 if it is brighter than the marks on it, and -1 if it is darker."""

    @classmethod
    def of(cls, image: Tensor) -> "Ground":
        """Dense print, once blurred, shows no paper. So each cell also looks to its neighbours."""
        sign = 1 if image.median() > 0.5 else -1
        cells = [max(side // _CELL, 1) for side in image.shape[2:]]
        extremes = F.adaptive_max_pool2d(F.avg_pool2d(sign * image, 2), cells)
        extremes = F.pad(F.max_pool2d(extremes, 5, 1, 2), (1, 1, 1, 1), "replicate")
        smooth = F.interpolate(F.avg_pool2d(extremes, 3, 1), image.shape[2:], mode="bilinear")
        return cls(sign * smooth, sign)

    @property
    def is_even(self) -> bool:
        return bool(self.image.std() < _EVEN[self.sign])
