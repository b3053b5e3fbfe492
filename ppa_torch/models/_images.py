"""The one builder of image problems: ``fidelity(Ax, y) + lam·prior(x)``, perhaps within bounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._batch import mean_of
from .._tree import changed
from ..functions import (
    L1,
    Box,
    Function,
    GroupNorm,
    Huber,
    LeastSquares,
    Pointwise,
    Poisson,
    Radial,
    Scaled,
    Set,
    Shifted,
    TVNorm,
    WeightedSquares,
    Zero,
)
from ..operators import (
    Gradient,
    Identity,
    Layout,
    Operator,
    in_layout,
    is_circulant,
    probed,
    spectrum_of,
    vetted,
)
from ..priors import TV, Grid, Prior
from ..problems import Advice, Composite, Term, as_map, checked_terms, equations_of
from ..tuning import ImageTuner, is_divisible, prior_weights, roles_of, with_open_edges
from ._canvas import Canvas
from ._image_model import TVModel
from ._measurements import Measured, blurred, measured
from ._tv_gap import tv_gap


@dataclass(eq=False)
class ImageProblem(Composite):
    layout: Layout = field(kw_only=True)
    canvas: Canvas = field(kw_only=True)
    model: TVModel = field(kw_only=True)
    sample_shape: tuple[int, ...] = field(kw_only=True)
    """The shape in which one sample's answer is presented."""
    box: Box | None = field(kw_only=True)
    is_blur: bool = field(kw_only=True)
    """Whether it is TV under a blur or under none, for which a duality gap is known."""

    @property
    def _owns_its_data(self) -> bool:
        return self.is_blur

    def answer(self, x: Tensor, multipliers: Callable[[], Any]) -> Tensor:
        x = self._units.restore(x)
        if self.box is None:
            return x
        image, rest = x.tensor_split([self.layout.planes[0]], 1)
        return torch.cat([Box(*self.model.limits).project(image), rest], 1)

    def gap(self, x: Tensor, multipliers: tuple[Tensor, ...]) -> Tensor | None:
        h, D = self.terms[0]
        if not (self.is_blur and isinstance(self.f, LeastSquares)):
            return None
        assert isinstance(h, TVNorm)
        assert isinstance(D, Gradient)
        gap = tv_gap(self.f, h, D, self.box, self._units.remove(x), multipliers[0])
        return None if gap is None else self._units.restore_cost(gap.to(x.dtype).to(x.device))

    def present(self, x: Tensor) -> Tensor:
        return self.canvas.crop(self.layout.image(x)).reshape(x.shape[0], *self.sample_shape)


def image_problems(
    y: Tensor,
    operator: Operator | Tensor | None,
    lams: Sequence[Tensor],
    model: TVModel,
    *,
    prior: Prior | Sequence[Term] = TV(),  # noqa: B008
    mask: Tensor | None = None,
    batch_shape: tuple[int, ...] | None = None,
    sample_shape: tuple[int, ...] | None = None,
    fixed_steps: bool = False,
    joint_solve: bool = False,
) -> list[ImageProblem]:
    """A problem for each of ``lams``. They share all else.

    Args:
        operator: An operator, or for TV a kernel with as many axes as ``y``, or no blur.
        fixed_steps: A blur's step sizes then do not follow the size of the mask, since stored
            layers rely on them.
        joint_solve: As in `Grid`.
    """
    if isinstance(operator, Operator):
        parts, rescale = (
            (prior.parts(model.ndim), prior._any_unit) if isinstance(prior, Prior) else (1, False)
        )
        data = measured(y, operator, mask, model, parts, rescale)
    else:
        data = blurred(y, operator, mask, model)
    is_blur, x0, layout, units = (
        not isinstance(operator, Operator),
        data.x0,
        data.layout,
        data.units,
    )
    if lams[0].ndim > data.image.ndim and (model.isotropic or not isinstance(prior, TV)):
        raise ValueError(
            f"lam has shape {tuple(lams[0].shape)}; expected a map that broadcasts against the "
            f"image, {tuple(data.image.shape)}, or TV with isotropic=False for one per axis"
        )
    lams = [_lam_in_layout(lam, data, model) for lam in lams]
    start = x0[:, : layout.planes[0]]
    if isinstance(prior, Prior):
        gradient, joint = Gradient(model.ndim, model.spacing), layout.joint or layout.is_complex
        unit = 1.0 if units.scale is None else units.scale
        joint_solve = joint_solve and data.mask is None and model.fidelity == "l2"
        grid = Grid(start, gradient, model.isotropic, joint, data.canvas.extent, unit, joint_solve)
        terms_at: Any = partial(prior.terms, grid)
    else:
        terms_at = _own_terms(prior, layout, x0)
    priors = [checked_terms(terms_at(data.canvas.embed(lam))) for lam in lams]
    operators = [vetted(A, x0) if isinstance(prior, Prior) else A for _, A in priors[0]]

    box = None if model.bounds is None else Box(*map(units.remove, model.limits))
    sets = [*([Term(box, in_layout(Identity(), layout))] if box else []), *data.constraints]
    f, fit = _placed_fit(data, model, [*operators, *[A for _, A in sets]])
    if is_blur and operator is not None and isinstance(f, LeastSquares):
        f._spectrum = spectrum_of(data.y, model.ndim)
    terms = [*map(Term, [h for h, _ in priors[0]], operators), *fit, *sets]
    exact = is_blur or equations_of(f, [A for _, A in terms], x0).structured is not None
    if not exact:
        terms = [Term(h, probed(A, x0, model.ndim)) for h, A in terms]

    roles = roles_of(f, terms, x0, model.ndim) if all(h.convex for h, _ in terms) else None
    if roles is None:
        hints = [Advice(method="admm" if exact else "proximal-admm", tol=1e-4)] * len(lams)
    else:
        weighed = not (is_blur and fixed_steps)
        tuner = ImageTuner(f, terms, x0, roles, exact, weighed, start, data.norm)
        weights = [prior_weights(each, roles.priors, x0) for each in priors]
        if data.canvas.shape != data.canvas.image:  # The margin of a lam map must not count.
            weights = [[mean_of(lam)] for lam in lams]
        hints = tuner.by_step(weights)
        only_edges = (model.boundary, model.fidelity) == ("open", "l2") and mask is None
        if isinstance(operator, Tensor) and only_edges and not sets:
            hints = [with_open_edges(each, y.shape[2:], operator.shape[2:]) for each in hints]
        hints = [each._replace(tol=1e-3, implicit_tol=4e-6) for each in hints]

    units = units if units.scale is None else units._replace(offset=layout.symbol(units.offset))
    problems = []
    for own, advice in zip(priors, hints, strict=True):
        problem = ImageProblem(
            f,
            [
                *(Term(h, term.A) for (h, _), term in zip(own, terms, strict=False)),
                *terms[len(own) :],
            ],
            x0,
            batch_shape=batch_shape,
            layout=layout,
            canvas=data.canvas,
            model=model,
            sample_shape=sample_shape or tuple(data.image.shape[1:]),
            box=box,
            is_blur=is_blur,
            _units=units,
            _sets_met=len(sets),
        )
        problem.advice = advice._replace(divisible=is_blur or is_divisible(problem))
        problems.append(problem)
    return problems


