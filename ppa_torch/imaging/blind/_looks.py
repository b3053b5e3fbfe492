"""What a grey ``(1, 1, H, W)`` photograph shows at a glance, before any kernel is tried."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F  # noqa: N812

from ...estimation import finest_noise

_CRISP = 1.85
"""Smoothing lowers a sharp edge's slope by at least this factor, and a blurred edge's by less."""


def spread(image: Tensor, seen: Tensor) -> Tensor:
    """``image``, shifted and scaled to span about 0 to 1."""
    values = image[seen]
    low, high = values[:: len(values) // 2**16 * 2 + 1].quantile(image.new_tensor([0.005, 0.995]))
    span = (high - low).maximum(0.2 * (values.max() - values.min()))
    return ((image - low) / span.where(span > 0, 1.0)).nan_to_num(0.0, 0.0, 0.0).float()


def has_structure(grey: Tensor, seen: Tensor) -> bool:
    """Whether blocks of 4×4 pixels bend by more than their noise, both down and across."""
    grey = spread(grey, seen).where(seen, torch.nan)
    blocks, noise = F.avg_pool2d(grey, 4), float(finest_noise(grey)) / 4 * 6**0.5
    bends = (blocks.diff(2, axis).abs() > max(4 * noise, 2e-3) for axis in (2, 3))
    return all(int(each.sum()) >= max(12, 5e-4 * each.numel()) for each in bends)


def looks_sharp(grey: Tensor) -> bool:
    """Whether it has sharp edges in all four directions. Thin streaks of light do not count."""
    from scipy import ndimage

    opened = ndimage.grey_opening(grey[0, 0].cpu().numpy(), 5)

    def steepest(smoothing: float) -> np.ndarray:
        down, across = np.gradient(ndimage.gaussian_filter(opened, smoothing))
        slopes = np.stack([down, across, down + across, down - across])
        return np.quantile(np.abs(slopes[:, 4:-4:2, 4:-4]), 0.999, (1, 2))

    return bool((steepest(0.6) > _CRISP * steepest(2.5)).all())
