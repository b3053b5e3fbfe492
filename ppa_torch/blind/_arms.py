"""Whether the faint arms around a kernel's peak are a camera's path or the scene's own lines."""

from torch import Tensor

from ..estimation import finest_noise
from ..learned import filled
from ..operators import Gradient
from ..problems._tv import TVModel
from ._pyramid import LONG
from ._region import best_part
from ._support import Shape, cleaned

_MOST_DARKNESS = 0.007
"""The mean depth below black, as a share of the image's standard deviation."""
_MOST_CLUTTER = 0.12
"""The rise in the mean logarithm of the slopes."""


def are_false(image: Tensor, seen: Tensor, kernel: Tensor) -> bool:
    """Undoing false arms digs troughs beside the lines of a grey ``(1, 1, H, W)`` image whose black
    is 0. They fall below black, and add slopes. Neither sign is enough: a true kernel rings below
    a black ground, and brings out texture."""
    shape, reach = Shape.of(kernel), max(kernel.shape) // 2
    if not shape.is_peaked or shape.radius < LONG:
        return False
    y, seen = best_part(image.where(seen, 0.0), seen, 288 + 4 * reach)
    low, high = y[seen].aminmax()
    y, black = (y - low) / (high - low), -low.relu() / (high - low)
    lam, mask = (finest_noise(y) ** 2 + 0.007**2) ** 0.75, None if seen.all() else seen.to(y)

    def restored(kernel: Tensor) -> Tensor:
        first = filled(y, kernel[None, None], mask, TVModel("open"), lam)
        return first.canvas.crop(first.x0)

    def clutter(x: Tensor) -> Tensor:
        slopes = Gradient()(x).square().sum(1).sqrt()[..., :-1, :-1]
        return (slopes + 0.003).log().mean()

    x = restored(kernel)
    darkness = (black - x[..., reach:-reach, reach:-reach]).relu().mean() / y[seen].std()
    if darkness < _MOST_DARKNESS:
        return False
    return bool(clutter(x) > clutter(restored(cleaned(kernel, 0.5))) + _MOST_CLUTTER)
