"""The TV prox's forward pass on the CPU: one task takes every step of one plane, in the cache.

A plane is flat, and its neighbours lie at fixed ``offsets``. ``sizes`` holds each direction's step
size, or zero where a difference would cross the edge. Scratch holds rows of ``pitch`` entries,
between margins of zeros. There are always three directions, and in 2-D the first is skipped.
"""

from typing import Any

import numpy as np

from .._layout import PLANE_OVERRUN, PLANE_TESTS
from ._lanes import WIDE, above, inverse_root, total
from ._memory import load_wide as load
from ._memory import store
from ._numba import body, inner, kernel
from ._threads import spread

Array = Any
Z, X, U, AHEAD, ROWS = 0, 1, 2, 5, 8
"""The first row of each quantity in scratch; a field has three."""


@inner
def _field(memory: Array, at: int, pitch: int, deep: bool) -> Any:
    return (
        load(memory, at, WIDE * deep),
        load(memory, at + pitch, WIDE),
        load(memory, at + 2 * pitch, WIDE),
    )


@inner
def _put(memory: Array, at: int, pitch: int, deep: bool, field: Any) -> None:
    if deep:
        store(memory, at, WIDE, field[0])
    store(memory, at + pitch, WIDE, field[1])
    store(memory, at + 2 * pitch, WIDE, field[2])


@inner
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner
def _clipped(t: Any) -> Any:
    return above(t, 1, 1, above(t, -1, t, -1))


@inner
def _projected(t: Any, isotropic: bool) -> Any:
    if not isotropic:
        return _clipped(t[0]), _clipped(t[1]), _clipped(t[2])
    square = _dot(t, t)
    factor = above(square, 1, inverse_root(square), 1)
    return t[0] * factor, t[1] * factor, t[2] * factor


@inner
def _divergence(memory: Array, at: int, shape: Any, deep: bool) -> Any:
    """``−Dᵀfield``."""
    _, _, pitch, (depth, width) = shape
    a, b, c = _field(memory, at, pitch, deep)
    before = load(memory, at + pitch - width, WIDE) + load(memory, at + 2 * pitch - 1, WIDE)
    if deep:
        before = before + load(memory, at - depth, WIDE)
    return a + b + c - before


