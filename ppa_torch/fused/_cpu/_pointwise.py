"""CPU kernels for terms that act on each entry alone. Arrays are ``(N or 1, size or 1)``."""

from typing import Any

import numpy as np

from .._layout import ABSOLUTE, AFTER, BEFORE, GAMMA, LEAD, POISSON, SIGMA, SQUARES
from ._numba import body, inner, kernel
from ._threads import spread

Array = Any
ROW = 512
"""Entries in one row of work."""


@inner
def _fetch(values: Array, n: int, start: int, count: int, out: Array) -> None:
    line = values[min(n, len(values) - 1)]
    if len(line) > 1:
        line = line[start:]
        for i in range(count):
            out[i] = line[i]
    else:
        value = line[0]
        for i in range(count):
            out[i] = value


@inner
def _conjugate_prox(kind: int, t: Any, sigma: Any, data: Any, weight: Any, one: Any) -> Any:
    """The value, and its derivatives in ``t``, ``sigma``, ``data`` and ``weight``."""
    shifted, zero = t - sigma * data, one - one
    if kind == SQUARES:
        inverse = one / (weight + sigma)
        slope = weight * inverse
        value = slope * shifted
        by_weight = (shifted - value) * inverse
        return value, slope, -slope * data - value * inverse, -slope * sigma, by_weight
    if kind == ABSOLUTE:
        side = one if shifted > weight else -one if shifted < -weight else zero
        slope = one - side * side
        return slope * shifted + side * weight, slope, -slope * data, -slope * sigma, side
    if kind == POISSON:
        half = one / (one + one)
        lag, on = half * (t - weight), one if weight > zero else zero
        root = np.sqrt(max(lag * lag + sigma * weight * data, zero))
        rate = on * half / root if root > zero else zero
        middle = lag + weight  # Where it is positive, it nearly cancels the root.
        return (
            on * (weight * shifted / (middle + root) if middle > zero else middle - root),
            on * half - rate * lag,
            -rate * weight * data,
            -rate * sigma * weight,
            on * half + rate * (lag - sigma * data),
        )
    below, above = shifted < zero, t > sigma * weight
    limit, slope = data if below else weight if above else zero, one if below or above else zero
    return (
        slope * t - sigma * limit,
        slope,
        -limit,
        -sigma if below else zero,
        -sigma if above else zero,
    )


