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
from ._support import centred, radius

KERNEL_ERROR = 0.007
"""An estimated kernel's error does about as much harm as noise of this share of the contrast."""
_FORMAT = "ppa_torch.Critic/1"
BLOCK = 8
"""The side in pixels of the squares that are judged."""
_FAINT = 0.02
"""Differences are passed on linearly up to this share of the range, and by their root beyond."""
_LONGEST = 12.0
"""The radius of the longest blur in training. An image with a longer one is scaled down."""
_WORST = 0.15
"""The share of the image that is reported as harmed most."""


def trial(image: Tensor, seen: Tensor, kernel: Tensor) -> Tensor:
    """A grey ``(1, 1, H, W)`` photograph and its quick restoration, as two channels that are lined
    up. Black stays 0, and the photograph spans 1."""
    low, high = image[seen].aminmax()
    y, mask = (image - low) / (high - low), None if seen.all() else seen.to(image)
    lam = (finest_noise(y) ** 2 + KERNEL_ERROR**2) ** 0.75
    first = filled(y, centred(kernel, 4)[None, None], mask, TVModel("open"), lam)
    x = first.canvas.crop(first.x0).where(seen, y)
    return torch.cat([y, x], 1) + low.relu() / (high - low)


def _change(trials: Tensor) -> Tensor:
    return F.avg_pool2d(trials.diff(dim=1).square(), BLOCK) + 1e-12


def _layer(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, stride + 2, stride, 1, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class Critic(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *(_layer(6, 16, 2), _layer(16, 16)),
            *(_layer(16, 32, 2), _layer(32, 32)),
            *(_layer(32, 48, 2), _layer(48, 48), _layer(48, 48), _layer(48, 48)),
        )
        self.local = nn.Conv2d(48, 2, 1)
        self.head = nn.Sequential(nn.Linear(48, 32), nn.ReLU(), nn.Linear(32, 1))

    def forward(self, trials: Tensor) -> tuple[Tensor, Tensor]:
        """The log-odds that each restoration is the better picture, and the logarithm of each
        picture's error in each block, which is an auxiliary target for training.
        """
        slopes = (F.pad(trials.diff(dim=2), (0, 0, 0, 1)), F.pad(trials.diff(dim=3), (0, 1)))
        inputs = torch.cat([*slopes, trials.diff(dim=1), (-trials[:, 1:]).relu()], 1) / _FAINT
        features = self.body(inputs * (inputs.abs() + 1).rsqrt())
        weights = _change(trials)
        pooled = (weights * features).sum((2, 3)) / weights.sum((2, 3))
        return self.head(pooled)[:, 0], self.local(features)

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
    worst: Tensor
    """The pixels around which it does the most harm."""
    breadth: float
    """The effective number of blocks that it changes."""


def assess(image: Tensor, seen: Tensor, kernel: Tensor) -> Assessment:
    """Rate ``kernel`` on a grey ``(1, 1, H, W)`` image, averaged over its four rotations."""
    change = _change(pair := trial(image, seen, kernel))
    breadth = float(change.sum() ** 2 / change.square().sum())
    pair = F.avg_pool2d(pair, math.ceil(radius(kernel) / _LONGEST))
    pair = F.pad(pair, (0, -pair.shape[3] % BLOCK, 0, -pair.shape[2] % BLOCK), "replicate")
    views = [_shipped(image.device)(pair.rot90(k, (2, 3))) for k in range(4)]
    errors = torch.stack([view[1].rot90(-k, (2, 3)) for k, view in enumerate(views)]).mean(0).exp()
    harm = F.avg_pool2d(errors.diff(dim=1), 3, 1, 1)
    worst = F.interpolate((harm > harm.quantile(1 - _WORST)).to(image), image.shape[2:]) > 0
    return Assessment(float(sum(view[0] for view in views)) / 4, worst, breadth)
