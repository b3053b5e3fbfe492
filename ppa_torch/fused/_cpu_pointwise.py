"""CPU kernels for terms that act on each entry alone. Arrays are ``(N or 1, size or 1)``."""

from typing import Any

import numpy as np

from ._layout import ABSOLUTE, AFTER, BEFORE, GAMMA, LEAD, POISSON, SIGMA, SQUARES
from ._numba import helper, kernel

Array = Any
ROW = 1024
"""Entries in one row of work."""


@helper
def _parameter(values: Array, n: int, start: int, stop: int, scratch: Array) -> Array:
    line = values[min(n, len(values) - 1)]
    if len(line) > 1:
        return line[start:stop]
    for i in range(stop - start):
        scratch[i] = line[0]
    return scratch[: stop - start]


@helper
def _conjugate_prox(kind: int, t: Any, sigma: Any, data: Any, weight: Any, zero: Any, one: Any) -> Any:
    """The value, and its derivatives in ``t``, ``sigma``, ``data`` and ``weight``."""
    shifted = t - sigma * data
    if kind == SQUARES:
        inverse = one / (weight + sigma)
        slope = weight * inverse
        value = slope * shifted
        return value, slope, -slope * data - value * inverse, -slope * sigma, (shifted - value) * inverse
    if kind == ABSOLUTE:
        side = one if shifted > weight else -one if shifted < -weight else zero
        slope = one - side * side
        return slope * shifted + side * weight, slope, -slope * data, -slope * sigma, side
    if kind == POISSON:
        half = one / (one + one)
        lag, on = half * (t - weight), one if weight > zero else zero
        root = np.sqrt(max(lag * lag + sigma * weight * data, zero))
        rate = on * half / root if root > zero else zero
        return (
            on * (lag + weight - root),
            on * half - rate * lag,
            -rate * weight * data,
            -rate * sigma * weight,
            on * half + rate * (lag - sigma * data),
        )
    below, above = shifted < zero, t > sigma * weight
    limit, slope = data if below else weight if above else zero, one if below or above else zero
    return slope * t - sigma * limit, slope, -limit, zero, zero


@kernel
def forward(
    first: int, end: int, kind: int, g: Array, s: Array, data: Array, weight: Array, coef: Array,
    s_new: Array, q: Array, sums: Array,
) -> None:  # fmt: skip
    """``q`` is written only if it has rows; otherwise it equals ``s_new``."""
    size, zero, one = g.shape[1], g.dtype.type(0), g.dtype.type(1)
    scratch = np.empty((3, ROW), g.dtype)
    for row in range(first, end):
        n, piece = divmod(row, (size + ROW - 1) // ROW)
        start, stop = piece * ROW, min(piece * ROW + ROW, size)
        before, gamma, after, lead = coef[n, BEFORE], coef[n, GAMMA], coef[n, AFTER], coef[n, LEAD]
        sigma, g_row, s_row = coef[n, SIGMA], g[n, start:stop], s[n, start:stop]
        data_row = _parameter(data, n, start, stop, scratch[0])
        weight_row = _parameter(weight, n, start, stop, scratch[1])
        out, change_row = s_new[n, start:stop], scratch[2]
        changes = duals = images = zero
        for i in range(stop - start):
            image = g_row[i]
            p = s_row[i] + before * image
            r = _conjugate_prox(kind, p + sigma * image, sigma, data_row[i], weight_row[i], zero, one)[0]
            change = r - p
            out[i] = p + gamma * change - after * image
            change_row[i] = change
            changes += change * change
            duals += r * r
            images += image * image
        if len(q):
            q_row = q[n, start:stop]
            for i in range(stop - start):
                q_row[i] = out[i] + lead * change_row[i]
        sums[row, 0], sums[row, 1], sums[row, 2] = changes, duals, images


@kernel
def backward(
    first: int, end: int, kind: int, g: Array, s: Array, data: Array, weight: Array, coef: Array,
    grad_new: Array, grad_q: Array, grads: Array, sums: Array,
) -> None:  # fmt: skip
    """``grads`` gets the gradients of ``g``, ``s``, ``data`` and ``weight``, entry by entry."""
    size, zero, one = g.shape[1], g.dtype.type(0), g.dtype.type(1)
    scratch = np.empty((2, ROW), g.dtype)
    for row in range(first, end):
        n, piece = divmod(row, (size + ROW - 1) // ROW)
        start, stop = piece * ROW, min(piece * ROW + ROW, size)
        before, gamma, after, lead = coef[n, BEFORE], coef[n, GAMMA], coef[n, AFTER], coef[n, LEAD]
        sigma, g_row, s_row = coef[n, SIGMA], g[n, start:stop], s[n, start:stop]
        data_row = _parameter(data, n, start, stop, scratch[0])
        weight_row = _parameter(weight, n, start, stop, scratch[1])
        new_row, q_row = grad_new[n, start:stop], grad_q[n, start:stop]
        g_out, s_out = grads[0, n, start:stop], grads[1, n, start:stop]
        data_out, weight_out = grads[2, n, start:stop], grads[3, n, start:stop]
        of_before = of_sigma = of_gamma = of_after = of_lead = zero
        for i in range(stop - start):
            image, of_new = g_row[i], new_row[i] + q_row[i]
            p = s_row[i] + before * image
            r, by_t, by_sigma, by_data, by_weight = _conjugate_prox(
                kind, p + sigma * image, sigma, data_row[i], weight_row[i], zero, one
            )
            of_r = gamma * of_new + lead * q_row[i]
            of_t = of_r * by_t
            of_p = of_new - of_r + of_t
            of_before += of_p * image
            of_sigma += of_t * image + of_r * by_sigma
            of_gamma += of_new * (r - p)
            of_after -= of_new * image
            of_lead += q_row[i] * (r - p)
            g_out[i], s_out[i] = before * of_p + sigma * of_t - after * of_new, of_p
            data_out[i], weight_out[i] = of_r * by_data, of_r * by_weight
        for k, value in enumerate((of_before, of_sigma, of_gamma, of_after, of_lead, zero)):
            sums[row, k] = value
