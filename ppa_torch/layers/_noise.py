"""The noise level of an image, and the TV weight that suits it."""

import math
from typing import Any

import torch
from torch import Tensor

from .._batch import squared_norm, tiny
from ..problems._tv import TVModel

_MEDIAN_OF_NORMAL = 0.6745
_LARGEST_PATCH = 1024


def estimate_noise(images: Tensor) -> Tensor:
    """The standard deviation of white noise in each of ``(N, C, *space)``.

    Second differences along every axis remove a blurred scene and leave the noise (Immerkær
    1996). Their median ignores edges; exact zeros, from clipped areas, and NaN are left out.
    """
    residual = images.detach()
    for axis in range(2, images.ndim):
        if images.shape[axis] > 2:
            residual = torch.diff(residual, 2, axis) / math.sqrt(6)
    sizes = residual.abs().flatten(1)
    median = torch.where(sizes > 0, sizes, torch.nan).nanmedian(1).values
    return median.nan_to_num(0.0) / _MEDIAN_OF_NORMAL


def noise_at_zeros(images: Tensor, kernels: Tensor) -> Tensor:
    """The noise at the middle frequencies that the blur removes, in ``(N, C, H, W)``; or zero.

    Demosaicing and compression smooth a camera's noise, so the finest scale understates it, and a
    measured kernel's errors act as more noise. Both show where the kernel's spectrum vanishes.
    """
    for axis in (2, 3):
        size = min(images.shape[axis], _LARGEST_PATCH)
        images = images.narrow(axis, (images.shape[axis] - size) // 2, size)
    height, width = images.shape[2:]
    if min(height, width) < 6 * max(kernels.shape[2:]):  # The window would smear the zeros.
        return images.new_zeros(len(images))
    options: dict[str, Any] = {"dtype": images.dtype, "device": images.device}
    window = torch.hann_window(height, **options).unsqueeze(1) * torch.hann_window(width, **options)
    patch = images.detach() - images.detach().mean((2, 3), keepdim=True)
    power = torch.fft.rfft2(patch * window).abs().square() / window.square().sum()
    radius = torch.hypot(
        torch.fft.fftfreq(height, **options).unsqueeze(1), torch.fft.rfftfreq(width, **options)
    )
    gain = torch.fft.rfft2(kernels.detach().to(images), (height, width)).abs()
    band = ((radius > 0.2) & (radius < 0.35)).expand_as(power)
    removed, kept = band & (gain < 0.04), band & (gain > 0.08)

    def typical(values: Tensor, where: Tensor) -> Tensor:
        return torch.where(where, values, torch.nan).flatten(1).nanmedian(1).values.nan_to_num(0.0)

    leak = typical(power / gain**2, kept) * typical(gain**2, removed)
    variance = (typical(power, removed) - leak).clamp_min(0) / math.log(2)  # Median to mean.
    return variance.sqrt() * (removed.flatten(1).sum(1) >= 50)


def effective_noise(fine: Tensor, at_zeros: Tensor) -> Tensor:
    """The finest scale's estimate is more precise, so it stands unless it is clearly too low."""
    return torch.where(at_zeros > 1.3 * fine, at_zeros, fine)


def tv_weight(images: Tensor, kernels: Tensor | None, noise: Tensor, model: TVModel) -> Tensor:
    """A good ``lam`` for each of ``(N, C, *space)``, whose NaN entries are ignored.

    With ``detail`` the mean absolute difference between neighbouring 2×2 blocks,
    ``lam = 0.55·noise·(noise/detail)^0.7·‖kernel‖^0.64``. The constants maximise the mean PSNR on
    scikit-image's photographs, under shake, Gaussian, disk and no blur, at noise 0.003 to 0.05.
    """
    blocks, axes = (
        images.detach(),
        [axis for axis in range(2, images.ndim) if images.shape[axis] > 3],
    )
    sharpness = torch.ones_like(noise)
    if kernels is not None:
        sharpness = (squared_norm(kernels.detach()).to(noise) / kernels.shape[1]).sqrt()
    channels = images.shape[1] ** 0.5 if model.channels == "joint" else 1.0
    if model.fidelity == "l1":  # Outliers have no noise level; this ratio suits 10% to 50% of them.
        return 0.7 * sharpness * channels
    for axis in axes:
        blocks = blocks.unfold(axis, 2, 2).mean(-1)
    slopes = [blocks.diff(dim=axis).abs().flatten(1).nanmean(1).nan_to_num() for axis in axes]
    detail = (
        (sum(slopes, 0 * noise) / max(len(slopes), 1)).maximum(noise / 4).clamp_min(tiny(noise))
    )
    noise = noise.maximum(0.01 * detail)
    lam = 0.55 * noise * (noise / detail) ** 0.7 * sharpness**0.64 * channels
    if model.fidelity == "poisson":  # The deviance is about the squared error over the mean.
        lam = lam / images.detach().abs().flatten(1).nanmean(1).clamp_min(tiny(noise))
    return lam
