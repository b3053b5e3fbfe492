"""Estimates for noise that is about white. They read no values on the host, so layers use them."""

import math
from typing import Any

import torch
from torch import Tensor

from .._batch import medians

_MEDIAN_OF_NORMAL = 0.6745
_LARGEST_PATCH = 1024


def finest_detail(images: Tensor) -> Tensor:
    """Second differences along every axis of ``(N, C, *space)``.

    They remove a blurred scene, and leave white noise at its own size (Immerkær 1996).
    """
    residual = images.detach()
    for axis in range(2, images.ndim):
        if images.shape[axis] > 2:
            residual = torch.diff(residual, 2, axis)
    return residual / math.sqrt(6) ** sum(size > 2 for size in images.shape[2:])


def deviation(residual: Tensor) -> Tensor:
    """Each sample's standard deviation, from a median so that edges do not count. Exact zeros and
    NaN are left out.
    """
    sizes = residual.abs().flatten(1)
    median = medians(torch.where(sizes > 0, sizes, torch.nan))
    return median.nan_to_num(0.0) / _MEDIAN_OF_NORMAL


def finest_noise(images: Tensor) -> Tensor:
    """Each sample's white noise, from its finest detail alone."""
    return deviation(finest_detail(images))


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
        return medians(torch.where(where, values, torch.nan).flatten(1)).nan_to_num(0.0)

    leak = typical(power / gain**2, kept) * typical(gain**2, removed)
    # The constant converts a median to a mean.
    variance = (typical(power, removed) - leak).clamp_min(0) / math.log(2)
    return variance.sqrt() * (removed.flatten(1).sum(1) >= 50)


def white_noise(images: Tensor, kernels: Tensor) -> Tensor:
    """Each sample's noise. The finest scale's estimate is more precise, so it is used unless the
    one at the kernel's zeros shows it to be clearly too low.
    """
    fine, at_zeros = finest_noise(images), noise_at_zeros(images, kernels)
    return torch.where(at_zeros > 1.3 * fine, at_zeros, fine)
