"""Chooses the `Advice` for an image that is fitted to data, under priors and constraints."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._batch import (
    Scalar,
    along,
    as_columns,
    constant,
    mean_of,
    squared_norm,
    tiny,
    total,
    with_axes,
)
from .._formulas import formula
from ..functions import Form, Function, LeastSquares, Set, TVNorm, Zero, form_of
from ..operators import (
    Convolution,
    Gradient,
    Operator,
    is_identity,
    last_axes,
    power_of,
    rank_of,
    spectrum_of,
)
from ..problems import Advice, Criterion, Term
from ._constants import MARGINS, OPEN_EDGES, RAMPS, RULES, TRAINING_TOL
from ._penalties import Wiener, first_penalty, penalties_and_floor, scales_of, wiener_filter

_TEST_SPACING = {128**2: 8, 256**2: 4}
"""The steps between stopping tests, for samples of up to so many entries. A test costs the same at
any size, and on a small image that is several steps."""
_FEW_PIXELS = 96**2
_AT_ONCE = 2**18
"""A temporary tensor of up to so many entries stays in the cache."""


class Roles(NamedTuple):
    """The part that each function plays. A term that is neither fit nor prior is a constraint."""

    fit: Form
    operator: Operator
    """The forward operator of the data fit."""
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
        form = form_of(h)
        if isinstance(h, Set) and (A.gram_scale is not None or A.gram_spectrum(like) is not None):
            continue
        if form is not None and form.kind in RAMPS and isinstance(form.data, Tensor):
            fits.append((form, A, i))
        elif form is not None and form.data is None and form.kind in ("norm", "absolute"):
            priors.append(i)
        else:
            return None
    if len(fits) != 1 or not priors:
        return None
    ndim = ndim or max(rank_of(A) for A in [fits[0][1], *(A for _, A in terms)])
    return Roles(*fits[0], priors, ndim) if 0 < ndim < like.ndim else None


def back_projection(A: Operator, y: Tensor) -> Tensor:
    """The multiple of ``Aᵀy`` that fits ``y`` best."""
    return best_multiple(A, A.adjoint(y))


def best_multiple(A: Operator, x: Tensor) -> Tensor:
    """The same, from ``x = Aᵀy``."""
    size = along(x.detach().abs().flatten(1).amax(1).clamp_min(tiny(x)), x)
    energy = squared_norm(A(x / size))
    return x * along(squared_norm(x / size) / energy.where(energy > 0, 1.0), x)


def centre(y: Tensor, seen: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """Each channel's mean where it is ``seen``, and how many pixels that is."""
    counts = seen.sum(last_axes(ndim), keepdim=True).clamp_min(1)
    return (torch.where(seen, y, 0.0) / counts).sum(last_axes(ndim), keepdim=True), counts


class _Statistics(NamedTuple):
    """The mean, the spread and the mean weight of each sample's observed pixels."""

    mean: Tensor
    spread: Tensor
    level: Tensor


@formula
def _squared_distance(y: Tensor, middle: Tensor) -> Tensor:
    return ((y - middle).abs() if y.is_complex() else y - middle).square()


def _statistics(y: Tensor, weight: float | Tensor, ndim: int, gain: Scalar = 1.0) -> _Statistics:
    """Measure them on ``y``. ``gain`` multiplies the mean and the spread."""
    count: Any
    weights = with_axes(constant(weight, y).detach(), y.ndim)
    if weights.numel() == len(weights):
        level, middle = weights.flatten(), y.mean(last_axes(ndim), keepdim=True)
        squares, count = total(_squared_distance(y, middle)), math.prod(y.shape[1:])
    else:
        weights = weights.expand_as(y)
        middle, counts = centre(y, seen := weights > 0, ndim)
        squares, count = squared_norm((y - middle) * seen), total(counts)
        level, count = total(weights) / count, count.to(squares)
    mean, least = mean_of(middle.abs()), tiny(y) ** 0.5
    return _positive(mean, squares, count, level, gain, least)


