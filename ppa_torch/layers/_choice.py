"""The choice of a layer's ``lam`` from the data alone."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._batch import along, seeded_noise, total
from ..operators import Fit, Operator
from ..solver import full_precision
from ._cross_validation import cross_validated
from ._lasso import Lasso
from ._learned import checked_noise
from ._weighted import WeightedLayer

_TRIALS = 4
_START = 0.9
"""The first weight, over the noise that the adjoint passes to a pixel. The best is 0.2 to 3."""
_STRIDE = 0.7
"""The distance between two trials, in ``log(lam)``."""
_NUDGE = 0.3
"""The size of the probe, over the noise. A finite step smooths the count of degrees of freedom."""


class _Trial(NamedTuple):
    log_lam: float
    risk: float


@torch.no_grad()
def estimate_lam(
    layer: WeightedLayer, y: Tensor, noise_std: float | Tensor | None = None, **call: Any
) -> Tensor:
    """The regularisation weight for each sample of ``y``, in eight solves.

    It minimises Stein's unbiased estimate of the error in ``Ax`` (SURE), or without ``noise_std``
    the generalised cross-validation score (GCV). Both need the solution's derivative in ``y``,
    which is taken along one random direction (Ramani, Blu and Unser 2008).

    For a `Lasso` it minimises the error of five-fold cross-validation over the dictionary's rows
    instead, along a path of weights, and needs no ``noise_std``.

    Args:
        layer: A `Reconstruct`, `TVDeblur`, `TVDenoise`, `ConvLasso` or `Lasso`. Its own ``lam``
            is neither read nor changed.
        y: The measurements, with white noise.
        noise_std: The noise in ``y``, or in each of its real and imaginary parts: a number or
            ``(N,)``. It is that where a ``mask`` is 1, or for counts where ``y`` is 1.
        **call: Further arguments of the layer's call, such as ``operator`` or ``mask``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> y = torch.eye(4).kron(torch.ones(8, 8)) + 0.1 * torch.randn(32, 32)
        >>> layer = ppa.TVDenoise()
        >>> layer(y, lam=ppa.estimate_lam(layer, y)).shape
        torch.Size([32, 32])
    """
    if not isinstance(layer, WeightedLayer):
        raise TypeError(f"layer is a {type(layer).__name__}; expected a layer that has a lam")
    if "lam" in call:
        raise TypeError("lam was given; expected none, since it is what is estimated")
    _checks.floating("y", y, or_complex=True)
    if isinstance(layer, Lasso):
        return cross_validated(layer, y, **call)
    with full_precision(y):
        A, fit = layer._fit(y, **call)
        if fit.fidelity == "l1":
            raise ValueError('fidelity is "l1", whose outliers have no variance; expected another')
        if not len(fit.y):
            return y.real.new_empty(0)
        noise = None if noise_std is None else checked_noise(noise_std, fit.y)
        lam = _searched(lambda data, lam: layer.solve(data, lam=lam, **call).x, A, fit, noise)
    return lam if y.ndim == fit.y.ndim else lam[0]


def _parts(v: Tensor) -> Tensor:
    """``v`` in double precision, with a last axis for its real and any imaginary parts."""
    v = v.cpu().resolve_conj()
    return (torch.view_as_real(v) if v.is_complex() else v.unsqueeze(-1)).double()


def _searched(solve: Any, A: Operator, fit: Fit, given: Tensor | None) -> Tensor:
    def as_data(v: Tensor) -> Tensor:
        return (torch.view_as_complex(v) if fit.y.is_complex() else v[..., 0]).to(fit.y)

    seen = _parts(A(seeded_noise(A.adjoint(torch.zeros_like(fit.y))))) != 0
    weights = (seen if fit.mask is None else seen * _parts(fit.mask)).double()
    seen, counts = weights > 0, fit.fidelity == "poisson"
    y = _parts(fit.y).where(seen, 0.0)
    _checks.finite("y", y)
    if not seen.flatten(1).any(1).all():
        raise ValueError("the operator and the mask leave a sample with no measurement")
    variances = (y.clamp_min(0) if counts else 1.0) / weights.where(seen, math.inf)
    signs = seeded_noise(y).sign()
    probe, size = signs * variances.sqrt(), total(weights * variances).clamp_min(1e-300)
    passed = _parts(A.adjoint(as_data(signs * weights.sqrt()))).square().flatten(1).mean(1).sqrt()
    if counts:  # The fit's gradient is the residual over the mean count.
        passed = passed * (total(y) / total(y * y)).sqrt().nan_to_num(1.0)
    rough, least = torch.tensor([*map(_rough_noise, y, variances, seen)], device="cpu").unbind(1)
    noise = (rough if given is None else given.cpu()).maximum(least).double()

    log_lam, trials = (_START * noise * passed).log(), [list[_Trial]() for _ in y]
    for index in range(_TRIALS):
        lam, step = log_lam.exp().to(fit.y.real), _NUDGE * noise
        nudged = fit.y + as_data(along(step, y) * probe)
        fitted = _parts(A(solve(fit.y, lam)))
        moved = _parts(A(solve(nudged.clamp_min(0) if counts else nudged, lam))) - fitted
        misfit = total(weights * (fitted - y) ** 2)
        spare = (size - total(weights * probe * moved) / step).maximum(size / 1000)
        if given is None:
            risk, noise = misfit / spare**2, (misfit / spare).sqrt().clamp(least, noise)
        else:
            risk = misfit / noise**2 + 2 * (size - spare)
        for own, *trial in zip(trials, log_lam.tolist(), risk.tolist(), strict=True):
            own.append(_Trial(*trial))
        if index == 0:
            log_lam = (log_lam - _STRIDE).minimum((_START * noise * passed).log())
        else:
            log_lam = y.new_tensor([_next(sorted(own), index == _TRIALS - 1) for own in trials])
    return log_lam.exp().to(fit.y.real)


def _rough_noise(y: Tensor, variances: Tensor, seen: Tensor) -> tuple[float, float]:
    """One sample's noise from its fourth differences, to which detail adds; and a floor for it."""
    values, unit = y.movedim(-1, 0)[seen.movedim(-1, 0)], variances[seen].mean().sqrt()
    slopes = values[: 2**22].diff(n=4).abs() / 70**0.5
    if not (len(slopes) and slopes.any() and unit > 0):
        return (float(values.abs().max() / unit) if unit > 0 else 0.0) / 1000 or 1e-10, 1e-30
    spread = float(slopes.square().mean().sqrt() / unit)
    quartile = float(slopes.quantile(0.25) / unit) / 0.3186  # That of a normal's modulus.
    return quartile or spread, spread / 1000


def _next(trials: list[_Trial], last: bool) -> float:
    """Where to try next, or in the end the vertex of the parabola through the best trials."""
    places, risks = np.array(trials).T
    best = int(risks.argmin())
    inside = 0 < best < len(trials) - 1
    if not (last or inside):
        return places[best] + (_STRIDE if best else -_STRIDE)
    near = slice(first := min(max(best - 1, 0), len(trials) - 3), first + 3)
    curvature, slope, _ = np.polyfit(places[near] - places[best], risks[near], 2)
    if not last:
        return (places[best] + places[best + (1 if slope < 0 else -1)]) / 2
    vertex = -slope / (2 * curvature) if curvature > 0 else math.copysign(math.inf, best - 0.5)
    if not inside and risks[best - 1 if best else 1] > 1.2 * risks[best] > 0 and abs(vertex) > 0.5:
        _checks.warn(
            f"the estimated error still falls steeply at lam={math.exp(places[best]):.3g}, the "
            f"{'largest' if best else 'smallest'} that was tried; check noise_std, and that the "
            "noise is white",
            _checks.InputWarning,
        )
    return np.clip(places[best] + vertex, places[0] - _STRIDE / 2, places[-1] + _STRIDE / 2)
