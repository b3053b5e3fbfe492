"""A first guess at missing pixels. TV would need hundreds of steps to cross a hole."""

from torch import Tensor
from torch.nn import functional as F  # noqa: N812

_BORROWED = 0.02
"""The weight of the next coarser image, where a pixel that is seen in full has weight 1."""


def _halved(x: Tensor) -> Tensor:
    """Adaptive pooling to half the size, rounded up, with a deterministic gradient on CUDA."""
    odd = [size % 2 for size in x.shape[2:]]
    return F.avg_pool2d(x, [2 + each for each in odd], 2, odd, count_include_pad=False)


def interpolated(sums: Tensor, weights: Tensor) -> Tensor:
    """The image ``sums / weights``, with each hole filled from the finest scale that has data."""
    if sums.shape[2:] == (1, 1):
        return sums / weights.where(weights > 0, 1.0)
    size = sums.shape[2:]
    coarse = interpolated(_halved(sums), _halved(weights))
    return (sums + _BORROWED * F.interpolate(coarse, size, mode="bilinear")) / (weights + _BORROWED)


def patched(y: Tensor, seen: Tensor) -> Tensor:
    """``y`` where it is ``seen``, and interpolated elsewhere, whatever it holds there."""
    return y.where(seen, interpolated(y.where(seen, 0.0), seen.to(y).expand_as(y)))
