"""An image from any linear measurement of it, under any prior."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._batch import along
from .._tree import changed
from ..functions import L1, Box, Function, GroupNorm, Huber, LeastSquares, Set, TVNorm, Zero
from ..functions._base import Scaled
from ..operators import Gradient, Identity, Operator
from ..operators._bound import is_circulant, probed
from ..operators._custom import vetted
from ..operators._layout import Layout, laid
from ..priors import Prior
from ..priors._base import Grid, Terms
from ._advice import Advice
from ._forms import Composite, Term
from ._image_advice import ImageAdvisor, back_projection, roles_of
from ._shapes import as_map
from ._structure import is_divisible, prior_weights
from ._subproblem import equations_of
from ._tv import TVModel, data_term
from ._units import FAINT, OWN_UNITS, Units, background, units_of


@dataclass(eq=False)
class Reconstruction(Composite):
    layout: Layout = field(kw_only=True)
    model: TVModel = field(kw_only=True)

    def answer(self, x: Tensor, multipliers: Callable[[], Any]) -> Tensor:
        x = self._units.restore(x)
        if self.model.bounds is None:
            return x
        image, rest = x.tensor_split([self.layout.planes[0]], 1)
        return torch.cat([Box(*self.model.limits).project(image), rest], 1)

    def present(self, x: Tensor) -> Tensor:
        return self.layout.image(x).contiguous()


def _in_good_units(
    y: Tensor, A: Operator, mask: Tensor | None, x: Tensor, fidelity: str
) -> tuple[Tensor, Units]:
    """``y`` without a large even background and at a good scale, and the units of the image."""
    level = y.real.new_zeros(len(y))
    if fidelity != "poisson" and not x.is_complex():
        level, y = background(y, A, x, None if mask is None else mask > 0, FAINT)
    scale = units_of(y.abs(), y.ndim - 1, shiftable=False).scale
    if scale is None and not level.any():
        return y, OWN_UNITS
    scale = torch.ones_like(level) if scale is None else scale
    return y / along(scale, y), Units(scale, level, 2 if fidelity == "l2" else 1)


def _own_terms(terms: Sequence[Term], layout: Layout, like: Tensor) -> Terms:
    """A user's terms, times ``lam``. A norm takes it into its weight, and so keeps its kernel."""
    operators = [laid(vetted(A, layout.image(like)), layout) for _, A in terms]
    ranks = [A._blank_image(like).ndim for A in operators]

    def scaled(h: Any, lam: Tensor, rank: int) -> Function:
        if type(h) in (L1, GroupNorm, Huber, TVNorm):
            shape = (-1,) + (1,) * (rank - (2 if type(h) is TVNorm else 1))
            return changed(h, weight=h.weight * lam.reshape(shape))
        return h if isinstance(h, Set) else Scaled(h, lam.flatten())

    def weighted(lam: Tensor) -> list[tuple[Function, Operator]]:
        if lam.numel() != len(lam):
            raise ValueError("lam is a map; expected one number per sample, for terms of your own")
        return [
            (scaled(h, lam, n), A) for (h, _), A, n in zip(terms, operators, ranks, strict=True)
        ]

    return weighted


