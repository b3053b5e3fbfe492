"""Exact TV denoising in one dimension, by dynamic programming in linear time (Johnson 2013).

The derivative of the best cost of the first ``k`` samples, as a function of the last, rises and is
piecewise linear. Each step clips it to ``±lam``, which drops knots from its two ends, and adds
``x − y[k]``. Each clip lies at the mean of a *pool* of samples, shifted by ``lam``. The solution is
then each sample's successor, clipped to where the clipping was.
"""

from typing import Any

import numpy as np

from ._numba import body, inner, kernel
from ._threads import spread

Array = Any
STRETCH = 2**14
"""The samples in one task. The threads share a longer signal."""


@inner
def _pooled(knots: Array, at: int, stop: int, way: int, total: float) -> tuple[int, float, float]:
    """Walk inwards from one end until the mean of the pool stops short of a knot. Returns that
    knot, and the pool's count and total."""
    count = 1.0
    while at != stop and way * knots[np.uint64(at)] * count < way * total:
        count += way * knots[np.uint64(at + 1)]
        total += way * knots[np.uint64(at + 2)]
        at += 3 * way
    return at, count, total


@inner
def _place(knots: Array, at: int, count: float, total: float) -> float:
    """A knot is its place, and what a pool's count and total gain on passing it rightwards."""
    place = knots[np.uint64(at)] = total / count
    knots[np.uint64(at + 1)], knots[np.uint64(at + 2)] = count, total
    return place


@inner
def _denoise(
    y: Array, lam: float, entering: float, leaving: float, knots: Array, x: Array, t: Array
) -> None:
    """``entering`` and ``leaving`` are the signs of the jumps at the two ends, or zero."""
    size, origin = len(y), y[0] - entering * lam
    left, right, last = 3 * size, 3 * size + 3, leaving * lam
    low, high = _place(knots, left, 1.0, -lam), _place(knots, right, -1.0, -lam)
    for k in range(size - 1):
        x[k], t[k] = low + origin, high + origin  # The limits wait in the results' memory.
        value = y[k + 1] - origin
        if k + 2 == size:
            _, count, total = _pooled(knots, left, right + 3, 1, value + last + lam)
            last = total / count
            break
        left, count, total = _pooled(knots, left, right + 3, 1, value)
        right, number, amount = _pooled(knots, right, left - 3, -1, value)
        left, right = left - 3, right + 3
        low, high = _place(knots, left, count, total), _place(knots, right, -number, -amount)
    x[-1], t[-1] = last + origin, 2 * leaving
    after = x[-1]
    for k in range(size - 2, -1, -1):
        at = np.uint64(k)
        least, most = x[at], t[at]
        t[at] = 2 * ((after > most) - (after < least))
        x[at] = after = min(max(after, least), most)


@inner
def _cut(y: Array, lam: float, first: int, end: int) -> tuple[int, float]:
    """The first sample of a range that the solution must jump to, or ``end``; and the jump's sign.
    No sample moves by more than ``2·lam``, and the two sides of a jump are separate problems."""
    for k in range(first, end):
        rise = np.float64(y[k]) - y[k - 1]
        if abs(rise) > 4 * lam:
            return k, np.sign(rise)
    return end, 0.0


@body
def _solve(first: int, end: int, y: Array, lam: Array, x: Array, t: Array) -> None:
    """A task runs from the first cut in its stretch to the first cut after that stretch.

    ``t`` is ±2 where the solution jumps up or down, and zero elsewhere.
    """
    size, knots = y.shape[1], np.empty(0)
    for task in range(first, end):
        n, stretch = divmod(task, (size + STRETCH - 1) // STRETCH)
        weight, limit = np.float64(lam[n]), min((stretch + 1) * STRETCH, size)
        start, entering = _cut(y[n], weight, stretch * STRETCH, limit) if stretch else (0, 0.0)
        if start < limit:
            stop, leaving = _cut(y[n], weight, limit, size)
            own, needed = slice(start, stop), 6 * (stop - start + 1)
            knots = knots if len(knots) >= needed else np.empty(needed)
            _denoise(y[n][own], weight, entering, leaving, knots, x[n][own], t[n][own])


@inner
def _derive(first: int, end: int, grad: Array, t: Array, v: Array, grad_lam: Array) -> None:
    """The derivative averages over each flat stretch."""
    size = grad.shape[1]
    for n in range(first, end):
        start, running, entering, found = 0, 0.0, 0.0, 0.0
        for k in range(size):
            running += grad[n, k]
            if abs(t[n, k]) > 1 or k + 1 == size:
                mean, leaving = running / (k + 1 - start), np.sign(t[n, k])
                for i in range(start, k + 1):
                    v[n, i] = mean
                found += mean * (leaving - entering)
                start, running, entering = k + 1, 0.0, leaving
        grad_lam[n] = found


@kernel
def solve(job: Any, *arguments: Any) -> int:
    return spread(_solve, job, arguments)


@kernel
def derive(job: Any, *arguments: Any) -> int:
    return spread(_derive, job, arguments)