@inner
def _prepare(
    row: int, g: Array, s: Array, data: Array, weight: Array, coef: Array, scratch: Array
) -> tuple[int, int, int]:
    """Fill ``scratch`` with the row's ``data``, ``weight`` and ``p``, and say where the row is."""
    n, piece = divmod(row, (g.shape[1] + ROW - 1) // ROW)
    start = piece * ROW
    count = min(ROW, g.shape[1] - start)
    _fetch(data, n, start, count, scratch[0])
    _fetch(weight, n, start, count, scratch[1])
    g_row, s_row, p, before = g[n, start:], s[n, start:], scratch[2], coef[n, BEFORE]
    for i in range(count):
        p[i] = s_row[i] + before * g_row[i]
    return n, start, count


@inner
def _predict(kind: int, count: int, g: Array, sigma: Any, scratch: Array) -> None:
    data, weight, p, r, one = scratch[0], scratch[1], scratch[2], scratch[3], g.dtype.type(1)
    for i in range(count):
        r[i] = _conjugate_prox(kind, p[i] + sigma * g[i], sigma, data[i], weight[i], one)[0]


@inner
def _gap_share(kind: int, count: int, g: Array, scratch: Array) -> Any:
    """The slack and the value."""
    data, weight, r, number = scratch[0], scratch[1], scratch[3], g.dtype.type
    slack = value = number(0)
    half, floor = number(0.5), np.sqrt(np.finfo(g.dtype).tiny)
    if kind == SQUARES:
        for i in range(count):
            slope = weight[i] * (g[i] - data[i])
            value += half * slope * (g[i] - data[i])
            slack += half * (slope - r[i]) * (slope - r[i]) / (weight[i] + floor)
    elif kind == ABSOLUTE:
        for i in range(count):
            cost = weight[i] * abs(g[i] - data[i])
            value, slack = value + cost, slack + (cost - r[i] * (g[i] - data[i]))
    elif kind == POISSON:
        for i in range(count):
            y, t, u = weight[i] * data[i], weight[i] * g[i], (weight[i] - r[i]) * g[i]
            value += number(1.5) * (t - y) * (t - y) / (y + abs(t + t) + floor)
            slack += number(1.5) * (u - y) * (u - y) / (y + abs(u + u) + floor)
    return slack, value


@inner
def _forward_row(
    kind: int,
    place: Any,
    g: Array,
    coef: Array,
    scratch: Array,
    s_new: Array,
    q: Array,
    sums: Array,
) -> None:
    n, start, count = place
    g_row, out, p, r = g[n, start:], s_new[n, start:], scratch[2], scratch[3]
    gamma, after, lead = coef[n, GAMMA], coef[n, AFTER], coef[n, LEAD]
    for known in (SQUARES, ABSOLUTE):  # A constant kind compiles to a loop without the others.
        if kind == known:
            _predict(known, count, g_row, coef[n, SIGMA], scratch)
    if kind > ABSOLUTE:
        _predict(kind, count, g_row, coef[n, SIGMA], scratch)
    changes = duals = images = g.dtype.type(0)
    for i in range(count):
        change = r[i] - p[i]
        changes += change * change
        duals += r[i] * r[i]
        images += g_row[i] * g_row[i]
        out[i] = p[i] + gamma * change - after * g_row[i]
    if len(q):
        q_row = q[n, start:]
        for i in range(count):
            q_row[i] = out[i] + lead * (r[i] - p[i])
    sums[0], sums[1], sums[2] = changes, duals, images
    sums[3], sums[4] = _gap_share(kind, count, g_row, scratch)


@body
def _forward(
    first: int, end: int, kind: int, g: Array, s: Array, data: Array, weight: Array, coef: Array,
    s_new: Array, q: Array, sums: Array,
) -> None:  # fmt: skip
    """``s_new`` may be ``s``. ``q`` is written only if it has rows; otherwise it is ``s_new``."""
    scratch = np.empty((4, ROW), g.dtype)
    for row in range(first, end):
        place = _prepare(row, g, s, data, weight, coef, scratch)
        _forward_row(kind, place, g, coef, scratch, s_new, q, sums[row])


@inner
def _backward_row(
    kind: int, place: Any, g: Array, coef: Array, scratch: Array, grad_new: Array, grad_q: Array,
    grads: Array, sums: Array,
) -> None:  # fmt: skip
    n, start, count = place
    before, sigma, gamma = coef[n, BEFORE], coef[n, SIGMA], coef[n, GAMMA]
    after, lead, one = coef[n, AFTER], coef[n, LEAD], g.dtype.type(1)
    data, weight, p = scratch[0], scratch[1], scratch[2]
    g_row, given, of_q = g[n, start:], grad_new[n, start:], grad_q[n, start:]
    g_out, s_out = grads[0, n, start:], grads[1, n, start:]
    data_out, weight_out = grads[2, n, start:], grads[3, n, start:]
    of_before = of_sigma = of_gamma = of_after = of_lead = zero = one - one
    for i in range(count):
        image, of_new = g_row[i], given[i] + of_q[i]
        r, by_t, by_sigma, by_data, by_weight = _conjugate_prox(
            kind, p[i] + sigma * image, sigma, data[i], weight[i], one
        )
        of_r = gamma * of_new + lead * of_q[i]
        of_t = of_r * by_t
        of_p = of_new - of_r + of_t
        of_before += of_p * image
        of_sigma += of_t * image + of_r * by_sigma
        of_gamma += of_new * (r - p[i])
        of_after -= of_new * image
        of_lead += of_q[i] * (r - p[i])
        g_out[i], s_out[i] = before * of_p + sigma * of_t - after * of_new, of_p
        data_out[i], weight_out[i] = of_r * by_data, of_r * by_weight
    for k, value in enumerate((of_before, of_sigma, of_gamma, of_after, of_lead, zero)):
        sums[k] = value


@body
def _backward(
    first: int, end: int, kind: int, g: Array, s: Array, data: Array, weight: Array, coef: Array,
    grad_new: Array, grad_q: Array, grads: Array, sums: Array,
) -> None:  # fmt: skip
    """``grads`` gets the gradients of ``g``, ``s``, ``data`` and ``weight``, entry by entry."""
    scratch = np.empty((3, ROW), g.dtype)
    for row in range(first, end):
        place = _prepare(row, g, s, data, weight, coef, scratch)
        _backward_row(kind, place, g, coef, scratch, grad_new, grad_q, grads, sums[row])


@kernel
def forward(job: Any, *arguments: Any) -> int:
    return spread(_forward, job, arguments)


@kernel
def backward(job: Any, *arguments: Any) -> int:
    return spread(_backward, job, arguments)