def reconstruction_family(
    y: Tensor,
    A: Operator,
    mask: Tensor | None,
    prior: Prior | Sequence[Term],
    model: TVModel,
    batch_shape: tuple[int, ...],
    direct: bool,
) -> Callable[[Tensor], Composite]:
    """``lam ↦ fidelity(Ax, y) + lam·prior(x)``; the problems share all that is not ``lam``.

    `Grid.direct` explains the last argument.
    """
    y = y if mask is None else torch.where(mask > 0, y, 0.0)
    with torch.no_grad():
        like = A.adjoint(y)
    layout = _layout(like, y, prior, model)
    units = OWN_UNITS
    if isinstance(prior, Prior):  # Terms of the user's own may have a scale of their own.
        y, units = _in_good_units(y, A, mask, like, model.fidelity)
    x0 = layout.variable(back_projection(A, y))
    start = x0[:, : layout.planes[0]]
    if isinstance(prior, Prior):
        extent = None if model.boundary == "circular" else layout.planes[-model.ndim :]
        gradient, joint = Gradient(model.ndim, model.spacing), layout.joint or layout.is_complex
        unit = 1.0 if units.scale is None else units.scale
        plain_fit = mask is None and model.fidelity == "l2"
        grid = Grid(start, gradient, model.isotropic, joint, extent, unit, direct and plain_fit)
        prior_terms = prior._terms(grid)
    else:
        prior_terms = _own_terms(prior, layout, x0)

    others = []
    if model.bounds is not None:
        image_units = units._replace(
            offset=None if units.scale is None else along(units.offset, like)
        )
        others.append(Term(Box(*map(image_units.remove, model.limits)), laid(Identity(), layout)))
    if units.scale is not None:
        units = units._replace(offset=layout.symbol(along(units.offset, like)))
    samples = [Term(*pair) for pair in prior_terms(x0.new_ones((1,) * x0.ndim))]
    f, fit = _placed_fit(y, A, mask, model, layout, [A for _, A in [*samples, *others]], x0)
    terms = [*samples, *fit, *others]
    exact = equations_of(f, [A for _, A in terms], x0).structured is not None
    if not exact:
        terms = [Term(h, probed(A, x0, model.ndim)) for h, A in terms]
    roles = roles_of(f, terms, x0, model.ndim) if all(h.convex for h, _ in terms) else None
    advise = roles and ImageAdvisor(f, terms, x0, roles, exact, estimate=start)

    def problem(lam: Tensor) -> Composite:
        lam = as_map("lam", lam, like, per_sample=True)
        lam = units.of_weight(layout.spread(lam))
        if model.channels == "joint" and lam.shape[1] > 1:
            raise ValueError(
                'lam differs between channels; expected it not to, for channels="joint"'
            )
        own = [Term(h, term.A) for (h, _), term in zip(prior_terms(lam), terms, strict=False)]
        own += terms[len(own) :]
        if roles is None or advise is None:
            advice = Advice(method="admm" if exact else "proximal-admm", tol=1e-4)
        else:
            advice = advise(prior_weights(own, roles.priors, x0))._replace(
                tol=1e-3, implicit_tol=4e-6
            )
        built = Reconstruction(
            f, own, x0, batch_shape=batch_shape, layout=layout, model=model, _units=units
        )
        built._sets_met = len(others)
        built.advice = advice._replace(divisible=is_divisible(built))
        return built

    return problem


def _layout(like: Tensor, y: Tensor, prior: Any, model: TVModel) -> Layout:
    if like.ndim <= model.ndim or len(like) != len(y):
        raise ValueError(
            f"the operator's adjoint takes y of shape {tuple(y.shape)} to {tuple(like.shape)}; "
            f"expected a batch of {len(y)} with ndim={model.ndim} spatial axes"
        )
    if like.is_complex() and model.bounds is not None:
        raise ValueError(f"bounds is {model.bounds!r}; expected None, since the image is complex")
    if y.is_complex() and model.fidelity == "poisson":
        raise TypeError(f'y has dtype {y.dtype}; expected real counts, for fidelity="poisson"')
    parts = prior._parts(model.ndim) if isinstance(prior, Prior) else 1
    return Layout(
        tuple(like.shape[1:]), model.ndim, like.is_complex(), model.channels == "joint", parts
    )


def _placed_fit(
    y: Tensor,
    A: Operator,
    mask: Tensor | None,
    model: TVModel,
    layout: Layout,
    others: list[Operator],
    like: Tensor,
) -> tuple[Function, list[Term]]:
    """The fit as ``f``, where a step can minimise it exactly, and otherwise as a term."""
    if mask is None and model.fidelity == "l2":
        f = LeastSquares(y, laid(A, layout))
        if is_circulant(f.operator, like, model.ndim) or equations_of(f, others, like).structured:
            return f, []
    weight = y.real.new_ones((1,) * y.ndim) if mask is None else mask
    pairs = y.is_complex() and model.fidelity == "l2"
    if pairs:
        y, weight = torch.view_as_real(y.resolve_conj()), weight.unsqueeze(-1)
    return Zero(), [Term(data_term(model.fidelity, y, weight), laid(A, layout, pairs))]
