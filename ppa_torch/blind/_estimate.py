"""From a photograph to its kernel, or to the reason why there is none."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F  # noqa: N812

from ..estimation import finest_noise
from ..kernels import disk
from ..learned import patched
from ._curve import acts_on_light
from ._ground import Ground
from ._pyramid import Pyramid
from ._region import best_part, bounds_of
from ._search import best_shake, finished
from ._support import centred, likeness
from ._troughs import Troughs
from ._verdict import CONVINCING, UNEXPLAINED, fits_any_scale, objection_to

LARGEST_PART = 1152
_LEAST_SIDE, _LARGEST_KERNEL = 48, 111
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


def _searched(image: Tensor, seen: Tensor, size: int | None) -> Tensor | str:
    """The likeliest shake or defocus, or else the objection to it."""
    if seen.sum() < _LEAST_SIDE**2 / 2 or not _has_structure(grey := _grey(image, seen), seen):
        return "it has too little structure to show a blur"
    side = min(image.shape[2:]) + 2 * FRAME
    largest = min(size or min(side // 5, _LARGEST_KERNEL), side // 2)
    scope = largest if size is None else min(2 * size, side // 2)  # A given size is mostly filled.
    pyramid = Pyramid(grey, seen, largest, scope)
    judge, guess = best_shake(pyramid)
    if guess.is_worth_finishing:
        if judge.finds_echoes(guess.kernel):
            return UNEXPLAINED
        guess = finished(pyramid, judge, guess)
    score, kernel, _ = guess
    defocus = disk(judge.fine.likeliest_disk(max(largest / 2, 2))).to(kernel)
    if (disk_score := judge.of_disk(defocus)) > max(score, CONVINCING):
        score, kernel = disk_score, defocus
    if objection := objection_to(kernel, score):
        return objection
    return UNEXPLAINED if fits_any_scale(pyramid, kernel, score) else centred(kernel)


def _vetted(image: Tensor, seen: Tensor, kernel: Tensor, size: int | None) -> Tensor | str:
    """A suspect ``kernel`` must be found again without its troughs, which a lamp may cause."""
    troughs = Troughs(image, seen, kernel)
    if not troughs.are_suspect:
        return kernel
    second = _searched(image, troughs.elsewhere(), size)
    return (
        second if isinstance(second, Tensor) and likeness(second, kernel) > _SAME else UNEXPLAINED
    )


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
    kernel = _searched(image, seen, size)
    if isinstance(kernel, Tensor):
        kernel = _vetted(*best_part(stored, seen, 400 + 2 * max(kernel.shape)), kernel, size)
    if isinstance(kernel, str):
        return Estimate(none, objection=kernel)
    if not with_curve or image.min() < 0:
        return Estimate(kernel)
    part, sound = best_part(stored, seen, min(192 + 2 * max(kernel.shape), 384))
    noise = finest_noise(part).clamp_min(0.01)
    return Estimate(kernel, acts_on_light(part, kernel[None, None], sound.to(part), noise))