@inner
def _descend(memory: Array, row: int, shape: Any, deep: bool) -> None:
    """``x = z − Dᵀfield``."""
    start, size, pitch, _ = shape
    for i in range(start, start + size, WIDE // memory.itemsize):
        x = load(memory, i, WIDE) + _divergence(memory, i + row * pitch, shape, deep)
        store(memory, i + X * pitch, WIDE, x)


@inner
def _rise(memory: Array, sizes: Array, i: int, shape: Any, deep: bool) -> Any:
    """The step size times the differences of ``x``."""
    start, _, pitch, (depth, width) = shape
    at, (a, b, c) = i + X * pitch, _field(sizes, i - start, pitch, deep)
    here = load(memory, at, WIDE)
    if deep:
        a = a * (load(memory, at + depth, WIDE) - here)
    return a, b * (load(memory, at + width, WIDE) - here), c * (load(memory, at + 1, WIDE) - here)


@inner
def _step(memory: Array, sizes: Array, shape: Any, k: int, deep: bool, isotropic: bool) -> None:
    start, size, pitch, _ = shape
    momentum = memory.dtype.type((k - 1) / (k + 2))
    _descend(memory, AHEAD, shape, deep)
    for i in range(start, start + size, WIDE // memory.itemsize):
        g, q = _rise(memory, sizes, i, shape, deep), _field(memory, i + AHEAD * pitch, pitch, deep)
        u = _projected((q[0] + g[0], q[1] + g[1], q[2] + g[2]), isotropic)
        old = _field(memory, i + U * pitch, pitch, deep)
        _put(memory, i + U * pitch, pitch, deep, u)
        ahead = (
            u[0] + (u[0] - old[0]) * momentum,
            u[1] + (u[1] - old[1]) * momentum,
            u[2] + (u[2] - old[2]) * momentum,
        )
        _put(memory, i + AHEAD * pitch, pitch, deep, ahead)


@inner
def _steps(
    memory: Array, sizes: Array, shape: Any, span: Any, deep: bool, isotropic: bool, halt: Array
) -> None:
    """Take some steps, after which ``x`` is that of ``u``. Constant flags compile to loops with no
    branch.
    """
    for k in range(span[0] + 1, span[1] + 1):
        if halt[0]:
            return
        if deep:
            _step(memory, sizes, shape, k, np.bool_(True), isotropic)
        else:
            _step(memory, sizes, shape, k, np.bool_(False), isotropic)
    _descend(memory, U, shape, deep)


@inner
def _gap(memory: Array, sizes: Array, shape: Any, deep: bool, isotropic: bool) -> Any:
    """The duality gap, the objective, and ``‖x‖²``."""
    start, size, pitch, _ = shape
    value = pairing = misfit = left = load(memory, 0, 0)
    for i in range(start, start + size, WIDE // memory.itemsize):
        g, adjoint = (
            _rise(memory, sizes, i, shape, deep),
            load(memory, i, WIDE) - load(memory, i + X * pitch, WIDE),
        )
        if isotropic:
            square = _dot(g, g)
            value = value + above(square, 1e-30, square * inverse_root(square), 0)
        else:
            for part in g:
                value = value + above(part, 0, part, 0 - part)
        pairing, misfit = (
            pairing + _dot(g, _field(memory, i + U * pitch, pitch, deep)),
            misfit + adjoint * adjoint,
        )
        left = left + load(memory, i + X * pitch, WIDE) * load(memory, i + X * pitch, WIDE)
    scale = 12.0 if deep else 8.0
    return scale * total(value - pairing), scale * total(value) + total(misfit) / 2, total(left)


@inner
def _forward(
    y: Array, lam: Any, goals: Any, memory: Array, sizes: Array, shape: Any, isotropic: bool,
    x: Array, t: Array, halt: Array,
) -> int:  # fmt: skip
    (start, size, pitch, _), deep, number = shape, len(t) == 3, y.dtype.type
    mean = peak = energy = number(0)
    for i in range(size):
        mean, peak = mean + y[i], max(peak, abs(y[i]))
    mean, unit = mean / number(size), max(lam, number(1e-9) * peak, np.finfo(y.dtype).tiny)
    z, steps = memory[start:], 0
    for i in range(size):
        z[i] = (y[i] - mean) / unit
        energy += z[i] * z[i]
    distance, share, most, overrun = goals
    while not halt[0]:
        span = steps, min(steps + PLANE_TESTS, most)
        _steps(memory, sizes, shape, span, deep, isotropic, halt)
        steps, (gap, objective, left) = span[1], _gap(memory, sizes, shape, deep, isotropic)
        goal = distance * distance * energy
        if steps == most or left < goal or not gap > goal + share * objective:
            break
    for i in range(0, size, WIDE // y.itemsize):
        adjoint = load(memory, start + i, WIDE) - load(memory, start + i + X * pitch, WIDE)
        store(x, i, size - i, load(y, i, size - i) - adjoint * lam)
    if overrun:
        span = steps, min(PLANE_OVERRUN * steps, most)
        _steps(memory, sizes, shape, span, deep, isotropic, halt)
    for i in range(0, size, WIDE // y.itemsize):
        at = start + i
        g, u = _rise(memory, sizes, at, shape, deep), _field(memory, at + U * pitch, pitch, deep)
        for d in range(1 - deep, 3):
            store(t, (d - 1 + deep) * size + i, size - i, u[d] + g[d])
    return steps


@body
def _solve(
    first: int, end: int, y: Array, lam: Array, goals: Any, sizes: Array, shape: Any,
    isotropic: bool, x: Array, t: Array, steps: Array, halt: Array,
) -> None:  # fmt: skip
    memory, pitch = np.zeros((ROWS + 1) * shape[2], y.dtype), shape[2]
    memory = memory[-np.int64(memory.ctypes.data) % WIDE // y.itemsize :]
    for n in range(first, end):
        for i in range(U * pitch, ROWS * pitch):
            memory[i] = 0
        steps[n] = _forward(y[n], lam[n], goals, memory, sizes, shape, isotropic, x[n], t[n], halt)
        if not np.isfinite(x[n, 0]):  # The margins must be zero again for the next plane.
            memory[:] = 0


@kernel
def solve_planes(job: Any, *arguments: Any) -> int:
    return spread(_solve, job, arguments)
