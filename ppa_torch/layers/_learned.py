"""A trained unrolled deblurring solver."""

import os
from typing import Self

import safetensors.torch
import torch
from torch import Tensor, nn

from .. import _checks, _modes
from .._batch import along, constant, snap
from ..estimation import white_noise
from ..learned import (
    LEAST_NOISE,
    Shrinkage,
    deblurred,
    from_opponent,
    read_weights,
    to_opponent,
    with_weights,
)
from ..methods import ADMM
from ..models import TVModel, mean_filled
from ..problems import as_images, as_kernels
from ..solver import full_precision
from ._base import one_sample, working
from ._tv import check_not_zero, checked_mask

_FORMAT = "ppa_torch.LearnedDeblur/1"


def _foreign_units(images: Tensor) -> tuple[Tensor, Tensor]:
    """A unit and an offset that bring images far from ``[0, 1]`` to it; 1 and 0 for the others."""
    low, high = images.detach().flatten(1).aminmax(dim=1)
    span = high - low
    foreign = (span > 0) & ((span > 16) | (span < 1 / 64) | (low.abs() > 16))
    return torch.where(foreign, span, 1.0), along(low * foreign, images)


def checked_noise(noise_std: float | Tensor, batch: Tensor) -> Tensor:
    """One level for each sample of ``batch``."""
    if not isinstance(noise_std, Tensor):
        _checks.number("noise_std", noise_std, closed=True)
    noise = one_sample(constant(noise_std, batch)).flatten()
    if len(noise) not in (1, len(batch)):
        raise ValueError(f"noise_std has {len(noise)} entries; expected 1 or {len(batch)}")
    return noise.expand(len(batch))


class LearnedDeblur(nn.Module):
    """Unrolled ADMM in which learned filters and shrinkage alternate with the exact FFT data step.

    A short TV solve gives the starting point and fills in the scene beyond the frame. Kernels sum
    to one. The shipped weights suit images in ``[0, 1]`` with noise from 0.002 to 0.06; an image
    far from that range is scaled to it and back.

    Args:
        steps: The number of learned steps.
        boundary: As in `TVDeblur`, but open by default.

    Shape:
        ``(H, W)``, ``(C, H, W)`` or ``(N, C, H, W)`` in, and the same out.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> model = ppa.LearnedDeblur.pretrained()
        >>> model(torch.rand(3, 40, 40), ppa.kernels.disk(2), noise_std=0.01).shape
        torch.Size([3, 40, 40])
    """

    def __init__(self, steps: int = 6, *, boundary: str = "open") -> None:
        super().__init__()
        _checks.integer("steps", steps)
        self._model = TVModel(boundary)
        self.denoisers = nn.ModuleList(Shrinkage((k % 2, (k + k // 2) % 2)) for k in range(steps))
        self.raw_steps = nn.Parameter(torch.zeros(steps, len(ADMM.ranges)))
        self.noise_powers = nn.Parameter(torch.zeros(steps))

    @classmethod
    def pretrained(
        cls, path: str | os.PathLike[str] | None = None, *, boundary: str = "open"
    ) -> Self:
        """The shipped weights, or those that `to_bytes` made, frozen and in evaluation mode."""
        weights = read_weights(path, "learned_deblur.safetensors", _FORMAT)
        return with_weights(lambda: cls(len(weights["raw_steps"]), boundary=boundary), weights)

    def to_bytes(self) -> bytes:
        """The weights as the contents of a safetensors file, with their format version."""
        return safetensors.torch.save(self.state_dict(), {"format": _FORMAT})

    def forward(
        self,
        y: Tensor,
        kernel: Tensor,
        noise_std: float | Tensor | None = None,
        *,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Restore ``y``. ``noise_std`` is a number or ``(N,)``, and is estimated if left out.

        Where ``mask`` is 0 or false, ``y`` is not read.
        """
        _checks.floating("y", y)
        _checks.floating("kernel", kernel)
        _checks.same_device("kernel", kernel, "y", y)
        images = as_images(working(y), 2)
        kernels = one_sample(as_kernels(kernel.to(images), images, self._model.boundary))
        if _modes.on_host(images):
            check_not_zero(kernels, 2)
        gain = kernels.sum((2, 3), keepdim=True)
        gain = gain.where(gain != 0, 1.0)
        count, images = len(images), one_sample(images)
        if mask is not None:
            mask = checked_mask(mask, images)
            images = mean_filled(images, mask)
        unit, offset = _foreign_units(images)
        images = images - offset
        noise = self._noise(images, kernels, noise_std, unit)
        images = images / along(unit, images)
        with full_precision(y):
            coloured = images.shape[1] == 3 and kernels.shape[1] == 1
            if mask is not None:  # A colour difference is unknown if any channel is.
                mask = mask.amin(1, keepdim=True) if coloured else mask
                mask = mask.expand_as(images).flatten(0, 1).unsqueeze(1)
            images = to_opponent(images) if coloured else images
            planes = images.shape[:2]
            if kernels.shape[:2] != (1, 1):
                kernels = kernels.expand(*planes, -1, -1).flatten(0, 1).unsqueeze(1)
            grey = images.flatten(0, 1).unsqueeze(1).contiguous()
            x = deblurred(self, grey, kernels, noise.unsqueeze(1).expand(planes).flatten(), mask)
            x = x.reshape(images.shape)
            x = from_opponent(x) if coloured else x
            x = x * along(unit, x) + offset / gain
        return x[:count].reshape(y.shape).to(y.dtype)

    def _noise(
        self, images: Tensor, kernels: Tensor, noise_std: float | Tensor | None, unit: Tensor
    ) -> Tensor:
        if noise_std is None:
            return snap(
                white_noise(images / along(unit, images), kernels).clamp_min(LEAST_NOISE),
                per_octave=32,
            )
        return (checked_noise(noise_std, images) / unit).clamp_min(LEAST_NOISE)

    def extra_repr(self) -> str:
        return f"boundary={self._model.boundary!r}"
