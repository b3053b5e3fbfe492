"""Advice for an image that is fitted to data, under priors and constraints."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch import along, constant, snap, squared_norm, tiny, total, with_axes
from ..functions import Form, Function, LeastSquares, Set, Zero
from ..operators import Convolution, Gradient, Operator
from ..operators._base import is_identity
from ..operators._fourier import last_axes, power_of, spectrum_of
from ._advice import Advice, Stop
from ._fitted import MARGINS, RAMPS, RULES, WIENER
from ._forms import Term


class Roles(NamedTuple):
    """The part that each function plays. A term that is neither fit nor prior is a constraint."""

    fit: Form
    operator: Operator
    """The fit's."""
    place: int | None
    """The fit's index among the terms, or ``None`` if it is ``f``."""
    priors: list[int]
    ndim: int


def roles_of(f: Function, terms: Sequence[Term], like: Tensor) -> Roles | None:
    """The roles, if there is one fit, at least one prior, and nothing else but constraints."""
    fits: list[tuple[Form, Operator, int | None]] = []
    priors = []
    if isinstance(f, LeastSquares):
        fits.append((Form("squares", f.target), f.operator, None))
    elif not isinstance(f, Zero):
        return None
    for i, (h, A) in enumerate(terms):
        form = h.form()
        if isinstance(h, Set) and is_identity(A):
            continue
        if form is not None and form.kind in RAMPS and isinstance(form.data, Tensor):
            fits.append((form, A, i))
        elif form is not None and form.data is None and isinstance(A, Gradient):
            priors.append(i)
        else:
            return None
    if len(fits) != 1 or not priors:
        return None
    if not (is_identity(fits[0][1]) or isinstance(fits[0][1], Convolution)):
        return None
    ndim = terms[priors[0]].A.ndim  # type: ignore[attr-defined]
    return Roles(*fits[0], priors, ndim) if like.ndim > ndim else None


