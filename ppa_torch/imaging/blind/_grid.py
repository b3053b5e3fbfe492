"""Follows a blur across the frame. A camera that turns draws another path in each corner."""

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ._estimate import FRAME
from ._photograph import Photograph
from ._search import adapted
from ._streaks import commonest_streak
from ._support import centred, in_window

_NODES, _SIDE = 3, 224
"""The kernels along each side of the frame, and the side of the window that each is fitted in."""


def _spans(size: int, side: int) -> list[slice]:
    inner = size - 2 * FRAME
    starts = (FRAME + k * max(inner - side, 0) // (_NODES - 1) for k in range(_NODES))
    return [slice(start, start + min(side, inner)) for start in starts]


def _own_kernel(part: Photograph, kernel: Tensor) -> Tensor:
    """``kernel``, or else a rival that restores this part of the frame clearly better."""
    if not part.has_structure:
        return kernel
    largest = min(2 * max(kernel.shape), _SIDE // 2)
    rivals = [
        adapted(part.in_light().pyramid(largest), kernel),
        *commonest_streak(part.grey, largest),
    ]
    best = part.best_of([kernel, *rivals])
    return kernel if best is None else best.kernel


def kernel_grid(
    read: Callable[[slice, slice], Photograph], shape: Sequence[int], kernel: Tensor
) -> Tensor | None:
    """The kernels for a `VaryingConvolution` of a frame of this ``shape``, from windows that are
    ``read`` one at a time. It is ``None`` if ``kernel`` suits them all."""
    if max(shape) < 2 * (side := _SIDE + max(kernel.shape)):
        return None
    windows = itertools.product(*(_spans(size, side) for size in shape))
    kernels = [_own_kernel(read(*window), kernel) for window in windows]
    if all(each is kernel for each in kernels):
        return None
    kernels = [centred(each) for each in kernels]
    window = [max(each.shape[axis] for each in kernels) for axis in (0, 1)]
    return torch.stack([in_window(each, window) for each in kernels]).unflatten(0, (_NODES, -1))
