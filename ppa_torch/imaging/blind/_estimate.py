"""Estimates a photograph's kernel, or gives the reason why none was found."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F  # noqa: N812

from ...estimation import finest_noise
from ...kernels import disk
from ...learned import patched
from ._background import Background
from ._critic import assess
from ._curve import acts_on_light
from ._pyramid import LONG, Pyramid
from ._region import best_part, bounds_of
from ._search import best_motion_kernel, finished
from ._support import centred, likeness, radius
from ._verdict import CONVINCING, Guess

LARGEST_PART = 1152
_LEAST_SIDE, _LARGEST_KERNEL = 48, 111
_SURE_ALONE, _SURE, _PLAUSIBLE, _HOPELESS = 2.0, 1.25, -1.0, -2.5
"""Thresholds on the critic's log-odds. The first is for a kernel whose `Evidence` is weak."""
_AMPLE = 12.0
"""A threshold on evidence times breadth. A wrong kernel rests on few edges, and seldom passes."""
_SAME = 0.8
"""The `likeness` at which a second search has found the same kernel."""
_NO_BLUR = (
    "no kernel fits it better than none: it looks sharp, or its blur differs across the frame, or "
    "streaks of light hide that"
)
FRAME = 3
"""Pixels at the edge that are not used, since a crop often leaves a line there."""


class Estimate(NamedTuple):
    kernel: Tensor
    linear: bool = False
    """Whether the blur acted on the light, before the sRGB curve."""
    objection: str | None = None
    """If no kernel was found, the reason. The kernel is then the identity."""
    report: Callable[[Tensor], None] | None = None
    """It is told of the kernel that a restoration used, once the image has corrected this one."""


def _grey(image: Tensor, seen: Tensor) -> Tensor:
    """The brightness of ``(1, C, H, W)``, spanning about 1."""
    grey = image.mean(1, keepdim=True)
    values = grey[seen]
    low, high = values[:: len(values) // 2**16 * 2 + 1].quantile(grey.new_tensor([0.005, 0.995]))
    span = (high - low).maximum(0.2 * (values.max() - values.min()))
    return ((grey - low) / span.where(span > 0, 1.0)).nan_to_num(0.0, 0.0, 0.0).float()


def _is_background(white: Tensor, grey: Tensor) -> bool:
    """Whether the ``white`` pixels are paper or sky, whose edges are needed, and not highlights."""
    background = Background.of(grey)
    return bool(white.float().mean() > 0.3) or (background.sign > 0 and background.is_even)


def _has_structure(grey: Tensor, seen: Tensor) -> bool:
    """Whether blocks of 4×4 pixels bend by more than their noise, both down and across."""
    grey = grey.where(seen, torch.nan)
    blocks, noise = F.avg_pool2d(grey, 4), float(finest_noise(grey)) / 4 * 6**0.5
    bends = (blocks.diff(2, axis).abs() > max(4 * noise, 2e-3) for axis in (2, 3))
    return all(int(each.sum()) >= max(12, 5e-4 * each.numel()) for each in bends)


def _searched(image: Tensor, seen: Tensor, size: int | None) -> Guess | str:
    """The likeliest shake or defocus, or else why there is none."""
    if seen.sum() < _LEAST_SIDE**2 / 2 or not _has_structure(grey := _grey(image, seen), seen):
        return "it has too little structure to show a blur"
    side = min(image.shape[2:]) + 2 * FRAME
    largest = min(size or min(side // 5, _LARGEST_KERNEL), side // 2)
    # A kernel of a given size mostly fills its window, so the search starts wider.
    scope = largest if size is None else min(2 * size, side // 2)
    pyramid = Pyramid(grey, seen, largest, scope)
    scorer, guess = best_motion_kernel(pyramid)
    if guess.is_worth_finishing:
        guess = finished(pyramid, scorer, guess)
    with guess.kernel.device:
        defocus = disk(scorer.fine.likeliest_disk(max(largest / 2, 2))).to(guess.kernel)
    if (score := scorer.of_disk(defocus)) > max(guess.score, CONVINCING):
        guess = guess._replace(score=score, kernel=defocus)
    if not guess.is_no_blur:
        return guess
    # A wide defocus leaves little detail to score on, so the critic alone judges it.
    return Guess(0.0, defocus, guess.preset) if radius(defocus) > LONG else _NO_BLUR


def _verified(image: Tensor, seen: Tensor, first: Guess, size: int | None) -> Tensor | None:
    """The kernel if the critic accepts it, and ``None`` if it rejects it.

    In between, the search is repeated without the regions that the kernel harms. A true kernel is
    found again. A wrong one came from those regions, and may now give way to the true one.
    """
    odds, worst, breadth = assess(image, seen, first.kernel)
    if first.score < CONVINCING:
        return first.kernel if odds > _SURE_ALONE else None
    if odds > (_PLAUSIBLE if first.score * breadth > _AMPLE else _SURE):
        return first.kernel
    if odds < _HOPELESS:
        return None
    second = _searched(image, seen & ~worst, size)
    if isinstance(second, str):
        return None
    second_odds = assess(image, seen, second.kernel).odds
    if second_odds > _SURE:
        return second.kernel
    agree = second.score > CONVINCING and likeness(second.kernel, first.kernel) > _SAME
    return first.kernel if agree and odds > _PLAUSIBLE else None


@torch.no_grad()
def estimated(
    image: Tensor, seen: Tensor, white: Tensor, size: int | None, with_curve: bool
) -> Estimate:
    """Estimate the blur of ``(1, C, H, W)`` from its ``seen`` pixels, at most ``size`` wide.

    ``white`` marks what is clipped in every channel. The sRGB curve is tested only ``with_curve``.
    """
    none, used = image.new_ones(1, 1).float(), bounds_of(seen)
    image, seen, white = image[used], seen[used], white[used]
    if min(image.shape[2:]) < _LEAST_SIDE:
        return Estimate(none, objection=f"it is under {_LEAST_SIDE} pixels on a side")
    inner = ..., slice(FRAME, -FRAME), slice(FRAME, -FRAME)
    image, seen, white = image[inner], seen[inner], white[inner]
    if not seen.all():  # The edge of a hole would be the sharpest in the scene.
        image = patched(image, seen)
    if (seen & white).any() and not _is_background(white, _grey(image, seen)):
        seen = seen & ~white
    stored = (image / image.abs().max()).mean(1, keepdim=True).float()
    if isinstance(guess := _searched(image, seen, size), str):
        return Estimate(none, objection=guess)
    kernel = _verified(*best_part(stored, seen, 400 + 2 * max(guess.kernel.shape)), guess, size)
    if kernel is None:
        return Estimate(none, objection="no one kernel explains it" if guess.score else _NO_BLUR)
    kernel = centred(kernel)
    if not with_curve or image.min() < 0:
        return Estimate(kernel)
    part, valid = best_part(stored, seen, min(192 + 2 * max(kernel.shape), 384))
    noise = finest_noise(part).clamp_min(0.01)
    return Estimate(kernel, acts_on_light(part, kernel[None, None], valid.to(part), noise))
