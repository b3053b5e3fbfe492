"""The noise level of an image, and the TV weight that suits it."""

import math

import torch
from torch import Tensor

from .._batch import squared_norm, tiny
from ..problems._tv import TVModel

_MEDIAN_OF_NORMAL = 0.6745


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


def tv_weight(images: Tensor, kernels: Tensor | None, noise: Tensor, model: TVModel) -> Tensor:
    """A good ``lam`` for each of ``(N, C, *space)``, whose NaN entries are ignored.

    With ``detail`` the mean absolute difference between neighbouring 2×2 blocks,
    ``lam = 0.55·noise·(noise/detail)^0.7·‖kernel‖^0.64``. The constants maximise the mean PSNR on
    scikit-image's photographs, under shake, Gaussian, disk and no blur, at noise 0.003 to 0.05.
    """
    blocks, axes = images.detach(), [axis for axis in range(2, images.ndim) if images.shape[axis] > 3]
    sharpness = torch.ones_like(noise)
    if kernels is not None:
        sharpness = (squared_norm(kernels.detach()).to(noise) / kernels.shape[1]).sqrt()
    channels = images.shape[1] ** 0.5 if model.channels == "joint" else 1.0
    if model.fidelity == "l1":  # Outliers have no noise level; this ratio suits 10% to 50% of them.
        return 0.7 * sharpness * channels
    for axis in axes:
        blocks = blocks.unfold(axis, 2, 2).mean(-1)
    slopes = [blocks.diff(dim=axis).abs().flatten(1).nanmean(1).nan_to_num() for axis in axes]
    detail = (sum(slopes, 0 * noise) / max(len(slopes), 1)).maximum(noise / 4).clamp_min(tiny(noise))
    noise = noise.maximum(0.01 * detail)
    lam = 0.55 * noise * (noise / detail) ** 0.7 * sharpness**0.64 * channels
    if model.fidelity == "poisson":  # The deviance is about the squared error over the mean.
        lam = lam / images.detach().abs().flatten(1).nanmean(1).clamp_min(tiny(noise))
    return lam
