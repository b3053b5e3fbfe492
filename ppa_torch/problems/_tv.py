"""Total-variation restoration, composed from a data term, TV and constraints."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._batch import mean_of
from ..functions import (
    L1,
    Box,
    Function,
    LeastSquares,
    Poisson,
    Set,
    Shifted,
    TVNorm,
    WeightedSquares,
    Zero,
)
from ..operators import Gradient, Identity
from ..operators._fourier import spectrum_of
from ._advice import Advice
from ._blur import Blur, blur_of
from ._canvas import Canvas, Mirrored, make_canvas
from ._forms import Composite, Term
from ._image_advice import ImageAdvisor, centre, roles_of
from ._tv_gap import tv_gap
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

    _owns_its_data = True

    def answer(self, x: Tensor, multipliers: Callable[[], Any]) -> Tensor:
        x = self._units.restore(x)
        return x if self.box is None else Box(*self.model.limits).project(x)

    def gap(self, x: Tensor, multipliers: tuple[Tensor, ...]) -> Tensor | None:
        h, D = self.terms[0]
        if not isinstance(self.f, LeastSquares):
            return None
        assert isinstance(h, TVNorm)
        assert isinstance(D, Gradient)
        gap = tv_gap(self.f, h, D, self.box, self._units.remove(x), multipliers[0])
        return None if gap is None else self._units.restore_cost(gap.to(x.dtype).to(x.device))

    def present(self, x: Tensor) -> Tensor:
        return self.canvas.crop(x).reshape(x.shape[0], *self.sample_shape)


def mean_filled(y: Tensor, mask: Tensor | None) -> Tensor:
    """``y`` with each unobserved pixel replaced by its channel's mean."""
    if mask is None:
        return y
    seen = (mask.detach() > 0).expand_as(y)
    return torch.where(seen, y, centre(y, seen, y.ndim - 2)[0])


def data_term(fidelity: str, y: Tensor, weight: Tensor) -> Function:
    if fidelity == "l2":
        return WeightedSquares(y, weight)
    return Shifted(L1(weight), y) if fidelity == "l1" else Poisson(y, weight)


def _in_good_units(y: Tensor, blur: Blur | None, model: TVModel) -> tuple[Tensor, Units]:
    """``y`` in good units, and the units of ``x``. Counts have a true zero, so they keep it."""
    shiftable = model.fidelity != "poisson" and (blur is None or blur.passes_offset)
    units = units_of(y, model.ndim, shiftable)
    if units.scale is None:
        return y.clone(), units
    offset = units.offset if blur is None else units.offset / blur.offset_gain
    return units.remove(y), Units(units.scale, offset, 2 if model.fidelity == "l2" else 1)


def tv_family(
    y: Tensor,
    kernel: Tensor | None,
    mask: Tensor | None,
    model: TVModel,
    batch_shape: tuple[int, ...],
    sample_shape: tuple[int, ...],
    fixed_steps: bool,
) -> Callable[[Sequence[Tensor]], list[TVProblem]]:
    """``fidelity(kernel ∗ x, y) + lam·TV(x)`` for each ``lam``; the problems share all else.

    ``y`` has shape ``(N, C, *space)``, and the other tensors have as many axes. The two
    shapes are those in which the answer is presented. The step sizes of a layer with
    ``fixed_steps`` do not follow the size of the mask, since stored layers rely on them.
    """
    reach = (1,) * model.ndim if kernel is None else tuple(kernel.shape[-model.ndim :])
    canvas = make_canvas(y.shape[-model.ndim :], reach, model.boundary)
    enlarged = canvas.shape != canvas.image
    blur = None if kernel is None else blur_of(kernel, canvas.shape)
    y, units = _in_good_units(mean_filled(y, mask), blur, model)
    if enlarged:
        mask = canvas.observed(y) * (1 if mask is None else canvas.embed(mask))
        y = canvas.embed(y)
    elif mask is not None:
        mask = mask.clone()
    A, norm = (Identity(), None) if blur is None else (blur.operator, blur.norm)
    gradient = Gradient(model.ndim, model.spacing)

    def terms(lam: Tensor | float) -> list[Term]:
        joint = model.channels == "joint"
        h = TVNorm(lam, isotropic=model.isotropic, joint=joint, extent=canvas.extent)
        return [Term(h, gradient), *others]

    f: Function = LeastSquares(y, A)
    others: list[Term] = []
    if mask is not None or model.fidelity != "l2":
        f, weight = Zero(), y.new_ones((1,) * y.ndim) if mask is None else mask
        others.append(Term(data_term(model.fidelity, y, weight), A))
    elif kernel is not None and isinstance(f, LeastSquares):
        f._spectrum = spectrum_of(y, model.ndim)
    box = None if model.bounds is None else Box(*map(units.remove, model.limits))
    if box is not None:
        others.append(Term(box))
    if model.boundary == "reflect" and enlarged:
        others.append(Term(Mirrored(canvas, reach)))
    roles = roles_of(f, unweighted := terms(1.0), y)
    assert roles is not None
    advise = ImageAdvisor(f, unweighted, y, roles, weighed=not fixed_steps, norm=norm)
    x0 = y if blur is None else y / blur.gain

    def problem(lam: Tensor, advice: Advice) -> TVProblem:
        return TVProblem(
            f,
            terms(canvas.embed(lam)),
            x0,
            advice=advice._replace(tol=1e-3, implicit_tol=4e-6),
            batch_shape=batch_shape,
            canvas=canvas,
            model=model,
            sample_shape=sample_shape,
            box=box,
            _units=units,
            _sets_met=sum(isinstance(h, Set) for h, _ in others),
        )

    def problems(lams: Sequence[Tensor]) -> list[TVProblem]:
        pairs = zip(lams, map(units.of_weight, lams), strict=True)
        lams = [lam.clone() if scaled is lam else scaled for lam, scaled in pairs]
        return list(map(problem, lams, advise.by_step([[mean_of(lam)] for lam in lams])))

    return problems
