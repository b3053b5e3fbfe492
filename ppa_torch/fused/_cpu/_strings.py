"""Exact TV denoising in one dimension, by dynamic programming in linear time (Johnson 2013).

The derivative of the best cost of the first ``k`` samples, as a function of the last, rises and is
piecewise linear. Each step clips it to ``±lam``, which drops knots from its two ends, and adds
``x − y[k]``. The solution is then each sample's successor, clipped to where the clipping was.
"""

from typing import Any

import numpy as np

from ._numba import body, inner, kernel
from ._threads import spread

Array = Any


@inner
def _denoise(y: Array, lam: float, knots: Array, x: Array, t: Array) -> None:
    """A knot is its place, and what the slope and the intercept gain on passing it rightwards."""
    size, origin = len(y), np.float64(y[0])
    left, right, edge = size, size, 0.0
    for k in range(size):
        value, level = y[k] - origin, lam if k + 1 < size else 0.0
        slope, intercept = 1.0, -edge - value
        while left < right and slope * knots[left, 0] + intercept < -level:
            slope, intercept, left = slope + knots[left, 1], intercept + knots[left, 2], left + 1
        fall, rest = 1.0, edge - value
        while left < right and fall * knots[right - 1, 0] + rest > level:
            fall, rest, right = fall - knots[right - 1, 1], rest - knots[right - 1, 2], right - 1
        low, high = (-level - intercept) / slope, (level - rest) / fall
        left, right, edge = left - 1, right + 1, lam
        knots[left, 0], knots[left, 1], knots[left, 2] = low, slope, intercept + level
        knots[right - 1, 0], knots[right - 1, 1], knots[right - 1, 2] = high, -fall, level - rest
        x[k], t[k] = low + origin, high + origin  # The limits wait in the results' memory.
    after = x[size - 1]
    for k in range(size - 1, -1, -1):
        low, high = x[k], t[k]
        t[k] = 2 * ((after > high) - (after < low)) if k + 1 < size else 0
        x[k] = after = min(max(after, low), high)
    if not np.isfinite(y.sum()):
        x[:] = np.nan


@body
def _solve(first: int, end: int, y: Array, lam: Array, x: Array, t: Array) -> None:
    """``t`` is ±2 where the solution jumps up or down, and zero elsewhere."""
    knots = np.empty((2 * y.shape[1] + 2, 3))
    for n in range(first, end):
        _denoise(y[n], np.float64(lam[n]), knots, x[n], t[n])


@inner
def _derive(first: int, end: int, grad: Array, t: Array, v: Array, of_lam: Array) -> None:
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
        of_lam[n] = found


@kernel
def solve(job: Any, *arguments: Any) -> int:
    return spread(_solve, job, arguments)


@kernel
def derive(job: Any, *arguments: Any) -> int:
    return spread(_derive, job, arguments)
