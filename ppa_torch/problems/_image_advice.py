"""Advice for an image that is fitted to data, under priors and constraints."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch import along, constant, snap, squared_norm, tiny, total, with_axes
from ..functions import Form, Function, LeastSquares, Set, TVNorm, Zero
from ..operators import Convolution, Gradient, Operator
from ..operators._base import is_identity
from ..operators._bound import rank_of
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


def roles_of(f: Function, terms: Sequence[Term], like: Tensor, ndim: int = 0) -> Roles | None:
    """The roles, if there is one fit, at least one prior, and nothing else but constraints."""
    fits: list[tuple[Form, Operator, int | None]] = []
    priors = []
    if isinstance(f, LeastSquares):
        fits.append((Form("squares", f.target), f.operator, None))
    elif not isinstance(f, Zero):
        return None
    for i, (h, A) in enumerate(terms):
        form = h.form()
        if isinstance(h, Set) and (A.gram_scale is not None or A.gram_spectrum(like) is not None):
            continue
        if form is not None and form.kind in RAMPS and isinstance(form.data, Tensor):
            fits.append((form, A, i))
        elif form is not None and form.data is None:
            priors.append(i)
        else:
            return None
    if len(fits) != 1 or not priors:
        return None
    ndim = ndim or max(rank_of(A) for A in [fits[0][1], *(A for _, A in terms)])
    return Roles(*fits[0], priors, ndim) if 0 < ndim < like.ndim else None


def back_projection(A: Operator, y: Tensor) -> Tensor:
    """The multiple of ``Aᵀy`` that fits ``y`` best."""
    x = A.adjoint(y)
    size = along(x.detach().abs().flatten(1).amax(1).clamp_min(tiny(x)), x)
    energy = squared_norm(A(x / size))
    return x * along(squared_norm(x / size) / energy.where(energy > 0, 1.0), x)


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


def _rule_names(terms: Sequence[Term], roles: Roles, A: Operator, exact: bool) -> list[str]:
    kind, names = roles.fit.kind, ["constraint"] * len(terms)
    blurs = isinstance(A, Convolution) and any(size > 1 for size in A.kernel.shape[-A.ndim :])
    familiar = exact and (is_identity(A) or isinstance(A, Convolution))
    for i in roles.priors:
        h, D = terms[i]
        if kind == "absolute":
            names[i] = "prior beside absolute"
        elif not isinstance(D, Gradient):
            names[i] = "frame" if len(roles.priors) == 1 else "one of several priors"
        elif not familiar:
            names[i] = "prior beside any fit" if roles.place is None else "prior beside a term"
        elif blurs and getattr(h, "extent", None):
            names[i] = "prior on a canvas"
        else:
            names[i] = "prior without blur" if roles.place is None and is_identity(A) else "prior"
    if roles.place is not None:
        names[roles.place] = kind
        if kind == "squares" and not (familiar and isinstance(A, Convolution)):
            names[roles.place] = "squares without blur" if familiar else "squares by a bound"
    return names


def _is_polyhedral(h: Function) -> bool:
    """A sum of absolute values makes a nearly linear problem, on which the tail is slow."""
    form = h.form()
    if isinstance(h, TVNorm):
        return not (h.isotropic or h.joint)
    return form is not None and form.kind == "absolute"


class ImageAdvisor:
    """Measures the data once. Called with each prior's mean weights, it gives the advice.

    Args:
        exact: Whether ADMM's x-step has a direct solve.
        weighed: If false, the fit's weights are taken to be about one wherever they are not zero.
        estimate: A first estimate of the image, if one is at hand.
    """

    def __init__(
        self,
        f: Function,
        terms: Sequence[Term],
        like: Tensor,
        roles: Roles,
        exact: bool = True,
        weighed: bool = True,
        estimate: Tensor | None = None,
    ) -> None:
        self.roles, self.exact, self.count = roles, exact, math.prod(like.shape[1:])
        A = roles.operator if roles.place is None else terms[roles.place].A
        kind, y, weight = roles.fit.kind, roles.fit.data, roles.fit.weight
        assert isinstance(y, Tensor)
        self.rules = [RULES[name] for name in _rule_names(terms, roles, A, exact)]
        self.gain, y = A.norm(like).expand(like.shape[0]), y.detach()
        if is_identity(A) or isinstance(A, Convolution):
            y = y.to(like.dtype).expand_as(like)
            mean, self.spread, level = in_data = _statistics(y, weight, roles.ndim)
        else:  # The data is no image, so its contrast is that of the image behind it.
            with torch.no_grad():
                estimate = back_projection(A, y) if estimate is None else estimate.detach()
            mean, self.spread = (self.gain * t for t in _statistics(estimate, 1.0, roles.ndim)[:2])
            in_data = _statistics(y, weight, y.ndim - 1)
            level = in_data[2]
        curvature = {"squares": torch.ones_like(mean), "absolute": 1 / in_data[1]}.get(kind)
        self.curvature = (1 / in_data[0] if curvature is None else curvature) * (
            level if weighed else 1
        )

        # A gradient in two dimensions, of norm √8, has steepness 1.
        self.steepness = {i: terms[i].A.norm(like) / 8**0.5 for i in roles.priors}
        units = [(self.gain / self.steepness.get(i, 1.0)) ** 2 for i in range(len(terms))]
        if roles.place is not None:
            units[roles.place] = torch.ones_like(mean)
        self.units = torch.stack(units, 1)
        size = (mean**2 + self.spread**2) * self.count
        self.rounding = (8 * torch.finfo(like.dtype).eps) ** 2 * size.unsqueeze(1) / self.units
        self.growth = torch.stack([constant(rule.growth, like) for rule in self.rules], 1)

        group = kind
        if roles.place is None:  # A large image averages over its hard and its easy parts.
            group = "exact fit" if self.count > 96**2 else "exact fit, few pixels"
        group = group if exact or kind != "squares" else "by a bound"
        if kind == "squares" and all(_is_polyhedral(terms[i].h) for i in roles.priors):
            group = "polyhedral"
        self.margins = MARGINS[group]

        self.spectra, D = None, terms[roles.priors[0]].A
        wiener = isinstance(A, Convolution) and isinstance(D, Gradient) and not y.is_complex()
        if isinstance(f, LeastSquares) and isinstance(A, Convolution) and wiener and exact:
            slopes = D.gram_spectrum(like)
            assert slopes is not None
            spectrum = spectrum_of(y, A.ndim) if f._spectrum is None else f._spectrum.detach()
            power = with_axes(A._power.detach(), like.ndim)
            energy = power_of(spectrum).sum_to_size(y.shape[0], *power.shape[1:])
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
        contrast, floor = self.spread, 1e-7 * self.count * self.curvature * self.spread**2
        if self.spectra is not None:
            # The first step is a Wiener filter. Its gradients show how far deblurring will raise
            # the contrast, and its misfit stands for the solution's.
            roughness, power, laplacian = self.spectra
            rho = self._penalties(pulls, contrast)[:, first]
            # Unless they are broadcast first, torch 2.6 cannot export this with a dynamic batch.
            parts = torch.broadcast_tensors(power, along(rho, power), laplacian)
            symbol = torch.addcmul(*parts).clamp_min(tiny(rho) ** 0.5)
            weighted = roughness / symbol.square()
            slope = (2 * total(weighted * power) / (self.count * self.pixels)).sqrt()
            contrast = WIENER[0] * contrast + WIENER[1] * slope * self.gain / self.steepness[first]
            floor = floor + WIENER[2] * rho**2 * total(weighted * laplacian) / self.pixels
        evaluates = roles.place is None and self.spectra is None
        every = 4 if evaluates and not is_identity(roles.operator) else 2
        stop = Stop(floor, evaluates, self.rounding, self.margins, every)
        penalties = snap(self._penalties(pulls, contrast))
        method = "admm" if self.exact else "proximal-admm"
        return Advice(
            penalties, self.growth, RAMPS[roles.fit.kind], method, stop=stop, divisible=True
        )
