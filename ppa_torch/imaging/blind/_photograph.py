"""A photograph, or a part of one, on which kernels are sought and tried."""

from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor

from ...learned import patched
from ._background import Background
from ._critic import assess
from ._light import light
from ._looks import has_structure, spread
from ._pyramid import LONG, Pyramid
from ._region import best_window, structure
from ._support import is_a_blur, radius

LEAST_SIDE = 48
_JUDGED = 368
"""The side of the part that the critic sees, beside a kernel's width on each edge."""
_HELPS, _SURE = -0.25, 2.0
"""The critic's log-odds from which a kernel is used, and from which no other is tried."""
_CLEARLY = 0.5
"""The critic's ranking is rough. So a later kernel, or the camera's curve, must win by this."""


def _allowance(kernel: Tensor, on_light: float) -> float:
    """The critic underrates two kinds of restoration: one among lamps, where it plainly sees that
    the blur acted on the light, and one by a short kernel, which has its own evidence instead."""
    return max(min(on_light / 4, 1), LONG - radius(kernel), 0)


class Verdict(NamedTuple):
    kernel: Tensor
    odds: float
    linear: bool


class Photograph(NamedTuple):
    grey: Tensor
    """``(1, 1, H, W)``, in which white is 1."""
    seen: Tensor
    unclipped: Tensor
    """The ``seen`` pixels, less the blown highlights."""

    @classmethod
    def of(cls, image: Tensor, seen: Tensor, clipped: Tensor, white: Tensor) -> "Photograph":
        """From ``(1, C, H, W)``. Clipped paper or sky is no highlight, and its edges are needed."""
        if seen.any() and not seen.all():  # The edge of a hole would be the sharpest in the scene.
            image = patched(image, seen)
        black = image.min().clamp_max(0)
        grey = ((image - black) / (white - black)).mean(1, keepdim=True).nan_to_num().float()
        if not (seen & clipped).any() or clipped.float().mean() > 0.3:
            return cls(grey, seen, seen)
        ground = Background.of(spread(grey, seen))
        return cls(grey, seen, seen if ground.sign > 0 and ground.is_even else seen & ~clipped)

    def part(self, rows: slice, columns: slice) -> "Photograph":
        return Photograph(*(each[..., rows, columns] for each in self))

    def in_light(self) -> "Photograph":
        return self._replace(grey=light(self.grey))

    @property
    def has_structure(self) -> bool:
        enough = self.unclipped.sum() >= LEAST_SIDE**2 / 2
        return bool(enough) and has_structure(self.grey, self.unclipped)

    def pyramid(self, largest: int, scope: int | None = None) -> Pyramid:
        return Pyramid(spread(self.grey, self.unclipped), self.unclipped, largest, scope or largest)

    def best_of(self, kernels: Iterable[Tensor]) -> Verdict | None:
        """The critic's choice, if any helps. It stops drawing from ``kernels`` once it is sure."""
        best, blocks = None, structure(self.grey, self.unclipped)
        for kernel in filter(is_a_blur, kernels):
            side = _JUDGED + 2 * max(kernel.shape)
            judged = self.part(*best_window(blocks, self.grey.shape[2:], side))
            odds, on_light = assess(judged.grey, judged.seen, kernel)
            helps = odds + _allowance(kernel, on_light) > _HELPS
            if helps and (best is None or odds > best.odds + _CLEARLY):
                best = Verdict(kernel, odds, on_light > _CLEARLY)
            if odds > _SURE:
                break
        return best
