"""Estimates the level of white noise that would harm an image as much as its own noise does.

Compression, resizing and a camera's processing remove the finest noise and leave the rest. Each
kind has its own estimate, and the largest is used. The constants maximise the PSNR of TV on 426
crops of GB82 and CLIC photographs, with and without blur, under white, smoothed, resized and
median-filtered noise, JPEG and WebP.
"""

import functools
import itertools
import math

import torch
from torch import Tensor
from torch.nn import functional as F  # noqa: N812

from ._jpeg import cosines, jpeg_step
from ._white import deviation, finest_detail, noise_at_zeros

_BLOCK = 16
_PATCHES = 2**14


def _planes(image: Tensor) -> Tensor:
    return image.reshape(-1, image.shape[-2] if image.ndim > 2 else 1, image.shape[-1])


def _has_specks(planes: Tensor) -> bool:
    """Whether there are lone pixels on a flat background, as in an image of few photons."""
    middle = planes[:, 1:-1, 1:-1]
    up, down = planes[:, :-2, 1:-1], planes[:, 2:, 1:-1]
    left, right = planes[:, 1:-1, :-2], planes[:, 1:-1, 2:]
    lone = (up == down) & (left == right) & (up == left) & ((middle - up).abs() > 0)
    return bool(lone.sum() > 0.01 * middle.numel())


def _fine(image: Tensor) -> float:
    """The finest scale's noise. Detail beside an exactly flat area is taken for a drawing, since
    noise leaves nothing flat.
    """
    residual = _planes(finest_detail(image[None])[0])
    height, width = residual.shape[1:]
    cluster = (min(2, height), min(2 if height > 1 else 4, width))
    flat = residual == 0
    for axis, size in enumerate(cluster, 1):
        flat = functools.reduce(torch.logical_and, flat.unfold(axis, size, 1).unbind(-1))
    if flat.any() and not _has_specks(_planes(image)):
        flat = F.pad(flat.float(), (0, cluster[1] - 1, 0, cluster[0] - 1))
        drawn = F.max_pool2d(flat, (min(_BLOCK, height), min(_BLOCK, width)), ceil_mode=True) > 0
        drawn = drawn.repeat_interleave(_BLOCK, 1).repeat_interleave(_BLOCK, 2)
        kept = residual.masked_fill(drawn[:, :height, :width], 0)
        if (kept.abs() > 0).sum() < 0.2 * (residual.abs() > 0).sum():
            return 0.0
        residual = kept
    return float(deviation(residual[None]))


def _grey_level(values: Tensor) -> float:
    """The step between the values that occur, or zero if they are too few to tell."""
    gaps = values[:: len(values) // 2**16 * 2 + 1].unique().diff()
    return float(gaps[gaps < 1.5 * gaps.min()].mean()) if len(gaps) > 16 else 0.0


def _bands(planes: Tensor, low: Tensor, high: Tensor) -> Tensor | None:
    """The noise in the flattest tenth, quarter and half of the unclipped 8×8 patches.

    There is a row for low, middle and high frequencies.
    """
    if min(planes.shape[1:]) < 24:
        return None
    stride = max(3, math.ceil(math.sqrt(planes.numel() / _PATCHES))) | 1
    patches = planes.unfold(1, 8, stride).unfold(2, 8, stride).reshape(-1, 8, 8)
    unclipped = patches[(patches.amin((1, 2)) > low) & (patches.amax((1, 2)) < high)]
    if len(unclipped) < max(50, 0.1 * len(patches)):
        return None
    basis, index = cosines(8, planes), torch.arange(8, device=planes.device).to(planes)
    power, radius = (basis @ unclipped @ basis.T).square(), torch.hypot(index[:, None], index)
    shares, rows = planes.new_tensor([0.1, 0.25, 0.5]), []
    for least, most in (1.5, 3.1), (3.1, 5.1), (5.1, 10):
        band = power[:, (radius > least) & (radius < most)]
        variance = 2 / (9 * band.shape[1])  # Quantiles of χ², after Wilson and Hilferty.
        expected = (1 - variance + torch.special.ndtri(shares) * variance**0.5) ** 3
        rows.append((band.mean(1).quantile(shares) / expected).sqrt())
    return torch.stack(rows)


def _coarse(bands: Tensor, fine: float, spread: float) -> float:
    """The coarser noise. It is as strong in a typical patch as in a flat one, and texture
    is not."""
    flattest, typical = bands[:2, 0], bands[:2, 2]
    if flattest[1] <= 1.3 * fine:
        return 0.0
    noise = float((flattest * (flattest / typical) ** 2).max())
    if flattest[1] > 0.93 * typical[1]:
        return noise
    # Texture that fills the frame is nearly as even, but it is most of the image's contrast.
    return noise * min(1.0, (0.35 * spread / float(typical[0])) ** 4)


def _without_holes(image: Tensor) -> Tensor | None:
    """A large window of ``(C, H, W)`` in which no pixel is missing, as a spectrum needs."""
    sound = image.sum(0).isfinite()
    for shares in sorted(itertools.product((1, 0.75, 0.5, 0.3), repeat=2), key=math.prod)[::-1]:
        height, width = (math.ceil(a * b) for a, b in zip(shares, sound.shape, strict=True))
        for down, across in itertools.product((0.5, 0, 1), repeat=2):
            top, left = int(down * (len(sound) - height)), int(across * (sound.shape[1] - width))
            if sound[top : top + height, left : left + width].all():
                return image[:, top : top + height, left : left + width]
    return None


def noise_level(
    survey: Tensor, middle: Tensor, kernel: Tensor | None, caution: float = 1.0
) -> float:
    """The noise of one image ``(C, *space)``, blurred by ``kernel``, in which NaN is missing.

    ``survey`` holds rows from all over the image, and ``middle`` an unbroken part of it. Noise that
    grows from the finest frequencies to the middle ones goes on growing below them. For a model
    that is hurt more by that, it is extrapolated, by a factor of ``caution`` at the most.
    """
    values = survey[survey.isfinite()]
    if len(values) < 2:
        return 0.0
    fine, level = _fine(survey), _grey_level(values)
    low, high = values.aminmax()
    bands = _bands(_planes(survey), low, high)
    found, white, bound = [fine], False, math.inf
    if kernel is not None:
        found.append(level / math.sqrt(12))
        if middle.ndim == 3 and (part := _without_holes(middle)) is not None:
            at_zeros = float(noise_at_zeros(part[None], kernel[None]))
            white = 0.6 * fine < at_zeros <= 1.3 * fine
            if at_zeros > 0.6 * fine:  # The kernel's zeros hold none of the scene's texture.
                bound = 2 * at_zeros
            growth = math.sqrt(max(at_zeros / max(*found, 1e-30), 1))
            found.append(at_zeros * (at_zeros > 1.3 * fine) * min(growth, caution))
        if bands is not None and 0 < bands[2, 1] < 0.26 * level < bands[1, 2] > 1.25 * bands[2, 2]:
            # It is smoother than rounding would leave it, so it was compressed.
            found.append(2.5 * level)
    if bands is not None and not (white and bands[1, 0] < 1.8 * fine):
        found.append(min(_coarse(bands, fine, float(values.std())), bound))
    if middle.ndim == 3 and 0 < high - low < 256 * level:
        found.append(0.4 * level * jpeg_step(middle / level))
    return max(found)
