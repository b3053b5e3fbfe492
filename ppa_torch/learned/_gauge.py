"""Measures a camera's noise, which is correlated between pixels and channels.

Such noise is coarse, and so looks like texture. The two differ in how their energy is spread over
the image's patches, frequencies and colours. A small network reads the noise off those statistics.
"""

import functools
import math

import safetensors.torch
import torch
from torch import Tensor, nn

from ..estimation import cosines
from ._weights import read_weights

_FORMAT = "ppa_torch.NoiseGauge/1"
LEAST_ODDS = 1.0
"""The log-odds from which the noise is believed. A clean image must not be smoothed."""
_BANDS = 0.5, 1.5, 3.1, 5.1, 10.0
_SHARES = 0.04, 0.12, 0.25, 0.45, 0.7
_PATCHES, _LEAST_PATCHES = 2**13, 100
_STATISTICS = 2 * 3 * (len(_BANDS) - 1) * len(_SHARES) + 2


def band_powers(image: Tensor) -> Tensor:
    """``(patches, 3, bands)``: the power in 8×8 patches of a grey or RGB ``(C, H, W)`` image, in
    its brightness and its two colour differences."""
    stride = max(3, math.ceil(math.sqrt(image[0].numel() / _PATCHES))) | 1
    basis, index = cosines(8, image), torch.arange(8, device=image.device).to(image)
    colours = cosines(3, image) if len(image) == 3 else torch.eye(3, 1).to(image)
    planes = torch.tensordot(colours, image, 1)
    patches = planes.unfold(1, 8, stride).unfold(2, 8, stride).flatten(1, 2).transpose(0, 1)
    radius = torch.hypot(index[:, None], index).view(-1, 1)
    edges = image.new_tensor(_BANDS)
    bands = ((radius > edges[:-1]) & (radius <= edges[1:])).to(image)
    return (basis @ patches @ basis.T).square().flatten(2) @ (bands / bands.sum(0))


def statistics(image: Tensor) -> tuple[Tensor, float] | None:
    """The network's input and its unit, unless there are too few patches. NaN is missing."""
    values, quantiles = image[image.isfinite()], []
    if len(image) not in (1, 3) or min(image.shape[1:]) < 64 or not values.std() > 0:
        return None
    spread, (low, high) = float(values.std()), values.aminmax()
    clipped = ((image <= low) | (image >= high)).all(0)
    image = ((image - low) / spread).float().masked_fill(clipped, torch.nan)
    for scaled in image, nn.functional.avg_pool2d(image, 2):
        powers = band_powers(scaled)
        powers = powers[powers.isfinite().flatten(1).all(1)]
        if len(powers) < _LEAST_PATCHES:
            return None
        quantiles.append((powers + 1e-7).log().quantile(powers.new_tensor(_SHARES), 0) / 2)
    level = quantiles[0][2, 0, 1:3].mean()
    others = torch.stack([level / 2 + 1, level.new_tensor(len(image) == 3)])
    found = torch.stack(quantiles) - level
    found[:, :, 1:] *= len(image) == 3
    return torch.cat([found.flatten(), others]), spread * math.exp(level)


class NoiseGauge(nn.Sequential):
    """Gives the log-odds that an image has a camera's noise. Then come the logarithms of the white
    noise that TV and the learned prior should each be told of."""

    def __init__(self) -> None:
        hidden = nn.Linear(128, 64), nn.GELU()
        super().__init__(nn.Linear(_STATISTICS, 128), nn.GELU(), *hidden, nn.Linear(64, 3))

    def to_bytes(self) -> bytes:
        return safetensors.torch.save(self.state_dict(), {"format": _FORMAT})


@functools.cache
def _shipped() -> NoiseGauge:
    with torch.device("meta"):  # This draws no random numbers, and so leaves the caller's alone.
        gauge = NoiseGauge()
    gauge.load_state_dict(read_weights(None, "noise_gauge.safetensors", _FORMAT), assign=True)
    return gauge.requires_grad_(False)


def camera_noise(image: Tensor, for_prior: bool) -> float:
    """The level to denoise ``(C, H, W)`` at, or 0 if its noise is white or there is none."""
    with torch.device("cpu"), torch.autocast("cpu", enabled=False):
        if (found := statistics(image.cpu())) is None:
            return 0.0
        odds, *levels = _shipped()(found[0]).tolist()
    return found[1] * math.exp(levels[for_prior]) * (odds > LEAST_ODDS)
