"""CPU kernels for a norm of groups, perhaps with a knee, beside any operator.

Fields are ``(N, outer, members, inner)``. ``weight`` is ``(N or 1, outer or 1, inner or 1)``, and
``counted`` is ``(outer, members, inner)``, or empty if every entry counts.
"""

from typing import Any

import numpy as np

from .._layout import AFTER, BEFORE, GAMMA, LEAD, SIGMA
from ._numba import body, inner, kernel
from ._threads import spread

Array = Any
ROW = 512
"""Groups in one row of work."""
RADIUS, FACTOR, INVERSE, TOTAL, MASK = range(5)
"""The rows of scratch: ``INVERSE`` is that of each length that is cut, and otherwise zero."""


@inner
def _fetch_mask(counted: Array, place: Any, m: int, scratch: Array) -> None:
    if len(counted):
        line, on = counted[place[1], m, place[2] :], scratch[MASK]
        for i in range(place[3]):
            on[i] = line[i]


@inner
def _prepare(
    row: int, g: Array, s: Array, knee: Array, weight: Array, counted: Array, coef: Array,
    floor: Any, scratch: Array,
) -> Any:  # fmt: skip
    """Find the factor that takes each ``t = p + sigma·g`` to ``r``, and say where the row is."""
    plane, piece = divmod(row, (g.shape[3] + ROW - 1) // ROW)
    (n, k), start = divmod(plane, g.shape[1]), piece * ROW
    count, zero, one = min(ROW, g.shape[3] - start), g.dtype.type(0), g.dtype.type(1)
    place, slope = (n, k, start, count), coef[n, BEFORE] + coef[n, SIGMA]
    radius, factor, squares = scratch[RADIUS], scratch[FACTOR], scratch[INVERSE]
    line = weight[min(n, len(weight) - 1), min(k, weight.shape[1] - 1)]
    if len(line) > 1:
        line = line[start:]
        for i in range(count):
            radius[i] = line[i]
    else:
        radius[:] = line[0]
    squares[:], scratch[TOTAL] = zero, zero
    for m in range(g.shape[2]):
        g_row, s_row, on = g[n, k, m, start:], s[n, k, m, start:], scratch[MASK]
        _fetch_mask(counted, place, m, scratch)
        for i in range(count):
            t = on[i] * (s_row[i] + slope * g_row[i])
            squares[i] += t * t
    ease = coef[n, SIGMA] * knee[min(n, len(knee) - 1)]
    for i in range(count):
        limit, square = radius[i] + ease, squares[i]
        cut, inverse = square > limit * limit + floor, one / np.sqrt(square)
        inside = radius[i] / limit if ease > zero else one
        factor[i], squares[i] = (radius[i] * inverse, inverse) if cut else (inside, zero)
    return place


@inner
def _forward_row(
    place: Any, g: Array, s: Array, delta: Any, counted: Array, coef: Array, scratch: Array,
    s_new: Array, q: Array, sums: Array,
) -> None:  # fmt: skip
    n, k, start, count = place
    before, sigma, gamma = coef[n, BEFORE], coef[n, SIGMA], coef[n, GAMMA]
    after, lead, zero, half = coef[n, AFTER], coef[n, LEAD], g.dtype.type(0), g.dtype.type(0.5)
    radius, factor, steep, spent = (
        scratch[RADIUS],
        scratch[FACTOR],
        scratch[TOTAL],
        scratch[INVERSE],
    )
    changes = duals = images = slack = value = zero
    spent[:] = zero
    for m in range(g.shape[2]):
        g_row, s_row, on = g[n, k, m, start:], s[n, k, m, start:], scratch[MASK]
        _fetch_mask(counted, place, m, scratch)
        p, r, out = scratch[5], scratch[6], s_new[n, k, m, start:]
        for i in range(count):
            p[i] = s_row[i] + before * g_row[i]
            r[i] = on[i] * factor[i] * (p[i] + sigma * g_row[i])
        for i in range(count):
            steep[i] += on[i] * g_row[i] * g_row[i]
            spent[i] += r[i] * r[i]
        for i in range(count):
            change = r[i] - p[i]
            changes, duals = changes + change * change, duals + r[i] * r[i]
            images, slack = images + g_row[i] * g_row[i], slack - r[i] * g_row[i]
            out[i] = p[i] + gamma * change - after * g_row[i]
        if len(q):
            q_row = q[n, k, m, start:]
            for i in range(count):
                q_row[i] = out[i] + lead * (r[i] - p[i])
    bend = half / delta if delta > zero else zero
    for i in range(count):
        length = np.sqrt(steep[i])
        bent = min(length, delta)
        value += radius[i] * (length - bent + bent * bent * bend)
        slack += half * delta * spent[i] / radius[i] if radius[i] > zero else zero
    for j, found in enumerate((changes, duals, images, slack + value, value)):
        sums[j] = found


@body
def _forward(
    first: int, end: int, g: Array, s: Array, knee: Array, weight: Array, counted: Array,
    coef: Array, floor: Any, s_new: Array, q: Array, sums: Array,
) -> None:  # fmt: skip
    """``s_new`` may be ``s``. ``q`` is written only if it has rows; otherwise it is ``s_new``."""
    scratch = np.empty((7, ROW), g.dtype)
    scratch[MASK] = 1
    for row in range(first, end):
        place = _prepare(row, g, s, knee, weight, counted, coef, floor, scratch)
        delta = knee[min(place[0], len(knee) - 1)]
        _forward_row(place, g, s, delta, counted, coef, scratch, s_new, q, sums[row])


@inner
def _backward_row(
    place: Any, g: Array, s: Array, delta: Any, counted: Array, coef: Array, scratch: Array,
    grad_new: Array, grad_q: Array, grads: Array, grad_weight: Array, sums: Array,
) -> None:  # fmt: skip
    """``of_a`` is the gradient of ``a``, and ``radial`` is ``⟨of_r, t⟩``."""
    n, k, start, count = place
    before, sigma, gamma = coef[n, BEFORE], coef[n, SIGMA], coef[n, GAMMA]
    after, lead, zero = coef[n, AFTER], coef[n, LEAD], g.dtype.type(0)
    radius, factor, inverse, radial = scratch[0], scratch[1], scratch[2], scratch[3]
    of_before = of_sigma = of_gamma = of_after = of_lead = of_ease = zero
    for m in range(g.shape[2]):
        g_row, s_row, on = g[n, k, m, start:], s[n, k, m, start:], scratch[MASK]
        _fetch_mask(counted, place, m, scratch)
        given, of_q = grad_new[n, k, m, start:], grad_q[n, k, m, start:]
        for i in range(count):
            t = on[i] * (s_row[i] + (before + sigma) * g_row[i])
            radial[i] += (gamma * (given[i] + of_q[i]) + lead * of_q[i]) * t
    ease, of_weight = sigma * delta, grad_weight[n, k, start:]
    for i in range(count):
        limit = radius[i] + ease
        rate = radial[i] / (limit * limit) if inverse[i] == zero and ease > zero else zero
        of_weight[i] = radial[i] * inverse[i] + rate * ease
        of_ease -= rate * radius[i]
    for m in range(g.shape[2]):
        g_row, s_row, on = g[n, k, m, start:], s[n, k, m, start:], scratch[MASK]
        _fetch_mask(counted, place, m, scratch)
        given, of_q = grad_new[n, k, m, start:], grad_q[n, k, m, start:]
        g_out, s_out = grads[0, n, k, m, start:], grads[1, n, k, m, start:]
        for i in range(count):
            image, of_new = g_row[i], given[i] + of_q[i]
            p = s_row[i] + before * image
            t, of_r = on[i] * (p + sigma * image), gamma * of_new + lead * of_q[i]
            of_t = on[i] * factor[i] * (of_r - t * inverse[i] * (inverse[i] * radial[i]))
            of_p, change = of_new - of_r + of_t, t * factor[i] - p
            of_before, of_sigma = of_before + of_p * image, of_sigma + of_t * image
            of_gamma, of_after = of_gamma + of_new * change, of_after - of_new * image
            of_lead += of_q[i] * change
            g_out[i], s_out[i] = before * of_p + sigma * of_t - after * of_new, of_p
    of_sigma += of_ease * delta
    for j, found in enumerate(
        (of_before, of_sigma, of_gamma, of_after, of_lead, zero, of_ease * sigma)
    ):
        sums[j] = found


@body
def _backward(
    first: int, end: int, g: Array, s: Array, knee: Array, weight: Array, counted: Array,
    coef: Array, floor: Any, grad_new: Array, grad_q: Array, grads: Array, grad_weight: Array,
    sums: Array,
) -> None:  # fmt: skip
    """``grads`` gets the gradients of ``g`` and ``s``, and ``sums`` the coefficients' and
    knee's."""
    scratch = np.empty((5, ROW), g.dtype)
    scratch[MASK] = 1
    for row in range(first, end):
        place = _prepare(row, g, s, knee, weight, counted, coef, floor, scratch)
        delta = knee[min(place[0], len(knee) - 1)]
        _backward_row(
            place, g, s, delta, counted, coef, scratch,
            grad_new, grad_q, grads, grad_weight, sums[row],
        )  # fmt: skip


@kernel
def forward(job: Any, *arguments: Any) -> int:
    return spread(_forward, job, arguments)


@kernel
def backward(job: Any, *arguments: Any) -> int:
    return spread(_backward, job, arguments)
