"""Runs of ADMM's steps as one compiled loop, for isotropic 2-D TV on planes that fit the cache.

One task takes every step of one plane. A state has three parts: the *first*, those *between* the
steps, and the *last*. If none are kept between, each step overwrites the last.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._layout import COEFFICIENTS, SUMS, RunGradients, Stencil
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
def _forward(
    begin: int, end: int, x: Array, s: Array, lams: Array, coefs: Array, weights: Array,
    options: Any, fourier: Any, xs: Array, ss: Array, x_last: Array, s_last: Array, w: Array,
    halos: Array, sums: Array,
) -> None:  # fmt: skip
    bands, count, flat_w = len(halos) // (len(x) * x.shape[1]), len(coefs), w.ravel()
    for plane in range(begin, end):
        x_now, s_now, first, last = x, s, plane * bands, (plane + 1) * bands
        for k in range(count):
            x_new, s_new = (xs[k], ss[k]) if k < len(xs) else (x_last, s_last)
            lam, measured = lams[min(k, len(lams) - 1)], sums[: len(sums) * (k + 1 == count)]
            update(first, last, x_now, s_now, lam, coefs[k], *options, s_new, w, halos, measured)
            add_halos(first, last, w, halos)
            _solve(plane, flat_w, x_new.ravel(), weights[k], fourier)
            x_now, s_now = x_new, s_new


@body
def _solve(plane: int, w: Array, x: Array, weights: Array, fourier: Any) -> None:
    tables, plans = fourier
    solve_tasks(plane, plane + 1, WHOLE_PLANES, w, w, x, x, w, *tables, weights, *plans)


@body
def _backward(
    begin: int, end: int, x: Array, s: Array, lams: Array, coefs: Array, weights: Array,
    options: Any, fourier: Any, xs: Array, ss: Array, x_last: Array, grad_x_last: Array,
    grad_s_last: Array, grad_x: Array, grad_s: Array, grad_ws: Array, halos: Array, sums: Array,
    dots: Array,
) -> None:  # fmt: skip
    """``grad_ws``, ``sums`` and ``dots`` have a row for each step. Where they are not wanted,
    ``dots`` has none and ``grad_ws`` has one."""
    bands = len(halos) // (len(x) * x.shape[1])
    for plane in range(begin, end):
        given_x, given_s, first, last = grad_x_last, grad_s_last, plane * bands, (plane + 1) * bands
        for k in range(len(coefs) - 1, -1, -1):
            x_now, s_now = (xs[k - 1], ss[k - 1]) if 0 < k <= len(xs) else (x, s)
            lam, grad_w = lams[min(k, len(lams) - 1)], grad_ws[min(k, len(grad_ws) - 1)]
            _solve(plane, given_x.ravel(), grad_w.ravel(), weights[k], fourier)
            update_backward(
                first, last, x_now, s_now, lam, coefs[k], *options,
                given_s, grad_w, grad_s, grad_x, halos, sums[k],
            )  # fmt: skip
            add_halos(first, last, grad_x, halos)
            if len(dots):
                slope_dots(
                    first, last, grad_w, xs[k] if k < len(xs) else x_last, options[1], dots[k]
                )
            given_x, given_s = grad_x, grad_s


@kernel
def forward(job: Any, *arguments: Any) -> int:
    return spread(_forward, job, arguments)


@kernel
def backward(job: Any, *arguments: Any) -> int:
    return spread(_backward, job, arguments)


class Run:
    """Hands tensors to those loops; `backends/_runs.py` describes the methods."""

    def __init__(self, term: IsotropicTV, x_step: Fourier) -> None:
        self.term, self.x_step = term, x_step
        self.last: Any = None

    def _launch(self, loop: Any, inputs: Sequence[Tensor], offset: Array, *arrays: Array) -> None:
        (x, s, lams, coefs, weights), step = map(as_array, inputs), self.x_step
        fourier = (step.none, offset, step.symbols), (step.along, step.across, step.shape)
        given = x, s, lams.reshape(lams.shape[:3]), coefs, weights, self.term.options, fourier
        launch(loop, len(x) * x.shape[1], 4 * x.size * len(coefs), *given, *arrays)

    def _outputs(self, x: Tensor, s: Tensor, between: int) -> tuple[Any, ...]:
        tasks = len(x) * self.term.bands
        states = recycled(x, between), recycled(s, between), recycled(x), recycled(s)
        sums = x.new_empty(len(x), self.term.bands, SUMS)
        arrays = [t.numpy() for t in (*states, recycled(x), x.new_empty(tasks, x.shape[3]))]
        return (*states[2:], sums, states[:2]), (*arrays, sums.numpy().reshape(tasks, SUMS))

    def forward(self, *inputs: Tensor, keep: bool, reuse: bool) -> tuple[Any, ...]:
        between = (len(inputs[3]) - 1) * keep
        results, arrays = made = (reuse and self.last) or self._outputs(
            inputs[0], inputs[1], between
        )
        self.last = made if reuse else None
        self._launch(forward, inputs, self.x_step.offset, *arrays)
        return results

    def iterates(self, between: Sequence[Tensor]) -> Sequence[Tensor]:
        return between[:1]

    def backward(
        self, x: Tensor, s: Tensor, lams: Tensor, coefs: Tensor, weights: Tensor, x_last: Tensor,
        between: Sequence[Tensor], grad_x: Tensor, grad_s: Tensor, wants_rows: bool, wants_ws: bool,
    ) -> RunGradients:  # fmt: skip
        count, tasks = len(coefs), len(x) * self.term.bands
        given = *(between or (x[None][:0], s[None][:0])), x_last, grad_x, grad_s
        grad_x, grad_s, grad_ws = recycled(x), recycled(s), recycled(x, count if wants_ws else 1)
        sums, dots = (
            x.new_empty(count, tasks, COEFFICIENTS + 1),
            x.new_empty(count * wants_rows, tasks),
        )
        made = grad_x, grad_s, grad_ws, x.new_empty(tasks, x.shape[3]), sums, dots
        inputs = x, s, lams, coefs, weights
        self._launch(backward, inputs, self.x_step.none, *map(as_array, (*given, *made)))
        if not wants_rows:
            return RunGradients(grad_x, grad_s, None, None, None, grad_ws)
        by_plane = sums.view(count, *x.shape[:2], -1, COEFFICIENTS + 1).sum(3)
        grad_lams, grad_coefs = by_plane[..., -1:, None], by_plane[..., :-1].sum(2)
        grad_weights = dots.view(count, len(x), -1).sum(2, keepdim=True)
        return RunGradients(grad_x, grad_s, grad_lams, grad_coefs, grad_weights, grad_ws)