def _lam_in_layout(lam: Tensor, data: Measured, model: TVModel) -> Tensor:
    """A copy of ``lam`` for the image's planes in the solver's variable, in its units."""
    if lam.ndim == data.image.ndim + 1:
        if lam.shape[1] != model.ndim:
            raise ValueError(f"lam has {lam.shape[1]} directions; expected ndim={model.ndim}")
        return torch.stack([_lam_in_layout(each, data, model) for each in lam.unbind(1)], 1)
    lam = as_map("lam", lam, data.image, per_sample=True)
    if model.channels == "joint" and lam.shape[1 : -model.ndim].numel() > 1:
        raise ValueError(f'lam has {lam.shape[1]} channels; expected 1, since channels="joint"')
    lam = data.layout.spread(lam)
    return lam.clone() if (scaled := data.units.of_weight(lam)) is lam else scaled


def _own_terms(terms: Sequence[Term], layout: Layout, like: Tensor) -> Callable[[Tensor], Any]:
    """A user's terms, times ``lam``. A norm takes it into its weight, and so keeps its kernel."""
    operators = [in_layout(vetted(A, layout.image(like)), layout) for _, A in terms]
    ranks = [A._blank_image(like).ndim for A in operators]

    def scaled(h: Any, lam: Tensor, rank: int) -> Function:
        if type(h) in (L1, GroupNorm, Huber, TVNorm) or isinstance(h, (Pointwise, Radial)):
            shape = (-1,) + (1,) * (rank - (2 if type(h) is TVNorm else 1))
            return changed(h, weight=h.weight * lam.reshape(shape))
        return h if isinstance(h, Set) else Scaled(h, lam.flatten())

    def weighted(lam: Tensor) -> list[tuple[Function, Operator]]:
        if lam.numel() != lam.shape[0]:
            raise ValueError("lam is a map; expected one number per sample, for terms of your own")
        return [
            (scaled(h, lam, n), A) for (h, _), A, n in zip(terms, operators, ranks, strict=True)
        ]

    return weighted


def _placed_fit(
    data: Measured, model: TVModel, others: list[Operator]
) -> tuple[Function, list[Term]]:
    """The fit as ``f``, where a step can minimise it exactly, and otherwise as a term."""
    y, like = data.y, data.x0
    if data.mask is None and model.fidelity == "l2":
        f = LeastSquares(y, in_layout(data.A, data.layout))
        if is_circulant(f.operator, like, model.ndim) or equations_of(f, others, like).structured:
            return f, []
    weight = y.real.new_ones((1,) * y.ndim) if data.mask is None else data.mask
    pairs = y.is_complex() and model.fidelity == "l2"
    if pairs:
        y, weight = torch.view_as_real(y.resolve_conj()), weight.unsqueeze(-1)
    if model.fidelity == "l2":
        fit: Function = WeightedSquares(y, weight)
    else:
        fit = Shifted(L1(weight), y) if model.fidelity == "l1" else Poisson(y, weight)
    return Zero(), [Term(fit, in_layout(data.A, data.layout, pairs))]
