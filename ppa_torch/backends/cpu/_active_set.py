"""The CPU kernel for the LASSO: an active-set method on the Gram matrix, in double precision.

The *support* holds the entries that may be non-zero, each with a sign. On it the problem is a
linear system, whose Cholesky factor ``R`` is updated as entries come and go. Each round lets in
some entries that violate the optimality condition, and then moves towards the system's solution. An
entry that reaches zero on the way leaves (Osborne, Presnell and Turlach 2000).
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._numba import as_array, body, inner, kernel
from ._threads import launch, launch_haltable, spread

Array = Any
_LARGEST_SUPPORT = 512
"""Beyond this, the matrix products of ADMM are quicker."""
_MOST_ROUNDS = 1000
_ENTERING = 0.5
"""An entry is let in if its violation is at least this share of the worst, and if this share of it
is left once the others are in. Hardly any then has to leave again."""


@inner
def _border(R: Array, k: int, row: Array, support: Array, ridge: float, column: Array) -> None:
    """Give ``R`` a column for ``support[k]``, whose row of the Gram matrix is ``row``. A dependent
    column gets a tiny pivot, so the next move follows the null direction until an entry leaves.
    The diagonal is kept as its reciprocal."""
    for i in range(k):
        column[i] = row[support[i]]
    whole = rest = row[support[k]] + ridge
    for i in range(k):
        value, later, entries = column[i] * R[i, i], column[i + 1 : k], R[i, i + 1 : k]
        R[i, k] = value
        rest -= value * value
        for j in range(len(later)):
            later[j] -= value * entries[j]
    R[k, k] = 1 / np.sqrt(max(rest, 1e-14 * whole, 1e-300))


@inner
def _unexplained(R: Array, k: int, z: Array, value: float) -> float:
    """The last step of solving ``Rᵀz = rhs``, but for the division. ``value`` is ``rhs[k]``."""
    for i in range(k):
        value -= R[i, k] * z[i]
    return value


@inner
def _back_substitute(R: Array, k: int, z: Array, d: Array) -> None:
    for i in range(k - 1, -1, -1):
        value, later, entries = z[i], d[i + 1 : k], R[i, i + 1 : k]
        for j in range(len(later)):
            value -= later[j] * entries[j]
        d[i] = value * R[i, i]


@inner
def _remove(R: Array, k: int, at: int, z: Array) -> None:
    """Take a column out of ``R``, and rotate its rows, and ``z``, until it is triangular."""
    for i in range(at + 1, k):
        R[i, i] = 1 / R[i, i]
    for i in range(k):
        entries = R[i, max(at, i - 1) : k]
        for j in range(len(entries) - 1):
            entries[j] = entries[j + 1]
    for i in range(at, k - 1):
        upper, lower = R[i, i : k - 1], R[i + 1, i : k - 1]
        inverse = 1 / np.sqrt(upper[0] * upper[0] + lower[0] * lower[0])
        cos, sin = upper[0] * inverse, lower[0] * inverse
        for j in range(len(upper)):
            upper[j], lower[j] = cos * upper[j] + sin * lower[j], cos * lower[j] - sin * upper[j]
        R[i, i], z[i], z[i + 1] = inverse, cos * z[i] + sin * z[i + 1], cos * z[i + 1] - sin * z[i]


@inner
def _descend(R: Array, k: int, support: Array, signs: Array, z: Array, d: Array, x: Array) -> int:
    """Move ``x`` to the minimum for these signs, and give the size of what is left of the support.
    An entry whose sign is 0 may have either."""
    while True:
        _back_substitute(R, k, z, d)
        share, first = 1.0, -1
        for i in range(k):
            here, slope = signs[i] * x[support[i]], -signs[i] * d[i]
            if slope > 0 and max(here, 0.0) <= share * slope:
                share, first = max(here, 0.0) / slope, i
        for i in range(k):
            x[support[i]] += share * d[i]
            z[i] *= 1 - share
        if first < 0:
            return k
        x[support[first]] = 0.0
        _remove(R, k, first, z)
        k -= 1
        for i in range(first, k):
            support[i], signs[i] = support[i + 1], signs[i + 1]


@inner
def _pushes(G: Array, c: Array, ridge: float, x: Array, support: Array, push: Array) -> None:
    """Minus the gradient of the smooth part. Four rows at a time save passes over the result."""
    for j in range(len(c)):
        push[j] = c[j] - ridge * x[j]
    for i in range(len(support) % 4):
        row, value = G[support[i]], x[support[i]]
        for j in range(len(c)):
            push[j] -= value * row[j]
    for i in range(len(support) % 4, len(support), 4):
        p, q, r, s = support[i], support[i + 1], support[i + 2], support[i + 3]
        rows, values = (G[p], G[q], G[r], G[s]), (x[p], x[q], x[r], x[s])
        for j in range(len(c)):
            first = values[0] * rows[0][j] + values[1] * rows[1][j]
            push[j] -= first + values[2] * rows[2][j] + values[3] * rows[3][j]


@inner
def _solve(
    G: Array, c: Array, lam: Array, ridge: float, positive: bool, most: int, x: Array, R: Array,
    support: Array, scratch: Array, halt: Array,
) -> int:  # fmt: skip
    """The rounds that were taken from the start ``x``, or 0 if it gave up."""
    push, excess, lengths, signs, z, d = (
        scratch[0], scratch[1], scratch[2], scratch[3], scratch[4], scratch[5]
    )  # fmt: skip
    n, k = len(c), 0
    for j in range(n):
        if x[j] != 0:
            if k == len(R):
                return 0
            support[k], signs[k] = j, np.sign(x[j]) * (positive or lam[j] > 0)
            _border(R, k, G[j], support, ridge, d)
            k += 1
    for rounds in range(1, most + 1):
        size, worst, best = 0.0, 0.0, -1
        _pushes(G, c, ridge, x, support[:k], push)
        for i in range(k):
            size += abs(x[support[i]]) * lengths[support[i]]
        poison = 0.0
        for j in range(n):  # This is each violation beyond rounding, for a column of length 1.
            allowed = lam[j] * (1 + 1e-10) + 4e-15 * (abs(c[j]) + size * lengths[j])
            excess[j] = ((push[j] if positive else abs(push[j])) - allowed) / (lengths[j] + 1e-300)
            poison += 0 * (push[j] + lam[j])
        settled, old = True, k
        for i in range(k):
            j = support[i]
            excess[j], rest = 0.0, push[j] - lam[j] * signs[i]
            settled &= abs(rest) <= 1e-10 * lam[j] + 2e-14 * (abs(c[j]) + size * lengths[j])
            z[i] = 0.0 if settled else _unexplained(R, i, z, rest) * R[i, i]
        for j in range(n):
            if excess[j] > worst:
                worst, best = excess[j], j
        if poison != 0 or halt[0] or (best >= 0 and k == len(R)):
            return 0
        if settled and best < 0:
            return rounds
        tried = 0
        for step in range(n if best >= 0 else 0):
            j = best + step - n * (best + step >= n)
            if excess[j] >= _ENTERING * worst and k < len(R) and tried < 16 + old:
                sign, support[k] = np.sign(push[j]), j
                _border(R, k, G[j], support, ridge, d)
                rest = _unexplained(R, k, z, push[j] - lam[j] * sign)
                dependent = R[k, k] * lengths[j] > 1e5  # Such a column must enter alone.
                tried += n + 16 if dependent and k == old else 1
                explained = sign * rest <= _ENTERING * excess[j] * lengths[j]
                if not (explained or (dependent and k > old)):
                    signs[k], z[k] = sign * (positive or lam[j] > 0), rest * R[k, k]
                    k += 1
        k = _descend(R, k, support, signs, z, d, x)
    return 0


@body
def _samples(
    first: int, end: int, G: Array, c: Array, lam: Array, ridge: float, positive: bool, most: int,
    x: Array, rounds: Array, halt: Array,
) -> None:  # fmt: skip
    n = c.shape[1]
    side = min(n, _LARGEST_SUPPORT)
    R, support, scratch = np.empty((side, side + 9)), np.empty(side, np.int64), np.empty((6, n))
    for k in range(first, end):
        own = G[k % len(G)]
        for j in range(n if k == first or len(G) > 1 else 0):
            scratch[2, j] = np.sqrt(own[j, j] + ridge)
        rounds[k] = _solve(
            own, c[k], lam[k % len(lam)], ridge, positive, most, x[k], R, support, scratch, halt
        )


@body
def _systems(first: int, end: int, G: Array, used: Array, ridge: float, v: Array) -> None:
    side = min(v.shape[1], _LARGEST_SUPPORT)
    R, support, z, d = (
        np.empty((side, side + 9)),
        np.empty(side, np.int64),
        np.empty(side),
        np.empty(side),
    )
    for sample in range(first, end):
        k = 0
        for j in range(v.shape[1]):
            if used[sample, j] and k < side:
                support[k] = j
                _border(R, k, G[sample % len(G), j], support, ridge, d)
                z[k] = _unexplained(R, k, z, v[sample, j]) * R[k, k]
                k += 1
            v[sample, j] = 0.0
        _back_substitute(R, k, z, d)
        for i in range(k):
            v[sample, support[i]] = d[i]


@kernel
def _forward(job: Any, *arguments: Any) -> int:
    return spread(_samples, job, arguments)


@kernel
def _backward(job: Any, *arguments: Any) -> int:
    return spread(_systems, job, arguments)


def active_set(
    gram: Tensor, correlations: Tensor, lam: Tensor, ridge: float, positive: bool, max_iter: int,
    x: Tensor,
) -> Tensor:  # fmt: skip
    """Turn the start ``x`` into the solution, and give each sample's rounds, or 0 for none."""
    (count, size), rounds = x.shape, torch.empty_like(x[:, 0], dtype=torch.int64)
    tables = [as_array(t.contiguous()) for t in (gram, correlations, lam.expand(-1, size))]
    settings = float(ridge), bool(positive), min(max_iter, _MOST_ROUNDS)
    work = count * size**2
    launch_haltable(_forward, count, work, 8 * work, *tables, *settings, x.numpy(), rounds.numpy())
    return rounds


def on_support(gram: Tensor, used: Tensor, ridge: float, rhs: Tensor) -> Tensor:
    """Solve with the rows and columns of ``gram + ridge·I`` that are ``used``."""
    v = rhs.to(gram.dtype, copy=True, memory_format=torch.contiguous_format)
    arrays = as_array(gram.contiguous()), as_array(used.contiguous()), float(ridge), v.numpy()
    launch(_backward, len(v), v.numel() * v.shape[1], *arrays)
    return v
