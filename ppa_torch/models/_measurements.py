"""Brings an image's measurements into the solver's form, with good units and a start."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._batch import along, constant
from .._formulas import formula
from ..operators import Convolution, Identity, Layout, Operator, last_axes
from ..problems import FAINT, OWN_UNITS, Term, Units, background, units_of
from ..tuning import back_projection, centre
from ._canvas import Canvas, Mirrored, make_canvas
from ._image_model import TVModel


class Measured(NamedTuple):
    y: Tensor
    A: Operator
    """The operator. It acts on the image, and not on the solver's variable."""
    mask: Tensor | None
    image: Tensor
    """A tensor shaped like a batch of the user's images."""
    x0: Tensor
    units: Units
    """The units of the image."""
    layout: Layout
    canvas: Canvas
    constraints: tuple[Term, ...] = ()
    norm: Tensor | None = None
    """The norm of ``A``, if it is at hand."""


def mean_filled(y: Tensor, mask: Tensor | None) -> Tensor:
    """``y`` with each unobserved pixel replaced by its channel's mean."""
    if mask is None:
        return y
    seen = (mask.detach() > 0).expand_as(y)
    return torch.where(seen, y, centre(y, seen, y.ndim - 2)[0])


@formula
def _gains(total: Tensor, size: Tensor, norm: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From a kernel's sum, ℓ1 norm and spectral norm: what the start is divided by; a number that
    is positive if the kernel passes an offset; and the factor by which it does so, or else 1."""
    excess = total.abs() - 0.1 * size
    gain = torch.where(total.abs() > 0.1 * norm, total, norm)
    return gain, excess, torch.where(excess > 0, total, 1.0)


def blurred(y: Tensor, kernel: Tensor | None, mask: Tensor | None, model: TVModel) -> Measured:
    """The measurements of real ``(N, C, *space)`` images under a blur, or none. They are copied."""
    reach = (1,) * model.ndim if kernel is None else tuple(kernel.shape[-model.ndim :])
    canvas, axes = make_canvas(y.shape[-model.ndim :], reach, model.boundary), last_axes(model.ndim)
    A: Operator = Identity() if kernel is None else Convolution(kernel, canvas.shape)
    norm, passes_offset = None, constant(1.0, y)
    if kernel is not None:
        norm, size = A.norm(kernel), torch.linalg.vector_norm(kernel.detach(), 1, axes, True)
        gain, passes_offset, offset_gain = _gains(
            kernel.sum(axes, keepdim=True), size, along(norm, y)
        )
    image = mean_filled(y, mask)
    # Counts have a true zero, so they keep their offset.
    units = units_of(image, model.ndim, model.fidelity != "poisson" and passes_offset)
    y = image.clone() if units.scale is None else units.remove(image)
    if units.scale is not None:
        offset = units.offset if kernel is None else units.offset / offset_gain
        units = Units(units.scale, offset, model.degree)
    constraints: tuple[Term, ...] = ()
    if canvas.shape != canvas.image:
        mask = canvas.observed(y) * (1 if mask is None else canvas.embed(mask))
        y = canvas.embed(y)
        constraints = (Term(Mirrored(canvas, reach)),) if model.boundary == "reflect" else ()
    elif mask is not None:
        mask = mask.clone()
    layout = Layout(tuple(y.shape[1:]), model.ndim, False, model.channels == "joint")
    x0 = y if kernel is None else y / gain
    return Measured(y, A, mask, image, x0, units, layout, canvas, constraints, norm)


def measured(
    y: Tensor, A: Operator, mask: Tensor | None, model: TVModel, parts: int, rescale: bool
) -> Measured:
    """The measurements by any operator. ``parts`` is as in `Layout`; ``rescale`` allows other
    units.
    """
    y = y if mask is None else torch.where(mask > 0, y, 0.0)
    with torch.no_grad():
        image = A.adjoint(y)
    if image.ndim <= model.ndim or len(image) != len(y):
        raise ValueError(
            f"the operator's adjoint takes y of shape {tuple(y.shape)} to {tuple(image.shape)}; "
            f"expected a batch of {len(y)} with ndim={model.ndim} spatial axes"
        )
    if image.is_complex() and model.bounds is not None:
        raise ValueError(f"bounds is {model.bounds!r}; expected None, since the image is complex")
    if y.is_complex() and model.fidelity == "poisson":
        raise TypeError(f'y has dtype {y.dtype}; expected real counts, for fidelity="poisson"')
    joint, space = model.channels == "joint", image.shape[-model.ndim :]
    layout = Layout(tuple(image.shape[1:]), model.ndim, image.is_complex(), joint, parts)
    y, units = _in_good_units(y, A, mask, image, model) if rescale else (y, OWN_UNITS)
    canvas = make_canvas(space, (1,) * model.ndim, model.boundary)
    return Measured(
        y, A, mask, image, layout.variable(back_projection(A, y)), units, layout, canvas
    )


def _in_good_units(
    y: Tensor, A: Operator, mask: Tensor | None, x: Tensor, model: TVModel
) -> tuple[Tensor, Units]:
    """``y`` without a large even background and at a good scale, and the units of the image."""
    level = y.real.new_zeros(len(y))
    if model.fidelity != "poisson" and not x.is_complex():
        level, y = background(y, A, x, None if mask is None else mask > 0, FAINT)
    scale = units_of(y.abs(), y.ndim - 1, shiftable=False).scale
    if scale is None and not level.any():
        return y, OWN_UNITS
    scale = torch.ones_like(level) if scale is None else scale
    return y / along(scale, y), Units(scale, along(level, x), model.degree)