def centre(y: Tensor, seen: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """Each channel's mean where it is ``seen``, and how many pixels that is."""
    counts = seen.sum(last_axes(ndim), keepdim=True).clamp_min(1)
    return (torch.where(seen, y, 0.0) / counts).sum(last_axes(ndim), keepdim=True), counts


def _statistics(y: Tensor, weight: float | Tensor, ndim: int) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the spread and the mean weight of each sample's observed pixels."""
    weights = with_axes(constant(weight, y).detach(), y.ndim)
    if weights.numel() == len(weights):
        level, middle = weights.flatten(), y.mean(last_axes(ndim), keepdim=True)
        variance = squared_norm(y - middle) / math.prod(y.shape[1:])
    else:
        seen = (weights > 0).expand_as(y)
        middle, counts = centre(y, seen, ndim)
        variance = squared_norm((y - middle) * seen) / total(counts)
        level = total(weights.expand_as(y)) / total(counts)
    mean = middle.abs().flatten(1).mean(1)
    spread = variance.sqrt().maximum(1e-6 * mean).clamp_min(tiny(y) ** 0.5)
    return mean.maximum(1e-3 * spread), spread, level.clamp_min(tiny(y) ** 0.5)


def _rule_names(terms: Sequence[Term], roles: Roles) -> list[str]:
    A, kind = roles.operator, roles.fit.kind
    names = ["constraint"] * len(terms)
    for i in roles.priors:
        on_canvas = getattr(terms[i].h, "extent", None) and getattr(A, "_spreads", False)
        names[i] = "prior beside absolute" if kind == "absolute" else "prior"
        if kind != "absolute" and on_canvas:
            names[i] = "prior on a canvas"
        elif roles.place is None and is_identity(A):
            names[i] = "prior without blur"
    if roles.place is not None:
        names[roles.place] = (
            "squares without blur" if kind == "squares" and is_identity(A) else kind
        )
    return names


class ImageAdvisor:
    """Measures the data once. Called with each prior's mean weights, it gives the advice.

    Unless ``weighed``, the fit's weights are taken to be about one wherever they are not zero.
    """

    def __init__(
        self, f: Function, terms: Sequence[Term], like: Tensor, roles: Roles, weighed: bool = True
    ) -> None:
        self.roles, self.count = roles, math.prod(like.shape[1:])
        A, kind = roles.operator, roles.fit.kind
        y = constant(roles.fit.data, like).detach().expand_as(like)  # type: ignore[arg-type]
        mean, self.spread, level = _statistics(y, roles.fit.weight, roles.ndim)
        self.rules = [RULES[name] for name in _rule_names(terms, roles)]
        self.gain = A.norm(like).expand_as(mean)
        curvature = {"squares": torch.ones_like(mean), "absolute": 1 / self.spread}.get(kind)
        self.curvature = (1 / mean if curvature is None else curvature) * (level if weighed else 1)

        # A gradient in two dimensions, of norm √8, has steepness 1.
        self.steepness = {i: terms[i].A.norm(like) / 8**0.5 for i in roles.priors}
        units = [(self.gain / self.steepness.get(i, 1.0)) ** 2 for i in range(len(terms))]
        if roles.place is not None:
            units[roles.place] = torch.ones_like(mean)
        self.units = torch.stack(units, 1)
        size = (mean**2 + self.spread**2) * self.count
        self.rounding = (8 * torch.finfo(y.dtype).eps) ** 2 * size.unsqueeze(1) / self.units
        self.growth = torch.stack([constant(rule.growth, like) for rule in self.rules], 1)

        self.spectra = None
        slopes = terms[roles.priors[0]].A.gram_spectrum(like)
        if isinstance(f, LeastSquares) and isinstance(A, Convolution) and A.ndim == roles.ndim:
            assert slopes is not None
            spectrum = spectrum_of(y, A.ndim) if f._spectrum is None else f._spectrum.detach()
            power = with_axes(A._power.detach(), like.ndim)
            energy = power_of(spectrum).sum_to_size(len(y), *power.shape[1:])
            self.spectra = energy * slopes[0], power, slopes[0]
            self.pixels = math.prod(like.shape[-A.ndim :])

    def _penalties(self, pulls: dict[int, Tensor], contrast: Tensor) -> Tensor:
        """A term that is no prior takes the strength of the first that is."""
        strengths = {i: (pull / contrast).clamp(1e-6, 1e3) for i, pull in pulls.items()}
        first = strengths[self.roles.priors[0]]
        shares = [r.scale * strengths.get(i, first) ** r.power for i, r in enumerate(self.rules)]
        return torch.stack(shares, 1) * self.units * self.curvature.unsqueeze(1)

    def __call__(self, weights: Sequence[Tensor]) -> Advice:
        roles, first = self.roles, self.roles.priors[0]
        pulls = {
            i: weight * self.steepness[i] / (self.gain * self.curvature)
            for i, weight in zip(roles.priors, weights, strict=True)
        }
        contrast, unseen = self.spread, 1e-7 * self.count * self.curvature * self.spread**2
        if self.spectra is not None:
            # The first step is a Wiener filter. Its gradients show how far deblurring will raise
            # the contrast, and its misfit stands for the solution's.
            roughness, power, laplacian = self.spectra
            rho = self._penalties(pulls, contrast)[:, first]
            symbol = torch.addcmul(power, along(rho, power), laplacian).clamp_min(tiny(rho) ** 0.5)
            weighted = roughness / symbol.square()
            slope = (2 * total(weighted * power) / (self.count * self.pixels)).sqrt()
            contrast = WIENER[0] * contrast + WIENER[1] * slope * self.gain / self.steepness[first]
            unseen = unseen + WIENER[2] * rho**2 * total(weighted * laplacian) / self.pixels
        margins = MARGINS["exact fit" if roles.place is None else roles.fit.kind]
        stop = Stop(unseen, self.rounding, margins, every=2)
        penalties = snap(self._penalties(pulls, contrast))
        return Advice(penalties, self.growth, RAMPS[roles.fit.kind], stop=stop, divisible=True)
