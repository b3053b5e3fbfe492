"""Runs of ADMM's steps as one compiled loop, for isotropic 2-D TV on planes that fit the cache.

One task takes every step of one plane. Each part of the state has a *history*: its first value,
those between the steps, and its last. If none are kept between, each step overwrites the last.
``second`` holds what the second term needs. If it is ``None``, that code is not even compiled.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._tree import mapped
from .._layout import COEFFICIENTS, SUMS, RunGradients, RunRows, RunState, Stencil
from . import _prox
from ._fourier import Fourier, by_whole_planes, suits
from ._numba import as_array, body, kernel
from ._recycling import recycled
from ._spectral import WHOLE_PLANES, solve_tasks
from ._terms import IsotropicTV, is_isotropic_2d
from ._threads import launch, spread
from ._tv_2d import add_halos, slope_dots, update, update_backward

Array = Any


def why_not_runs(stencil: Stencil, like: Tensor) -> str:
    if not is_isotropic_2d(stencil, like):
        return "the CPU's runs need isotropic 2-D TV with one lam to a plane"
    if not (suits(like) and by_whole_planes(like)):
        return "these planes are too large or too few for one thread to take each"
    return ""


@body
def _after(k: int, history: Any) -> Array:
    return history[1][k] if k < len(history[1]) else history[2]


@body
def _before(k: int, history: Any) -> Array:
    """For the backward pass. With no values between, every step starts from the first."""
    return history[1][k - 1] if 0 < k <= len(history[1]) else history[0]


@body
def _row(k: int, rows: Array) -> Array:
    return rows[min(k, len(rows) - 1)]


@body
def _plane(plane: int, images: Array) -> Array:
    return images[plane // images.shape[1], plane % images.shape[1]]


@body
def _add(plane: int, total: Array, part: Array) -> None:
    out, values = _plane(plane, total).ravel(), _plane(plane, part).ravel()
    for i in range(len(out)):
        out[i] += values[i]


@body
def _dot(plane: int, a: Array, b: Array) -> Any:
    left, right, found = _plane(plane, a).ravel(), _plane(plane, b).ravel(), a.dtype.type(0)
    for i in range(len(left)):
        found += left[i] * right[i]
    return found


@body
def _solve(
    plane: int, w: Array, u: Array, x: Array, blurred: Array, weights: Array, fourier: Any
) -> None:
    (tables, plans), images = fourier, (w.ravel(), u.ravel(), x.ravel(), blurred.ravel())
    solve_tasks(plane, plane + 1, WHOLE_PLANES, *images, images[0], *tables, weights, *plans)


@body
def _forward(
    begin: int, end: int, lams: Array, coefs: Array, weights: Array, options: Any, fourier: Any,
    xs: Any, ss: Any, w: Array, halos: Array, sums: Array, second: Any,
) -> None:  # fmt: skip
    bands, count = len(halos) // (len(w) * w.shape[1]), len(coefs)
    for plane in range(begin, end):
        x, s, first, last = xs[0], ss[0], plane * bands, (plane + 1) * bands
        for k in range(count):
            x_new, s_new, measured = (
                _after(k, xs),
                _after(k, ss),
                sums[: len(sums) * (k + 1 == count)],
            )
            update(first, last, x, s, _row(k, lams), coefs[k], *options, s_new, w, halos, measured)
            add_halos(first, last, w, halos)
            u, blurred = w, x_new
            if second is not None:
                rule, tables, own_coefs, images, ts, own_sums = second
                image, t = (_after(k - 1, images), _after(k - 1, ts)) if k else (images[0], ts[0])
                u, blurred, rows = (
                    _after(k, ts),
                    _after(k, images),
                    len(own_sums) * bands // len(halos),
                )
                _prox.update(
                    plane * rows, (plane + 1) * rows, *rule, image, t, *tables, own_coefs[k],
                    u, u[:0], own_sums,
                )  # fmt: skip
                if not len(fourier[0][0]):  # There is no blur.
                    _add(plane, w, u)
            _solve(plane, w, u, x_new, blurred, weights[k], fourier)
            x, s = x_new, s_new


@body
def _backward(
    begin: int, end: int, lams: Array, coefs: Array, weights: Array, options: Any, fourier: Any,
    xs: Any, ss: Any, given: Any, grad_x: Array, grad_s: Array, grad_ws: Array, halos: Array,
    sums: Array, dots: Array, second: Any,
) -> None:  # fmt: skip
    """``grad_ws``, ``sums`` and ``dots`` have a row for each step. Where they are not wanted,
    ``dots`` has none and ``grad_ws`` has one. The second term's ``grad_images`` are like
    ``grad_ws``: row ``k`` is the gradient of the image after step ``k``, and its caller fills the
    last. Its ``grad_t`` is updated in place."""
    bands = len(halos) // (len(grad_x) * grad_x.shape[1])
    for plane in range(begin, end):
        (given_x, given_s), first, last = given, plane * bands, (plane + 1) * bands
        for k in range(len(coefs) - 1, -1, -1):
            grad_w = grad_u = given_blurred = _row(k, grad_ws)
            if second is not None:
                rule, tables, own_coefs, images, ts, grads, grad_tables, own_sums, own_dots = second
                grad_images, grad_first_image, grad_t, grad_u = grads
                given_blurred = _row(k, grad_images)
            _solve(plane, given_x, given_blurred, grad_w, grad_u, weights[k], fourier)
            update_backward(
                first, last, _before(k, xs), _before(k, ss), _row(k, lams), coefs[k], *options,
                given_s, grad_w, grad_s, grad_x, halos, sums[k],
            )  # fmt: skip
            add_halos(first, last, grad_x, halos)
            if len(dots):
                slope_dots(first, last, grad_w, _after(k, xs), options[1], dots[k])
            if second is not None:
                blurs, rows = len(fourier[0][0]) > 0, own_sums.shape[1] * bands // len(halos)
                grad_q = grad_u if blurs else grad_w.reshape(grad_u.shape)
                grad_image = _row(k - 1, grad_images) if k else grad_first_image
                _prox.update_backward(
                    plane * rows, (plane + 1) * rows, *rule, _before(k, images), _before(k, ts),
                    *tables, own_coefs[k], grad_t, grad_q, grad_image, grad_t, *grad_tables,
                    own_sums[k],
                )  # fmt: skip
                if not blurs:
                    _add(plane, grad_x, grad_image)
                if len(dots):
                    own_dots[k, plane] = _dot(plane, grad_q, _after(k, images))
            given_x, given_s = grad_x, grad_s


@kernel
def forward(job: Any, *arguments: Any) -> int:
    return spread(_forward, job, arguments)


@kernel
def backward(job: Any, *arguments: Any) -> int:
    return spread(_backward, job, arguments)


def _as_rows(images: Tensor) -> Array:
    """View each plane as one row, as the second term's kernel takes it."""
    return as_array(images.flatten(-2).unsqueeze(-2))


