"""A small network that predicts whether a trial restoration is better than the photograph.

A wrong kernel can fit a photograph well if it has absorbed part of the scene, such as an eye or a
few long lines. But restoring with it causes ringing, which the network is trained to see.
"""

import functools
import math
from typing import NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn import functional as F  # noqa: N812

from ...estimation import finest_noise
from ...learned import filled, read_weights
from ...models import TVModel
from ._light import straightened
from ._support import centred, cleaned, halved, radius

KERNEL_ERROR = 0.007
"""An estimated kernel's error does about as much harm as noise of this share of the contrast."""
_FORMAT = "ppa_torch.Critic/2"
BLOCK = 8
"""The side in pixels of the squares that are judged."""
_FAINT = 0.02
"""Differences are passed on linearly up to this share of the range, and by their root beyond."""
_LONGEST = 12.0
"""The radius of the longest blur in training. An image with a longer one is scaled down."""


def trial(image: Tensor, seen: Tensor, kernel: Tensor) -> Tensor:
    """A grey ``(1, 1, H, W)`` photograph in which white is 1, and two quick restorations: as if the
    blur had acted on the stored values, and on the light. The three channels are lined up. Black
    stays 0, and the photograph spans 1."""
    low, high = image[seen].aminmax()
    kernels, mask = centred(kernel, 4)[None, None], None if seen.all() else seen.to(image)
    y = (torch.cat([image, straightened(image, kernels, mask)], 1) - low) / (high - low)
    lam = (finest_noise(y[:, :1]) ** 2 + KERNEL_ERROR**2) ** 0.75
    first = filled(y, kernels, mask, TVModel("open"), lam)
    x = first.canvas.crop(first.x0).where(seen, y[:, :1])
    return torch.cat([y[:, :1], x], 1) + low.relu() / (high - low)


def _layer(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, stride + 2, stride, 1, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class Critic(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *(_layer(9, 16, 2), _layer(16, 16)),
            *(_layer(16, 32, 2), _layer(32, 32)),
            *(_layer(32, 48, 2), _layer(48, 48), _layer(48, 48), _layer(48, 48)),
        )
        self.local = nn.Conv2d(48, 3, 1)
        self.head = nn.Sequential(nn.Linear(48, 32), nn.ReLU(), nn.Linear(32, 2))

    def forward(self, trials: Tensor) -> tuple[Tensor, Tensor]:
        """The two log-odds of an `Assessment` for each `trial`, and the logarithm of each
        picture's error in each block, which is an auxiliary target for training.
        """
        slopes = (F.pad(trials.diff(dim=2), (0, 0, 0, 1)), F.pad(trials.diff(dim=3), (0, 1)))
        changes = trials[:, 1:] - trials[:, :1]
        inputs = torch.cat([*slopes, changes, (-trials[:, 1:2]).relu()], 1) / _FAINT
        features = self.body(inputs * (inputs.abs() + 1).rsqrt())
        weights = F.avg_pool2d(changes.abs().mean(1, keepdim=True), BLOCK) + 1e-6
        pooled = (weights * features).sum((2, 3)) / weights.sum((2, 3))
        return self.head(pooled), self.local(features)

    def to_bytes(self) -> bytes:
        return safetensors.torch.save(
            {name: value.contiguous() for name, value in self.state_dict().items()},
            {"format": _FORMAT},
        )


@functools.cache
def _shipped(device: torch.device) -> Critic:
    with torch.device("meta"):  # This draws no random numbers, and so leaves the caller's alone.
        critic = Critic()
    critic.load_state_dict(read_weights(None, "critic.safetensors", _FORMAT), assign=True)
    return critic.eval().requires_grad_(False).to(device)


class Assessment(NamedTuple):
    odds: float
    """The log-odds that deconvolving by the kernel improves the image."""
    on_light: float
    """The log-odds that it is better to do so as if the blur had acted on the light."""


def assess(image: Tensor, seen: Tensor, kernel: Tensor) -> Assessment:
    """Rate ``kernel`` on a grey ``(1, 1, H, W)`` image, averaged over its four rotations."""
    if radius(kernel) > _LONGEST:
        image, seen = F.avg_pool2d(image, 2), F.avg_pool2d(seen.to(image), 2) > 0
        kernel = cleaned(halved(kernel).relu())
    shown = F.avg_pool2d(trial(image, seen, kernel), math.ceil(radius(kernel) / _LONGEST))
    shown = F.pad(shown, (0, -shown.shape[3] % BLOCK, 0, -shown.shape[2] % BLOCK), "replicate")
    views = [_shipped(image.device)(shown.rot90(k, (2, 3)))[0] for k in range(4)]
    return Assessment(*torch.cat(views).mean(0).tolist())
