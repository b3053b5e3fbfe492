"""Total-variation restoration, composed from a data term, TV and constraints."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .. import _checks
from .._batch import along
from .._modes import differentiated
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
from ..operators._fourier import last_axes, spectrum_of
from ._canvas import Canvas, Mirrored, make_canvas
from ._forms import Composite, Term
from ._tv_gap import tv_gap
from ._tv_tuning import TVTuner, filled, measure
from ._units import Units, units_of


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
class TVProblem(Composite):
    canvas: Canvas = field(kw_only=True)
    model: TVModel = field(kw_only=True)
    sample_shape: tuple[int, ...] = field(kw_only=True)
    box: Box | None = field(kw_only=True)
    _sliceable = True
    _check_every = 2

    def _tolerance(self, implicit: bool) -> float:
        """The residual is an estimate, fitted to the plain model, and noisier on few pixels."""
        plain = isinstance(self.f, LeastSquares) and self.model.isotropic
        few = min(max(math.prod(self.canvas.image) / 48**2, 0.01), 1.0) ** 0.25
        return 1e-6 if implicit else 1e-3 if plain and len(self.terms) == 1 else few * 5e-4

    def _refine(self, x: Tensor, p: tuple[Tensor, ...]) -> Tensor:
        return x if self.box is None else self.box.project(x)

    def _gap(self, x: Tensor, p: tuple[Tensor, ...]) -> Tensor | None:
        h, D = self.terms[0]
        if not isinstance(self.f, LeastSquares):
            return None
        assert isinstance(h, TVNorm)
        assert isinstance(D, Gradient)
        gap = tv_gap(self.f, h, D, self.box, x, p[0])
        return gap if gap is None or self._units is None else self._units.restore_cost(gap)

    def _present(self, x: Tensor) -> Tensor:
        x = self._restored(self.canvas.crop(x))
        if self._units is not None and self.box is not None:  # Restoring may round past a bound.
            x = x.clamp(*self.model.limits)
        return self._unbatch(x.reshape(len(x), *self.sample_shape))


def _data_term(fidelity: str, y: Tensor, weight: Tensor) -> Function:
    if fidelity == "l2":
        return WeightedSquares(y, weight)
    return Shifted(L1(weight), y) if fidelity == "l1" else Poisson(y, weight)


def _in_good_units(
    y: Tensor, kernel: Tensor | None, gain: Tensor | None, model: TVModel
) -> tuple[Tensor, Units | None]:
    """``y`` in good units, and the units of ``x``. Counts have a true zero, so they keep it."""
    shiftable: Tensor | bool = model.fidelity != "poisson"
    if kernel is not None and gain is not None:
        passes_mean = gain.abs() > 0.1 * kernel.abs().sum(last_axes(model.ndim), keepdim=True)
        moves_box = model.bounds is not None and differentiated(gain)  # A box has no derivative.
        shiftable, gain = passes_mean & (shiftable and not moves_box), gain.where(passes_mean, 1.0)
    units = units_of(y, model.ndim, shiftable)
    if units is None:
        return y, None
    offset = units.offset if gain is None else units.offset / gain
    return units.remove(y), Units(units.scale, offset, 2 if model.fidelity == "l2" else 1)


def tv_family(
    y: Tensor,
    kernel: Tensor | None,
    mask: Tensor | None,
    model: TVModel,
    batch_shape: tuple[int, ...],
    sample_shape: tuple[int, ...],
) -> Callable[[Tensor], TVProblem]:
    """``lam ↦ fidelity(kernel ∗ x, y) + lam·TV(x)``; the problems share all that is not ``lam``.

    ``y`` has shape ``(N, C, *space)``, and the other tensors have as many axes. The last two
    arguments are the shapes in which the answer is presented.
    """
    reach = (1,) * model.ndim if kernel is None else tuple(kernel.shape[-model.ndim :])
    canvas = make_canvas(y.shape[-model.ndim :], reach, model.boundary)
    enlarged = canvas.shape != canvas.image
    gain = None if kernel is None else kernel.sum(last_axes(model.ndim), keepdim=True)
    y, units = _in_good_units(filled(y, mask), kernel, gain, model)
    statistics = measure(y, mask)
    if enlarged:
        mask = canvas.observed(y) * (1 if mask is None else canvas.embed(mask))
        y = canvas.embed(y)
    blur: Operator = Identity() if kernel is None else Convolution(kernel, canvas.shape)
    gradient = Gradient(model.ndim, model.spacing)

    f: Function = LeastSquares(y, blur)
    spectrum = None
    others: list[Term] = []
    rules = ["tv beside l1" if model.fidelity == "l1" else "tv on a canvas" if enlarged else "tv"]
    if mask is not None or model.fidelity != "l2":
        f, weight = Zero(), y.new_ones((1,) * y.ndim) if mask is None else mask
        others.append(Term(_data_term(model.fidelity, y, weight), blur))
        rules.append(
            "l2 without blur" if model.fidelity == "l2" and kernel is None else model.fidelity
        )
    elif kernel is not None and isinstance(f, LeastSquares):
        spectrum = f._spectrum = spectrum_of(y, model.ndim)
    else:
        rules = ["tv without blur"]
    box = None
    if model.bounds is not None:
        box = Box(*(model.limits if units is None else map(units.remove, model.limits)))
        others.append(Term(box))
    if model.boundary == "reflect" and enlarged:
        others.append(Term(Mirrored(canvas, reach)))
    rules += ["constraint"] * (1 + len(others) - len(rules))
    tune = TVTuner(y, spectrum, statistics, blur, gradient, model.fidelity, rules)
    x0 = y
    if gain is not None:  # Undo the kernel's gain, unless it passes almost no mean.
        peak = along(tune.gain, y)
        x0 = y / torch.where(gain.abs() > 0.1 * peak, gain, peak)

    def problem(lam: Tensor) -> TVProblem:
        if units is not None and units.degree == 2:
            lam = lam / along(units.scale, lam)
        joint = model.channels == "joint"
        h = TVNorm(canvas.embed(lam), isotropic=model.isotropic, joint=joint, extent=canvas.extent)
        return TVProblem(
            f,
            [Term(h, gradient), *others],
            x0,
            canvas=canvas,
            model=model,
            sample_shape=sample_shape,
            box=box,
            _units=units,
            _batch_shape=batch_shape,
            _tuning=tune(lam),
        )

    return problem
