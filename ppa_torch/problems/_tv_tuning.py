"""Step sizes for TV problems, from the image, the kernel and ``lam``.

The rules are scale-free: they depend on the *strength*, ``lam`` over the image's contrast. Their
constants were fitted to photographs and synthetic images under Gaussian, disk and motion blur.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch import along, snap, squared_norm, tiny, total
from ..operators import Convolution, Gradient, Operator
from ..operators._fourier import last_axes, power_of
from ._forms import Tuning, Yardstick


class Rule(NamedTuple):
    """A penalty starts at ``scale·strength**power``, and adds ``growth`` times that per step."""

    scale: float
    power: float
    growth: float


RULES = {
    "tv": Rule(0.27, 0.85, 0.5),
    "tv without blur": Rule(0.6, 0.85, 0.5),
    "tv beside l1": Rule(0.5, 0.85, 0.35),
    "tv on a canvas": Rule(0.16, 0.85, 0.35),
    "l2": Rule(0.4, 0.42, 0.01),
    "l2 without blur": Rule(0.33, 0.66, 0.1),
    "l1": Rule(6.0, 0.38, 0.02),
    "poisson": Rule(2.0, 0.5, 0.01),
    "constraint": Rule(0.15, 0.85, 0.35),
}
_RAMPS = {"l2": 40.0, "poisson": 25.0, "l1": 8.0}
"""Penalties that grow for longer slow the tail, most of all where the problem is nearly linear."""


class Statistics(NamedTuple):
    """Of each sample's observed pixels."""

    mean: Tensor
    spread: Tensor


def _centre(y: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's mean where it is ``seen``, and how many pixels that is."""
    space = last_axes(y.ndim - 2)
    counts = seen.sum(space, keepdim=True).clamp_min(1)
    return (torch.where(seen, y, 0.0) / counts).sum(space, keepdim=True), counts


def filled(y: Tensor, mask: Tensor | None) -> Tensor:
    """``y`` with each unobserved pixel replaced by its channel's mean."""
    if mask is None:
        return y
    seen = (mask.detach() > 0).expand_as(y)
    return torch.where(seen, y, _centre(y, seen)[0])


def measure(y: Tensor, mask: Tensor | None) -> Statistics:
    y = y.detach()
    if mask is None:
        centre = y.mean(last_axes(y.ndim - 2), keepdim=True)
        variance = squared_norm(y - centre) / math.prod(y.shape[1:])
    else:
        seen = (mask.detach() > 0).expand_as(y)
        centre, counts = _centre(y, seen)
        variance = squared_norm((y - centre) * seen) / total(counts)
    mean = centre.abs().flatten(1).mean(1)
    spread = variance.sqrt().maximum(1e-6 * mean).clamp_min(tiny(y) ** 0.5)
    return Statistics(mean.maximum(1e-3 * spread), spread)


class TVTuner:
    """``rules`` names each term's rule; the second term is the data term, if there is one.

    Otherwise, if there is blur, ``spectrum`` is that of ``y``.
    """

    def __init__(
        self,
        y: Tensor,
        spectrum: Tensor | None,
        statistics: Statistics,
        blur: Operator,
        gradient: Gradient,
        fidelity: str,
        rules: Sequence[str],
    ) -> None:
        mean, self.spread = statistics
        self.rules, self.count = [RULES[name] for name in rules], math.prod(y.shape[1:])
        self.gain = blur.norm(y).expand_as(mean)
        self.steepness = math.sqrt(sum(scale**2 for scale in gradient.scales) / 2)
        curvatures = {"l2": torch.ones_like(mean), "l1": 1 / self.spread, "poisson": 1 / mean}
        self.curvature, self.ramp = curvatures[fidelity], _RAMPS[fidelity]

        is_data = [name.startswith(fidelity) for name in rules]
        units = [torch.ones_like(mean) if data else self.gain**2 for data in is_data]
        self.units = torch.stack([units[0] / self.steepness**2, *units[1:]], 1)
        size = (mean**2 + self.spread**2) * self.count
        self.rounding = (8 * torch.finfo(y.dtype).eps) ** 2 * size.unsqueeze(1) / self.units
        share = 0.1 if fidelity == "l1" else 0.5
        self.compliance = torch.stack([data * share / self.curvature for data in is_data], 1)

        self.spectra = None
        if isinstance(blur, Convolution) and spectrum is not None:
            power, laplacian = blur._power.detach(), gradient.gram_spectrum(y)[0]
            energy = power_of(spectrum.detach()).sum_to_size(len(y), *power.shape[1:])
            self.spectra, self.pixels = (
                (energy * laplacian, power, laplacian),
                self.count / y.shape[1],
            )

    def _penalties(self, strength: Tensor) -> Tensor:
        strength = strength.clamp(1e-6, 1e3)
        relative = torch.stack([rule.scale * strength**rule.power for rule in self.rules], 1)
        return relative * self.units * self.curvature.unsqueeze(1)

    def __call__(self, lam: Tensor) -> Tuning:
        pull = lam.detach().flatten(1).mean(1) * self.steepness / (self.gain * self.curvature)
        contrast, misfit = self.spread, 1e-7 * self.count * self.curvature * self.spread**2
        if self.spectra is not None:
            # The first step is a Wiener filter. Its gradients show how far deblurring will raise
            # the contrast, and its misfit, times a fitted 2.5, stands for the solution's.
            roughness, power, laplacian = self.spectra
            rho = self._penalties(pull / contrast)[:, 0]
            symbol = torch.addcmul(power, along(rho, power), laplacian).clamp_min(tiny(rho) ** 0.5)
            weighted = roughness / symbol.square()
            slope = (2 * total(weighted * power) / (self.count * self.pixels)).sqrt()
            contrast = 0.35 * contrast + 2 * slope * self.gain / self.steepness
            misfit = misfit + 2.5 * rho**2 * total(weighted * laplacian) / self.pixels
        growth = torch.stack([torch.full_like(pull[:1], rule.growth) for rule in self.rules], 1)
        yardstick = Yardstick(misfit, self.compliance, self.rounding)
        if len(self.rules) == 1 and self.spectra is not None and self.count >= 128**2:
            # On many pixels the plain model's estimate is steady, and needs less margin.
            yardstick = yardstick._replace(caution=(36.0, 0.6, 1.0), slack_weight=2.5)
        return Tuning(snap(self._penalties(pull / contrast)), growth, self.ramp, yardstick)
