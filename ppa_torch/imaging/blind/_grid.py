"""Follows a blur across the frame. A camera that turns draws another path in each corner."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ._estimate import FRAME
from ._photograph import Photograph
from ._search import adapted
from ._streaks import commonest_streak
from ._support import centred, in_window

_SIDE = 224
"""The side of the window that each kernel is fitted in, beside its own width."""


def _span(node: int, size: int, side: int) -> slice:
    """The first, middle or last ``side`` pixels of ``size``."""
    start = node * (size - side) // 2
    return slice(start + FRAME, start + side - FRAME)


def _own_kernel(part: Photograph, kernel: Tensor) -> Tensor:
    """``kernel``, or else a rival that restores this part of the frame clearly better."""

    def rivals() -> Iterator[Tensor]:
        largest = min(2 * max(kernel.shape), _SIDE // 2)
        yield kernel
        yield adapted(part.in_light().pyramid(largest), kernel)
        yield from commonest_streak(part.grey, largest)

    best = part.best_of(rivals()) if part.has_structure else None
    return kernel if best is None else best.kernel


def kernel_grid(
    read: Callable[[slice, slice], Photograph], shape: Sequence[int], kernel: Tensor
) -> Tensor | None:
    """3×3 kernels for a `VaryingConvolution` of a frame of this ``shape``, unless ``kernel`` suits
    it all. The middle and the corners are ``read`` and fitted, and the sides blend those."""
    side = _SIDE + max(kernel.shape)
    if max(shape) < 2 * side or min(shape) < side:
        return None
    kernels = [
        _own_kernel(read(_span(row, shape[0], side), _span(column, shape[1], side)), kernel)
        for row, column in ((0, 0), (0, 2), (1, 1), (2, 0), (2, 2))
    ]
    if all(each is kernel for each in kernels):
        return None
    kernels = [centred(each) for each in kernels]
    window = [max(each.shape[axis] for each in kernels) for axis in (0, 1)]
    a, b, middle, c, d = (in_window(each, window) for each in kernels)
    top, left, right, bottom = ((p + q + middle) / 3 for p, q in ((a, b), (a, c), (b, d), (c, d)))
    return torch.stack([a, top, b, left, middle, right, c, bottom, d]).unflatten(0, (3, 3))
