"""From a photograph to its kernel, or to the reason why there is none."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F  # noqa: N812

from ...estimation import finest_noise
from ...kernels import disk
from ...learned import patched
from ._background import Ground
from ._critic import opinion_of
from ._curve import acts_on_light
from ._pyramid import Pyramid
from ._region import best_part, bounds_of
from ._search import best_shake, finished
from ._support import centred, likeness
from ._verdict import CONVINCING, Guess

LARGEST_PART = 1152
_LEAST_SIDE, _LARGEST_KERNEL = 48, 111
_SURE_ALONE, _SURE, _PLAUSIBLE, _HOPELESS = 2.0, 1.25, -1.0, -2.5
"""The critic's odds. The first is for a kernel that has no evidence on its side."""
_AMPLE = 12.0
"""Evidence times breadth. A false kernel rests on a few edges, and seldom has so much."""
_SAME = 0.8
"""The `likeness` at which a second search has found the same kernel."""
FRAME = 3
"""Pixels at the edge that are not used, since a crop often leaves a line there."""


class Estimate(NamedTuple):
    kernel: Tensor
    linear: bool = False
    """Whether the blur acted on the light, before the sRGB curve."""
    objection: str | None = None
    """Why there is no kernel but the identity."""


def _grey(image: Tensor, seen: Tensor) -> Tensor:
    """The brightness of ``(1, C, H, W)``, spanning about 1."""
    grey = image.mean(1, keepdim=True)
    values = grey[seen]
    low, high = values[:: len(values) // 2**16 * 2 + 1].quantile(grey.new_tensor([0.005, 0.995]))
    span = (high - low).maximum(0.2 * (values.max() - values.min()))
    return ((grey - low) / span.where(span > 0, 1.0)).nan_to_num(0.0, 0.0, 0.0).float()


def _is_background(white: Tensor, grey: Tensor) -> bool:
    """Whether the ``white`` pixels are paper or sky, whose edges are needed, and not highlights."""
    ground = Ground.of(grey)
    return bool(white.float().mean() > 0.3) or (ground.sign > 0 and ground.is_even)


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
    scope = largest if size is None else min(2 * size, side // 2)  # A given size is mostly filled.
    pyramid = Pyramid(grey, seen, largest, scope)
    judge, guess = best_shake(pyramid)
    if guess.is_worth_finishing:
        guess = finished(pyramid, judge, guess)
    with guess.kernel.device:
        defocus = disk(judge.fine.likeliest_disk(max(largest / 2, 2))).to(guess.kernel)
    if (score := judge.of_disk(defocus)) > max(guess.score, CONVINCING):
        guess = guess._replace(score=score, kernel=defocus)
    return "it looks sharp, or sharp in parts" if guess.is_no_blur else guess


def _vetted(image: Tensor, seen: Tensor, first: Guess, size: int | None) -> Tensor | None:
    """A kernel that the critic doubts is looked for again, without the places that it harms. A true
    one is found again. A false one came from those places, and may now give way to the true one."""
    odds, worst, breadth = opinion_of(image, seen, first.kernel)
    if first.score < CONVINCING:
        return first.kernel if odds > _SURE_ALONE else None
    if odds > (_PLAUSIBLE if first.score * breadth > _AMPLE else _SURE):
        return first.kernel
    if odds < _HOPELESS:
        return None
    second = _searched(image, seen & ~worst, size)
    if isinstance(second, str):
        return None
    second_odds = opinion_of(image, seen, second.kernel).odds
    if second_odds > _SURE:
        return second.kernel
    agree = second.score > CONVINCING and likeness(second.kernel, first.kernel) > _SAME
    return first.kernel if agree and odds > _PLAUSIBLE else None


@torch.no_grad()
def estimated(
    image: Tensor, seen: Tensor, white: Tensor, size: int | None, with_curve: bool
) -> Estimate:
    """The blur of ``(1, C, H, W)``, from its ``seen`` pixels; no wider than ``size`` if given.

    ``white`` marks what is clipped in every channel.
    Without ``with_curve``, nothing is found out about the sRGB curve.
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
    kernel = _vetted(*best_part(stored, seen, 400 + 2 * max(guess.kernel.shape)), guess, size)
    if kernel is None:
        return Estimate(none, objection="no one kernel explains it")
    kernel = centred(kernel)
    if not with_curve or image.min() < 0:
        return Estimate(kernel)
    part, sound = best_part(stored, seen, min(192 + 2 * max(kernel.shape), 384))
    noise = finest_noise(part).clamp_min(0.01)
    return Estimate(kernel, acts_on_light(part, kernel[None, None], sound.to(part), noise))
