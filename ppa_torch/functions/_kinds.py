"""The formulas of the standard functions. Each is written once, in torch.

The plain step calls them. The backends trace them, derive their backward pass, and compile both for
the CPU and for CUDA. So they may use only the entrywise operations in `backends/_tracing.py`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch import Scalar, least_square, safe_sqrt, tiny
from ._base import Form, Function


class Kind(NamedTuple):
    """The formulas for one `Form.kind`. Their last two arguments are the `parameters` of a form."""

    dual: Callable[..., Tensor]
    """``(v, step, ...) ↦`` the prox of the conjugate. A radial kind takes a group's squared length
    in place of ``v``, and gives the factor by which that prox scales the group."""
    share: Callable[..., tuple[Tensor, Tensor]]
    """``(x, p, ...) ↦`` the value and the slack, as in `Function.gap_share`. A radial kind takes
    two squared lengths, and leaves ``−⟨p, x⟩`` out of its slack."""
    radial: bool = False

    def parameters(self, form: Form) -> tuple[Scalar, Scalar]:
        first = form.knee if self.radial else form.data
        return 0.0 if first is None else first, form.weight


def squared(v: Tensor, dims: Sequence[int] = ()) -> Tensor:
    """The squared length of each group of entries along ``dims``."""
    squares = (v.conj() * v).real if v.is_complex() else v * v
    return squares.sum(tuple(dims), keepdim=True) if dims else squares


def clipped(v: Tensor, low: Scalar, high: Scalar) -> Tensor:
    return torch.where(v < low, low, torch.where(v > high, high, v))


def shortening(squares: Tensor, radius: Scalar) -> Tensor:
    """The factor that brings a group of this squared length to ``radius`` at most."""
    outside = squares > radius * radius + least_square(squares)
    return torch.where(outside, radius / torch.where(outside, squares, 1.0).sqrt(), 1.0)


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """``top / bottom``, for a ``top`` that is zero wherever ``bottom`` is."""
    return top / torch.where(bottom > 0, bottom, 1.0)


def no_share(x: Tensor, *rest: Tensor) -> tuple[Tensor, Tensor]:
    return torch.zeros_like(x), torch.zeros_like(x)


def _squares_dual(v: Tensor, step: Tensor, data: Tensor, weight: Tensor) -> Tensor:
    return weight * (v - step * data) / (weight + step)


def _squares_share(x: Tensor, p: Tensor, data: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    return weight * squared(x - data) / 2, ratio(squared(weight * (x - data) - p), 2 * weight)


def _absolute_dual(v: Tensor, step: Tensor, data: Tensor, weight: Tensor) -> Tensor:
    return clipped(v - step * data, -weight, weight)


def _absolute_share(x: Tensor, p: Tensor, data: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    value = weight * (x - data).abs()
    return value, value - p * (x - data)


def _poisson_dual(v: Tensor, step: Tensor, counts: Tensor, weight: Tensor) -> Tensor:
    root = safe_sqrt((v - weight) ** 2 + 4 * step * weight * counts)
    cancels = (middle := v + weight) > 0  # There the difference is written as a quotient.
    quotient = 2 * weight * (v - step * counts) / torch.where(cancels, middle + root, 1.0)
    return torch.where(weight > 0, torch.where(cancels, quotient, (middle - root) / 2), 0.0)


def _poisson_share(x: Tensor, p: Tensor, counts: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    return _deviance(weight * counts, weight * x), _deviance(weight * counts, (weight - p) * x)


def _deviance(counts: Tensor, x: Tensor) -> Tensor:
    """A lower bound on the deviance that needs no logarithm, and is exact to third order."""
    return 1.5 * (x - counts) ** 2 / (counts + 2 * x.abs() + tiny(x))


def _box_dual(v: Tensor, step: Tensor, low: Scalar, high: Scalar) -> Tensor:
    x = v / step
    return step * (x - clipped(x, low, high))


def _huber_dual(squares: Tensor, step: Tensor, delta: Tensor, weight: Tensor) -> Tensor:
    limit = weight + step * delta
    return shortening(squares, limit) * (1 - ratio(step * delta, limit))


def _huber_share(x: Tensor, p: Tensor, delta: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    length = safe_sqrt(x)
    bent = length.minimum(delta)
    value = weight * (length - bent + ratio(bent * bent, 2 * delta))
    return value, value + ratio(p * delta, 2 * weight)


KINDS = {
    "squares": Kind(_squares_dual, _squares_share),
    "absolute": Kind(_absolute_dual, _absolute_share),
    "poisson": Kind(_poisson_dual, _poisson_share),
    "box": Kind(_box_dual, no_share),
    "norm": Kind(_huber_dual, _huber_share, radial=True),
}
"""Each subclass of `Pointwise` or `Radial` adds its own."""


def form_of(h: Function) -> Form | None:
    """``h.form()``, once its kind has been checked."""
    form = h.form()
    if form is not None and form.kind not in KINDS:
        raise ValueError(
            f"the form of {type(h).__name__} has the kind {form.kind!r}; expected one of "
            f"{', '.join(map(repr, KINDS))} (for a new one, subclass Pointwise or Radial)"
        )
    return form