class Run:
    """Hands tensors to those loops; `backends/_runs.py` describes the methods."""

    def __init__(self, x_step: Fourier, term: IsotropicTV, second: Any = None) -> None:
        self.x_step, self.term, self.second = x_step, term, second
        self.last: Any = None

    def _launch(
        self, loop: Any, rows: RunRows, offset: Array, history: list[RunState], *rest: Any
    ) -> None:
        """``history`` holds the first state, those between and the last. The last of ``rest`` is
        what the second term needs beyond that."""
        (lams, weights, coefs), step, x = map(as_array, rows[:3]), self.x_step, history[0].x
        fourier = (step.blur, offset, step.symbols), (step.along, step.across, step.shape)
        xs, blurs, ss, ts = zip(*history, strict=True)
        second = None
        if self.second is not None:
            rule, tables = self.second.rule(loop is backward), tuple(self.second.tables)
            fields = (
                tuple(map(_as_rows, each)) for each in (xs if blurs[0] is None else blurs, ts)
            )
            second = rule, tables, as_array(rows.second_coefs), *fields, *rest[-1]
        given = lams.reshape(lams.shape[:3]), coefs, weights, self.term.options, fourier
        arrays = mapped(as_array, (xs, ss, *rest[:-1]))
        launch(loop, len(x) * x.shape[1], 4 * x.numel() * len(coefs), *given, *arrays, second)

    def _outputs(self, state: RunState, count: int) -> tuple[Any, ...]:
        x = state.x
        sums = [x.new_empty(len(x), self.term.bands, SUMS)]
        sums += [x.new_empty(len(x), self.second.rows // len(x), SUMS)] if self.second else []
        scratch = recycled(x), x.new_empty(len(x) * self.term.bands, x.shape[3])
        between = mapped(lambda part: recycled(part, count), state)
        return mapped(recycled, state), sums, between, scratch

    def forward(self, state: RunState, rows: RunRows, keep: bool, reuse: bool) -> tuple[Any, ...]:
        made = (reuse and self.last) or self._outputs(state, (len(rows.coefs) - 1) * keep)
        self.last, (last, sums, between, scratch) = made if reuse else None, made
        own, *others = (each.flatten(0, 1) for each in sums)
        rest = *scratch, own, map(as_array, others)
        self._launch(forward, rows, self.x_step.offset, [state, between, last], *rest)
        return last, sums, between

    def stacked(self, between: Sequence[Any]) -> RunState:
        return RunState(*between)

    def backward(
        self, state: RunState, rows: RunRows, last: RunState, between: Sequence[Any],
        grads: RunState, wanted: RunRows, wants_ws: bool,
    ) -> RunGradients:  # fmt: skip
        x, count, tasks = state.x, len(rows.coefs), len(state.x) * self.term.bands
        kept = RunState(*between) if between else mapped(lambda part: part[None][:0], state)
        found, ws = mapped(recycled, state), recycled(x, count if wants_ws else 1)
        sums = x.new_empty(count, tasks, COEFFICIENTS + 1)
        dots = x.new_empty(count * any(wanted), tasks)
        more: tuple[Any, ...] = ()
        blurs = None
        if self.second is not None:
            blurs, tables = recycled(x, len(ws)), self.second.blank_gradients(x, wanted[-2:])
            own_sums = x.new_empty(count, self.second.rows, COEFFICIENTS)
            own_dots, first_image = x.new_empty(count, x.shape[:2].numel()), recycled(x)
            found.t.copy_(grads.t)
            if state.blurred is not None:
                blurs[-1], first_image = grads.blurred, found.blurred
            fields = tuple(map(_as_rows, (blurs, first_image, found.t, recycled(x))))
            more = fields, *mapped(as_array, (tables, own_sums, own_dots))
        made = (grads.x, grads.s), found.x, found.s, ws, x.new_empty(tasks, x.shape[3]), sums, dots
        history = [state, kept, last._replace(s=state.s)]  # The last s is never read.
        self._launch(backward, rows, self.x_step.none, history, *made, more)
        if not any(wanted):
            return RunGradients(found, wanted, ws, blurs)
        by_plane = sums.view(count, *x.shape[:2], -1, COEFFICIENTS + 1).sum(3)
        weights = dots.view(count, len(x), -1).sum(2, keepdim=True)
        second: tuple[Tensor, ...] = ()
        if self.second is not None:
            weights = torch.cat([weights, own_dots.view(count, len(x), -1).sum(2, True)], 2)
            second = own_sums.view(count, len(x), -1, COEFFICIENTS).sum(2), *tables
        lams, coefs = by_plane[..., -1:, None], by_plane[..., :-1].sum(2)
        return RunGradients(found, RunRows(lams, weights, coefs, *second), ws, blurs)