@formula
def _positive(
    mean: Tensor, squares: Tensor, count: Any, level: Tensor, gain: Scalar, least: float
) -> _Statistics:
    spread = (squares / count).sqrt().maximum(1e-6 * mean).clamp_min(least)
    return _Statistics(gain * mean.maximum(1e-3 * spread), gain * spread, level.clamp_min(least))


def _rule_names(terms: Sequence[Term], roles: Roles, A: Operator, exact: bool) -> list[str]:
    kind, names = roles.fit.kind, ["constraint"] * len(terms)
    blurs = isinstance(A, Convolution) and any(size > 1 for size in A.kernel.shape[-A.ndim :])
    familiar = exact and (is_identity(A) or isinstance(A, Convolution))
    for i in roles.priors:
        h, D = terms[i]
        if kind == "absolute":
            names[i] = "prior beside absolute"
        elif exact and D._rule is not None:
            names[i] = D._rule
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
    """Whether ``h`` is a sum of absolute values. The problem is then nearly linear, and its tail
    slow.
    """
    form = h.form()
    if isinstance(h, TVNorm):
        return not (h.isotropic or h.joint)
    return form is not None and form.kind == "absolute"


def with_open_edges(advice: Advice, image: Sequence[int], kernel: Sequence[int]) -> Advice:
    """``advice`` for a blur whose only unobserved pixels lie beyond the image's edges."""
    assert advice.stop is not None
    width, most = OPEN_EDGES
    if len(image) != 2 or not all(type(side) is int for side in image):
        return advice
    factor = min(side / (width * size) for side, size in zip(image, kernel, strict=True))
    return advice._replace(stop=advice.stop._replace(stiffening=min(max(factor, 1.0), most)))


