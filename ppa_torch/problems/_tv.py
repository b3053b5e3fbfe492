"""Total-variation restoration, composed from a data term, TV and constraints."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .. import _checks
from .._batch import along, snap, squared_norm, tiny, total
from ..functions import (
    L1,
    Box,
    Function,
    LeastSquares,
    Poisson,
    Shifted,
    TVNorm,
    WeightedSquares,
    Zero,
)
from ..operators import Convolution, Gradient, Identity, Operator
from ..operators._fourier import last_axes
from ._canvas import Canvas, Mirrored, make_canvas
from ._forms import Composite, Term, Tuning
from ._tv_gap import tv_gap


@dataclass(frozen=True)
class TVModel:
    """The options of a TV problem; `TVDeblur` describes them."""

    boundary: str = "circular"
    fidelity: str = "l2"
    isotropic: bool = True
    channels: str = "separate"
    bounds: tuple[float | None, float | None] | None = None
    ndim: int = 2
    spacing: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        _checks.one_of("boundary", self.boundary, ("circular", "reflect", "open"))
        _checks.one_of("fidelity", self.fidelity, ("l2", "l1", "poisson"))
        _checks.one_of("isotropic", self.isotropic, (True, False))
        _checks.one_of("channels", self.channels, ("separate", "joint"))
        _checks.one_of("ndim", self.ndim, (1, 2, 3))
        if self.spacing is not None:
            if not isinstance(self.spacing, tuple) or len(self.spacing) != self.ndim:
                raise ValueError(f"spacing is {self.spacing!r}; expected {self.ndim} numbers")
            _checks.setting("spacing", self.spacing)
        if self.bounds is not None:
            pair = isinstance(self.bounds, tuple) and len(self.bounds) == 2
            if not (pair and self.limits[0] <= self.limits[1]):
                raise ValueError(f"bounds is {self.bounds!r}; expected (low, high), low <= high")

    @property
    def limits(self) -> tuple[float, float]:
        low, high = self.bounds or (None, None)
        return -math.inf if low is None else float(low), math.inf if high is None else float(high)


@dataclass(eq=False)
class _TV(Composite):
    canvas: Canvas = field(kw_only=True)
    model: TVModel = field(kw_only=True)
    sample_shape: tuple[int, ...] = field(kw_only=True)
    _sliceable = True

    def _tolerance(self, method: str, implicit: bool) -> float:
        return 1e-4 if implicit else 1e-2

    def _refine(self, x: Tensor, p: tuple[Tensor, ...]) -> Tensor:
        return x if self.model.bounds is None else x.clamp(*self.model.limits)

    def _gap(self, x: Tensor, p: tuple[Tensor, ...]) -> Tensor | None:
        h, D = self.terms[0]
        if not isinstance(self.f, LeastSquares):
            return None
        assert isinstance(h, TVNorm)
        assert isinstance(D, Gradient)
        limits = None if self.model.bounds is None else self.model.limits
        return tv_gap(self.f, h, D, limits, x, p[0])

    def _present(self, x: Tensor) -> Tensor:
        return self._unbatch(self.canvas.crop(x).reshape(len(x), *self.sample_shape))


def _data_term(fidelity: str, y: Tensor, weight: Tensor) -> Function:
    if fidelity == "l2":
        return WeightedSquares(y, weight)
    return Shifted(L1(weight), y) if fidelity == "l1" else Poisson(y, weight)


def tv_family(
    y: Tensor,
    kernel: Tensor | None,
    mask: Tensor | None,
    model: TVModel,
    batch_shape: tuple[int, ...],
    sample_shape: tuple[int, ...],
) -> Callable[[Tensor], Composite]:
    """``lam ↦ fidelity(kernel ∗ x, y) + lam·TV(x)``; the problems share all that is not ``lam``.

    ``y`` has shape ``(N, C, *space)``, and the other tensors have as many axes. The last two
    arguments are the shapes in which the answer is presented.
    """
    space = last_axes(model.ndim)
    reach = (1,) * model.ndim if kernel is None else tuple(kernel.shape[-model.ndim :])
    canvas = make_canvas(y.shape[-model.ndim :], reach, model.boundary)
    mean, spread, y = _statistics(y, mask, space)
    level = (squared_norm(y.detach()) / y[0].numel()).sqrt()
    if canvas.shape != canvas.image:
        mask = canvas.observed(y) * (1 if mask is None else canvas.embed(mask))
        y = canvas.embed(y)

    blur: Operator = Identity() if kernel is None else Convolution(kernel, canvas.shape)
    gain = blur.norm(y)
    gradient = Gradient(model.ndim, model.spacing)
    steepness = math.sqrt(sum(scale**2 for scale in gradient.scales) / 2)
    # The curvature of the data term, per unit of the blurred image.
    curvature = {"l2": torch.ones_like(mean), "l1": 1 / spread, "poisson": 1 / mean}[model.fidelity]

    f: Function = LeastSquares(y, blur)
    others: list[tuple[str, Term]] = []
    if mask is not None or model.fidelity != "l2":
        weight = y.new_ones((1,) * y.ndim) if mask is None else mask
        f = Zero()
        others.append(("data", Term(_data_term(model.fidelity, y, weight), blur)))
    if model.bounds is not None:
        others.append(("box", Term(Box(*model.limits))))
    if model.boundary == "reflect" and canvas.shape != canvas.image:
        others.append(("mirror", Term(Mirrored(canvas, reach))))
    x0 = y if kernel is None else y / along(gain, y)

    def problem(lam: Tensor) -> Composite:
        strength = lam.detach().flatten(1).mean(1) * steepness / (gain * spread * curvature)
        strength = strength.clamp(1e-6, 1e3)
        relative = {name: RULES[name](strength, model) for name in ["tv", *(n for n, _ in others)]}
        units = {"tv": (gain / steepness) ** 2, "data": 1.0, "box": gain**2, "mirror": gain**2}
        penalties = [curvature * units[name] * value[0] for name, value in relative.items()]
        growth = [torch.full_like(gain[:1], value[1]) for value in relative.values()]
        noise = (8 * torch.finfo(y.dtype).eps * level) ** 2 * y[0].numel() * curvature
        h = TVNorm(
            canvas.embed(lam),
            isotropic=model.isotropic,
            joint=model.channels == "joint",
            extent=canvas.extent,
        )
        return _TV(
            f,
            [Term(h, gradient), *(term for _, term in others)],
            x0,
            canvas=canvas,
            model=model,
            sample_shape=sample_shape,
            _batch_shape=batch_shape,
            _tuning=Tuning(
                snap(torch.stack(penalties, 1)),
                torch.stack(growth, 1),
                RULES["ramp"],
                torch.stack([noise / (curvature * units[name]) for name in relative], 1),
            ),
        )

    return problem


RULES = {
    "tv": lambda s, m: (0.7 * s, 0.25),
    "data": lambda s, m: (s**0.5, 0.0),
    "box": lambda s, m: (0.2 * s, 0.25),
    "mirror": lambda s, m: (0.2 * s, 0.25),
    "ramp": 40.0,
}


def _statistics(y: Tensor, mask: Tensor | None, space: tuple[int, ...]) -> tuple[Tensor, ...]:
    """The mean size and the spread of the observed pixels, and ``y`` with the others filled in."""
    values = y.detach()
    if mask is None:
        centre = values.mean(space, keepdim=True)
        variance = squared_norm(values - centre) / y[0].numel()
    else:
        seen = (mask.detach() > 0).expand_as(y)
        counts = seen.sum(space, keepdim=True).clamp_min(1)
        centre = torch.where(seen, y, 0.0).sum(space, keepdim=True) / counts
        y, centre = torch.where(seen, y, centre), centre.detach()
        variance = squared_norm(y.detach() - centre) / total(counts)
    mean = centre.abs().flatten(1).mean(1).clamp_min(tiny(y) ** 0.5)
    return mean, variance.sqrt().maximum(1e-6 * mean), y
