"""A small network that looks at a trial restoration, and says whether it beats the photograph.

A false kernel can explain a photograph well, if it has taken up some of the scene, such as an eye
or a few long lines. But the picture that it gives has echoes and troughs that no scene has.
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
"""Differences enter linearly up to this share of the span, and beyond it by their root."""
_LONGEST = 12.0
"""The radius of the longest blur that the network knows. A longer one is shown to it reduced."""
_WORST = 0.15
"""A share of the image."""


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
        """The log-odds that each restoration is the better picture; and, as an aid to training,
        the logarithm of each picture's error in each block."""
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


class Opinion(NamedTuple):
    odds: float
    """The logarithm of the odds that undoing the kernel does good."""
    worst: Tensor
    """The pixels around which it does most harm."""
    breadth: float
    """The number of blocks over which its change is, in effect, spread."""


def opinion_of(image: Tensor, seen: Tensor, kernel: Tensor) -> Opinion:
    """For a grey ``(1, 1, H, W)`` image. It is the mean over the four ways to turn the image."""
    change = _change(pair := trial(image, seen, kernel))
    breadth = float(change.sum() ** 2 / change.square().sum())
    pair = F.avg_pool2d(pair, math.ceil(radius(kernel) / _LONGEST))
    pair = F.pad(pair, (0, -pair.shape[3] % BLOCK, 0, -pair.shape[2] % BLOCK), "replicate")
    views = [_shipped(image.device)(pair.rot90(k, (2, 3))) for k in range(4)]
    errors = torch.stack([view[1].rot90(-k, (2, 3)) for k, view in enumerate(views)]).mean(0).exp()
    harm = F.avg_pool2d(errors.diff(dim=1), 3, 1, 1)
    worst = F.interpolate((harm > harm.quantile(1 - _WORST)).to(image), image.shape[2:]) > 0
    return Opinion(float(sum(view[0] for view in views)) / 4, worst, breadth)
