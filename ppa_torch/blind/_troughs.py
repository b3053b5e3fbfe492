"""No light is negative. Where undoing a kernel digs below black, the kernel may hold some of the
scene itself, such as an eye or a few long lines."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional as F  # noqa: N812

from ..estimation import finest_noise
from ..learned import filled
from ..operators import Gradient
from ..problems._tv import TVModel
from ._pyramid import LONG
from ._region import greatest_within
from ._support import MANY_SPECKS, Shape, cleaned, speck_count

KERNEL_ERROR = 0.007
"""An estimated kernel's error does about as much harm as noise of this share of the contrast."""
_DEEP = 1.0
"""A depth below black, where white is 1. A true kernel rings too, but by less."""
_PLAUSIBLE = (-0.15, 1.3)
_MOST_DARKNESS = 0.007
"""The mean depth below black, as a share of the image's standard deviation."""
_MOST_CLUTTER = 0.12
"""The rise in the mean logarithm of the slopes."""


class Troughs:
    """Of a grey ``(1, 1, H, W)`` image whose white is 1, of which the ``seen`` pixels are sound."""

    def __init__(self, image: Tensor, seen: Tensor, kernel: Tensor) -> None:
        self.y, self.seen, self.kernel = image - image.min().clamp_max(0), seen, kernel
        self.reach = max(kernel.shape) // 2

    def _restored(self, kernel: Tensor) -> Tensor:
        low, high = self.y[self.seen].aminmax()
        y, mask = (self.y - low) / (high - low), None if self.seen.all() else self.seen.to(self.y)
        lam = (finest_noise(y) ** 2 + KERNEL_ERROR**2) ** 0.75
        first = filled(y, kernel[None, None], mask, TVModel("open"), lam)
        return torch.lerp(low, high, first.canvas.crop(first.x0))

    @cached_property
    def _x(self) -> Tensor:
        return self._restored(self.kernel)

    @cached_property
    def _depths(self) -> Tensor:
        return F.pad(-self._x * self.seen, [-self.reach] * 4).relu()

    def elsewhere(self) -> Tensor:
        """The seen pixels that no trough or spike of the restoration is blurred onto."""
        return self.seen & ~greatest_within(self._x != self._x.clamp(*_PLAUSIBLE), self.reach)

    @property
    def are_suspect(self) -> bool:
        """False specks dig deep troughs. False arms around a peak dig shallow ones and add slopes,
        and neither is enough: a true kernel rings below a black ground, and brings out texture."""
        shape = Shape.of(self.kernel)
        if shape.radius < LONG:
            return False
        if speck_count(self.kernel) >= MANY_SPECKS and self._depths.max() > _DEEP:
            return True
        if not shape.is_peaked or self._depths.mean() < _MOST_DARKNESS * self.y[self.seen].std():
            return False
        core = self._restored(cleaned(self.kernel, 0.5))
        return bool(_clutter(self._x) > _clutter(core) + _MOST_CLUTTER)


def _clutter(x: Tensor) -> Tensor:
    slopes = Gradient()(x).square().sum(1).sqrt()[..., :-1, :-1]
    return (slopes + 0.003).log().mean()
