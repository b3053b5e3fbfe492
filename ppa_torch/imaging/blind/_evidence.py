"""The *evidence* for a kernel: how well it explains a photograph, with no sharp image at hand.

The fit of the latent image cannot tell this, since the identity kernel fits well too. So this is a
likelihood: an invertible filter maps the photograph to a field whose local variance is free, and
the filter's determinant is included. Every kernel is also allowed a smooth spectrum, by radius and
by direction, at no cost. So softness, coloured noise and stripes favour no kernel.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F  # noqa: N812

from ..._batch import seeded_noise
from ...estimation import finest_noise
from ...operators import Convolution, Gradient, fast_size, power_of
from ._support import in_window, radius, speck_count

_KNOTS = 8
_LEAST_NOISE = 0.008
"""Noise is added up to this level. Compression leaves flat blocks, which any filter makes less
sparse.
"""
_NOISE_RATIOS = (3e-4, 3e-3, 3e-2)
_FLAT_LOSS, _WIDE = 0.06, 4.0
"""Noise is not blurred, so even the true kernel loses about this much on each flat pixel, which is
not counted. A kernel of a wider radius gets no such allowance, since it may only have moved energy
to the flat pixels.
"""
_SPECK_PRICE, _FREE_SPECKS = 15.0, 8
"""A kernel of many isolated entries can fit any scene. So each costs this much log-likelihood,
except for the first few.
"""


class _Cost(NamedTuple):
    textured: float
    everywhere: float


def _fast_below(size: int) -> int:
    return next(side for side in range(size, 0, -1) if fast_size(side) == side)


def _is_textured(slopes: Tensor, noise: float) -> Tensor:
    """Where the gradient exceeds the noise, or else is steepest. Flat sky shows no blur, and would
    outweigh the few edges that do.
    """
    energy = F.avg_pool2d(slopes, 3, 1).square().sum(0, keepdim=True)
    for window in (9, 1), (1, 9):
        energy = F.avg_pool2d(energy, window, 1, [side // 2 for side in window])
    steep = energy.flatten()[::7].quantile(0.85)
    return energy[0] >= steep.clamp_max(0.45 * noise**2)


class Evidence:
    """Scores kernels on the ``seen`` pixels of one grey ``(1, 1, H, W)`` image."""

    def __init__(self, image: Tensor, seen: Tensor) -> None:
        height, width = self.shape = tuple(_fast_below(size - 1) for size in image.shape[2:])
        D, own = Gradient(), finest_noise(image)
        image = image + (_LEAST_NOISE**2 - own**2).relu().sqrt() * seeded_noise(image)
        slopes = D(image)[0, :, 0, :height, :width]
        textured = _is_textured(slopes, max(float(own), _LEAST_NOISE))
        valid = seen[0, 0, 1 : height - 1, 1 : width - 1]
        counted = torch.stack([valid & textured, valid]).flatten(1).to(image)
        counts = counted.sum(1, keepdim=True).clamp_min(1)
        (self.textured, self.valid), self.shares = counts[:, 0].tolist(), counted / counts
        self.spectrum, self.laplacian = torch.fft.rfft2(slopes), D.gram_spectrum(slopes)[0]
        self.power = power_of(self.spectrum).sum(0)
        rows, columns = (
            torch.fft.fftfreq(self.shape[0], device=image.device).to(image),
            torch.fft.rfftfreq(self.shape[1], device=image.device),
        )
        angle = torch.atan2(rows.unsqueeze(1), columns.to(image)) / torch.pi % 1
        knots = torch.arange(_KNOTS, device=image.device).to(image).unsqueeze(1)
        around = (_KNOTS * angle.flatten() - knots + _KNOTS / 2) % _KNOTS - _KNOTS / 2
        outward = (self.laplacian.flatten() / 8) ** 0.25 * (_KNOTS - 1) - knots
        self.hats = [(1 - distance.abs()).relu() for distance in (outward, around)]
        self.none = self._cost(image.new_ones(1, 1), _NOISE_RATIOS[:1])

    def _cost(self, kernel: Tensor, ratios: tuple[float, ...]) -> _Cost:
        window = [*map(min, kernel.shape, self.shape)]  # A small image may be narrower.
        blur, costs = Convolution(in_window(kernel, window), self.shape), []
        turned = self.spectrum * blur.spectrum.sgn().conj()
        for ratio in ratios:
            model = (blur._power + ratio * self.laplacian + 1e-8).log()
            for hats in self.hats:
                left = hats @ (self.power * torch.exp(-model)).flatten() / (hats.sum(1) + 1e-6)
                model = model + ((left + 1e-20).log() @ hats).view_as(model)
            field = torch.fft.irfft2(turned * torch.exp(-model / 2), self.shape)
            energy = F.avg_pool2d(field.square().sum(0, keepdim=True), 3, 1)[0]
            energy = (energy + 0.01 * energy.mean() + 1e-30).flatten()
            costs.append(self.shares @ energy.log() + model.mean())
        return _Cost(*torch.stack(costs).amin(0).tolist())

    def __call__(self, kernel: Tensor, fitted: bool = True) -> float:
        """The gain in log-likelihood per textured pixel, over no blur at all. A kernel that was
        ``fitted`` entry by entry is penalised for its isolated entries.
        """
        price = fitted * _SPECK_PRICE * max(speck_count(kernel) - _FREE_SPECKS, 0)
        cost = self._cost(kernel, _NOISE_RATIOS)
        forgiven = _FLAT_LOSS * (self.valid - self.textured) * (radius(kernel) <= _WIDE)
        on_texture = self.textured * (self.none.textured - cost.textured) / 2
        on_all = self.valid * (self.none.everywhere - cost.everywhere) / 2
        return (min(on_texture, on_all + forgiven) - price) / self.textured

    def likeliest_disk(self, largest: float) -> float:
        """The radius of the defocus whose rings of zeros best match the spectrum's."""
        with torch.device("cpu"):  # On CUDA, a weighted histogram is not deterministic.
            return self._likeliest_disk(largest)

    def _likeliest_disk(self, largest: float) -> float:
        rows, columns = torch.fft.fftfreq(self.shape[0]), torch.fft.rfftfreq(self.shape[1])
        count = min(self.shape)
        ring = (count * torch.hypot(rows.unsqueeze(1), columns)).round().long().flatten()
        sums = torch.bincount(ring, self.power.flatten().cpu().to(rows))
        sizes = torch.bincount(ring)[2 : count // 2].to(rows)
        power, frequency = sums[2 : count // 2] / sizes, torch.arange(2, count // 2) / count
        radii = 1.5 * 1.01 ** torch.arange(math.log(largest / 1.5, 1.01))
        phase = 2 * torch.pi * radii.unsqueeze(1) * frequency
        rings = (2 * torch.special.bessel_j1(phase) / phase) ** 2
        ratios = torch.tensor(_NOISE_RATIOS).view(-1, 1, 1)
        model = rings + ratios * (2 * torch.pi * frequency) ** 2
        place = (2 * frequency).sqrt() * (_KNOTS - 1)
        hats = (1 - (place - torch.arange(_KNOTS).unsqueeze(1)).abs()).relu()
        left = (power * sizes / model) @ hats.T / (hats @ sizes + 1e-6)
        model = model * ((left + 1e-20).log() @ hats).exp()
        return float(radii[((model.log() + power / model) @ sizes).amin(0).argmin()])
