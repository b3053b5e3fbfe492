"""The noise level of an image, and the TV weight that suits it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from .._batch import tiny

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


def tv_weight(images: Tensor, kernels: Tensor | None, noise: Tensor) -> Tensor:
    """Placeholder."""
    return noise**1.5 + 0 * avg_pool1d(tiny(images))
