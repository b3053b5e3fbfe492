"""Estimates a photograph's kernel, or gives the reason why none was found."""

import itertools
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

from torch import Tensor

from ._looks import looks_sharp
from ._photograph import LEAST_SIDE, Photograph
from ._region import best_window, bounds_of, structure
from ._search import Found, searched, searched_quickly
from ._streaks import commonest_streak
from ._support import centred

LARGEST_PART = 1152
_LARGEST_KERNEL = 111
_WINDOW, _WINDOWS = 320, 3
"""The side and the number of the parts that are searched by themselves."""
FRAME = 3
"""Pixels at the edge that are not used, since a crop often leaves a line there."""


class Estimate(NamedTuple):
    kernel: Tensor
    linear: bool = False
    """Whether the blur acted on the light, before a camera's tone curve and its clipping."""
    objection: str | None = None
    """If no kernel was found, the reason. The kernel is then the identity."""
    report: Callable[[Tensor], None] | None = None
    """It is told of the kernel that a restoration used, once the image has corrected this one."""
    grid: Tensor | None = None
    """If the blur changes across the frame, its kernels, as `VaryingConvolution` takes them."""


def _proposals(
    photograph: Photograph, size: int | None, is_crisp: Callable[[], bool]
) -> Iterator[Found]:
    """Kernels that may be right, each sought only when those before it have not convinced.

    The first search suits a blur that was added to stored values. A camera's is better found in
    units of light, and in a window that is too small for the blur to change across it.
    """
    side = min(photograph.grey.shape[2:]) + 2 * FRAME
    largest = min(size or min(side // 5, _LARGEST_KERNEL), side // 2)
    # A kernel of a given size mostly fills its window, so the search starts wider.
    yield searched(photograph.pyramid(largest, size and min(2 * size, side // 2)))
    yield Found(commonest_streak(photograph.grey, largest), [])
    unused = photograph.unclipped.clone()
    for turn in range(0 if is_crisp() else _WINDOWS):
        window = best_window(structure(photograph.grey, unused), unused.shape[2:], _WINDOW)
        unused[(..., *window)] = False
        if (part := photograph.part(*window)).has_structure:
            yield searched_quickly(part.in_light().pyramid(min(largest, _WINDOW // 5)), turn)
        if not unused.any():
            break


def estimated(photograph: Photograph, size: int | None) -> Estimate:
    """Estimate one blur, at most ``size`` wide, for the whole photograph."""
    none, photograph = photograph.grey.new_ones(1, 1), photograph.part(*bounds_of(photograph.seen))
    if min(photograph.grey.shape[2:]) < LEAST_SIDE:
        return Estimate(none, objection=f"it is under {LEAST_SIDE} pixels on a side")
    photograph = photograph.part(slice(FRAME, -FRAME), slice(FRAME, -FRAME))
    if not photograph.has_structure:
        return Estimate(none, objection="it has too little structure to show a blur")
    is_crisp = cache(partial(looks_sharp, photograph.grey))
    first, again = itertools.tee(_proposals(photograph, size, is_crisp))
    best = photograph.best_of(kernel for found in first for kernel in found.likely)
    if best := best or photograph.best_of(kernel for found in again for kernel in found.spare):
        return Estimate(centred(best.kernel), best.linear)
    if is_crisp():
        return Estimate(none, objection="it looks sharp, with crisp edges in every direction")
    return Estimate(none, objection="no kernel that was tried improves it, though it looks soft")