class ImageTuner:
    """Measures the data once. Called with each prior's mean weights, it gives the advice.

    Args:
        exact: Whether ADMM's x-step has a direct solve.
        weighed: If false, the fit's weights are taken to be about one wherever they are not zero.
        estimate: A first estimate of the image, if one is at hand.
        norm: That of the fit's operator, likewise.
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
        norm: Tensor | None = None,
    ) -> None:
        self.roles, self.exact, self.count = roles, exact, math.prod(like.shape[1:])
        A = roles.operator if roles.place is None else terms[roles.place].A
        kind, y, weight = roles.fit.kind, roles.fit.data, roles.fit.weight
        assert isinstance(y, Tensor)
        names = _rule_names(terms, roles, A, exact)
        rules = tuple(RULES[name] for name in names)
        self.training_tol = min(TRAINING_TOL.get(name, math.inf) for name in names)
        gain, y = (A.norm(like) if norm is None else norm).expand(like.shape[0]), y.detach()
        if is_identity(A) or isinstance(A, Convolution):
            y = y.to(like.dtype).expand_as(like)
            mean, spread, _ = in_data = _statistics(y, weight, roles.ndim)
        else:  # The data is no image, so its contrast is that of the image behind it.
            with torch.no_grad():
                estimate = back_projection(A, y) if estimate is None else estimate.detach()
            mean, spread = _statistics(estimate, 1.0, roles.ndim, gain)[:2]
            in_data = _statistics(y, weight, y.ndim - 1)
        unit = {"absolute": in_data.spread, "poisson": in_data.mean}.get(kind)
        norms = [B.norm(like) if i in roles.priors else None for i, (_, B) in enumerate(terms)]
        measured = gain, mean, spread, unit, in_data.level if weighed else 1.0, tuple(norms)
        self.scales = scales_of(*measured, roles.place, self.count, torch.finfo(like.dtype).eps)
        self.rules, self.rounding = rules, as_columns(self.scales.rounding)
        self.growth = as_columns([constant(rule.growth, like) for rule in rules])

        group = kind
        if roles.place is None:  # A large image averages over its hard and its easy parts.
            group = "exact fit" if self.count > _FEW_PIXELS else "exact fit, few pixels"
        group = group if exact or kind != "squares" else "by a bound"
        if kind == "squares" and all(_is_polyhedral(terms[i].h) for i in roles.priors):
            group = "polyhedral"
        self.margins = MARGINS["two orders" if "second order" in names else group]
        apart = next((steps for size, steps in _TEST_SPACING.items() if self.count <= size), 1)
        self.widest = apart if group.startswith("exact fit") else 1

        self.spectra, D = None, terms[roles.priors[0]].A
        wiener = isinstance(A, Convolution) and isinstance(D, Gradient) and not y.is_complex()
        if isinstance(f, LeastSquares) and isinstance(A, Convolution) and wiener and exact:
            slopes = D.gram_spectrum(like)
            assert slopes is not None
            spectrum = spectrum_of(y, A.ndim) if f._spectrum is None else f._spectrum.detach()
            power = with_axes(A._power.detach(), like.ndim)
            energy = power_of(spectrum).sum_to_size(y.shape[0], *power.shape[1:])
            self.spectra = energy, power, slopes[0]
            self.pixels = math.prod(like.shape[-A.ndim :])

    def _wiener(self, rho: Tensor) -> Wiener:
        """The `Wiener` sums. Rows of ``rho`` are taken a few at a time, as each needs a spectrum's
        memory.
        """
        assert self.spectra is not None
        energy = self.spectra[0]
        pieces = rho.split(max(_AT_ONCE // energy.numel(), 1)) if rho.ndim > 1 else [rho]
        rows = []
        for piece in pieces:
            parts = wiener_filter(piece[(..., *[None] * (energy.ndim - 1))], *self.spectra)
            rows.append([part.sum(last_axes(energy.ndim - 1)) for part in parts])
        slope, misfit = rows[0] if len(rows) == 1 else map(torch.cat, zip(*rows, strict=True))
        return Wiener(rho, slope, misfit, self.pixels)

    def _follows(self, weights: Sequence[Tensor]) -> tuple[tuple[Tensor, float], ...]:
        """`Criterion.follows`. A term that is no prior takes the weight of the first that is."""
        own = dict(zip(self.roles.priors, weights, strict=True))
        return tuple((own.get(i, weights[0]), rule.power) for i, rule in enumerate(self.rules))

    def __call__(self, weights: Sequence[Tensor]) -> Advice:
        """The advice. If the weights have a further first axis, so have the penalties and the
        floor.
        """
        roles, wiener = self.roles, None
        given = tuple(zip(roles.priors, (w.detach() for w in weights), strict=True))
        rules = self.scales, self.rules, given
        if self.spectra is not None:
            wiener = self._wiener(first_penalty(self.scales.spread, *rules))
        penalties, floor = penalties_and_floor(self.scales.spread, *rules, wiener, self.count)
        evaluates = roles.place is None and self.spectra is None
        every = 4 if evaluates and not is_identity(roles.operator) else 2
        ill_conditioned = roles.place is not None or not is_identity(roles.operator)
        # A small blurred image hardly ever stops at the first two tests.
        small_blur = self.widest > 1 and self.count <= _FEW_PIXELS and self.spectra is not None
        first = 2 * self.widest if small_blur else 0
        stop = Criterion(
            floor,
            evaluates,
            self.rounding,
            self.margins,
            every,
            self.widest,
            first,
            ill_conditioned,
            self._follows(weights),
            self.training_tol,
        )
        method = "admm" if self.exact else "proximal-admm"
        ramp = RAMPS[roles.fit.kind]
        return Advice(as_columns(penalties), self.growth, ramp, method, stop=stop, divisible=True)

    def by_step(self, weights: Sequence[Sequence[Tensor]]) -> list[Advice]:
        """The advice for each step's weights. Its arithmetic is done once for all of them."""
        if len(weights) == 1:
            return [self(weights[0])]
        whole = self([torch.stack(prior).detach() for prior in zip(*weights, strict=True)])
        assert whole.penalties is not None
        stop = whole.stop
        assert stop is not None
        floors = stop.floor.expand(len(weights), -1)
        return [
            whole._replace(
                penalties=rho, stop=stop._replace(floor=floor, follows=self._follows(own))
            )
            for rho, floor, own in zip(
                whole.penalties.unbind(), floors.unbind(), weights, strict=True
            )
        ]
