"""The arithmetic of `ImageTuner`: from what it measured to each term's penalty."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._batch import Scalar, snap, tiny
from .._formulas import formula
from ._constants import WIENER, Rule

Weights = tuple[tuple[int, Tensor], ...]
"""Each prior's place among the terms, and its mean weight."""


class Scales(NamedTuple):
    """What `ImageTuner` measured, with one number per sample. The tuples have an entry per term."""

    gain: Tensor
    spread: Tensor
    curvature: Tensor
    """The curvature of the data fit."""
    steepness: tuple[Scalar, ...]
    """The operator's norm over √8, which is that of a gradient in two dimensions."""
    units: tuple[Tensor, ...]
    rounding: tuple[Tensor, ...]


@formula
def scales_of(
    gain: Tensor,
    mean: Tensor,
    spread: Tensor,
    unit: Tensor | None,
    level: Scalar,
    norms: tuple[Tensor | None, ...],
    place: int | None,
    count: int,
    eps: float,
) -> Scales:
    """``unit`` is the fit's inverse curvature, ``level`` its weight and ``place`` its term. Only
    priors have ``norms``."""
    ones = torch.ones_like(mean)
    steepness = tuple(1.0 if norm is None else norm / 8**0.5 for norm in norms)
    units = tuple(ones if i == place else (gain / s) * (gain / s) for i, s in enumerate(steepness))
    size = (mean * mean + spread * spread) * count
    rounding = tuple((8 * eps) ** 2 * size / each for each in units)
    curvature = (ones if unit is None else 1 / unit) * level
    return Scales(gain, spread, curvature, steepness, units, rounding)


def _penalties(
    contrast: Tensor, scales: Scales, rules: tuple[Rule, ...], weights: Weights
) -> list[Tensor]:
    """Each term's penalty. A term that is no prior takes the strength of the first that is."""
    scaled = {i: w * scales.steepness[i] / (scales.gain * scales.curvature) for i, w in weights}
    strengths = {i: (weight / contrast).clamp(1e-6, 1e3) for i, weight in scaled.items()}
    first = strengths[weights[0][0]]
    return [
        rule.scale * strengths.get(i, first) ** rule.power * scales.units[i] * scales.curvature
        for i, rule in enumerate(rules)
    ]


@formula
def first_penalty(
    spread: Tensor, scales: Scales, rules: tuple[Rule, ...], weights: Weights
) -> Tensor:
    """The first prior's penalty, supposing that the solution has the data's contrast."""
    return _penalties(spread, scales, rules, weights)[weights[0][0]]


class Wiener(NamedTuple):
    """ADMM's first step is a Wiener filter. Its gradients show how far deblurring will raise the
    contrast, and its misfit stands for the solution's."""

    rho: Tensor
    slope: Tensor
    misfit: Tensor
    pixels: int


@formula
def wiener_filter(
    rho: Tensor, energy: Tensor, power: Tensor, laplacian: Tensor
) -> tuple[Tensor, Tensor]:
    """Each frequency's share of `Wiener.slope` and of `Wiener.misfit`."""
    symbol = (power + rho * laplacian).clamp_min(tiny(rho))
    weighted = energy * (laplacian / symbol)
    return weighted * (power / symbol), weighted * (laplacian / symbol)


@formula
def penalties_and_floor(
    spread: Tensor,
    scales: Scales,
    rules: tuple[Rule, ...],
    weights: Weights,
    wiener: Wiener | None,
    count: int,
) -> tuple[tuple[Tensor, ...], Tensor]:
    """Each term's penalty, and `Criterion.floor`."""
    contrast, floor = spread, 1e-7 * count * scales.curvature * (spread * spread)
    if wiener is not None:
        slope = torch.sqrt(2 * wiener.slope / (count * wiener.pixels))
        steepness = scales.steepness[weights[0][0]]
        contrast = WIENER[0] * spread + WIENER[1] * slope * scales.gain / steepness
        floor = floor + WIENER[2] * (wiener.rho * wiener.rho) * wiener.misfit / wiener.pixels
    return tuple(snap(rho) for rho in _penalties(contrast, scales, rules, weights)), floor
