"""The CPU twin of `planes`: one task takes every step of one plane, while it is in the cache.

A plane is flat, and its neighbours lie at fixed ``offsets``. ``sizes`` holds each direction's step
size, or zero where a difference would cross the edge. Scratch holds rows of ``pitch`` entries,
between margins of zeros. There are always three directions, and in 2-D the first is skipped.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._layout import PLANE_TESTS
from . import _strings
from ._lanes import WIDE, above, inverse_root, total
from ._memory import load_wide as load
from ._memory import store
from ._numba import as_array, body, inner, kernel
from ._threads import launch, spread

Array = Any
Z, X, FACTOR, U, AHEAD, NORMAL, ROWS = 0, 1, 2, 3, 6, 9, 12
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
def _descend(memory: Array, row: int, shape: Any, deep: bool) -> None:
    """``x = z − Dᵀfield``."""
    start, size, pitch, (depth, width) = shape
    for i in range(start, start + size, WIDE // memory.itemsize):
        at = i + row * pitch
        a, b, c = _field(memory, at, pitch, deep)
        before = load(memory, at + pitch - width, WIDE) + load(memory, at + 2 * pitch - 1, WIDE)
        if deep:
            before = before + load(memory, at - depth, WIDE)
        store(memory, i + X * pitch, WIDE, load(memory, i, WIDE) + (a + b + c - before))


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
def _step(
    memory: Array, sizes: Array, shape: Any, k: int, deep: bool, isotropic: bool, linear: bool
) -> None:
    start, size, pitch, _ = shape
    momentum = memory.dtype.type((k - 1) / (k + 2))
    _descend(memory, AHEAD, shape, deep)
    for i in range(start, start + size, WIDE // memory.itemsize):
        g, q = _rise(memory, sizes, i, shape, deep), _field(memory, i + AHEAD * pitch, pitch, deep)
        t, old = (q[0] + g[0], q[1] + g[1], q[2] + g[2]), _field(memory, i + U * pitch, pitch, deep)
        if linear:
            n = _field(memory, i + NORMAL * pitch, pitch, deep)
            if isotropic:
                radial, factor = _dot(n, t), load(memory, i + FACTOR * pitch, WIDE)
                u = (
                    (t[0] - n[0] * radial) * factor,
                    (t[1] - n[1] * radial) * factor,
                    (t[2] - n[2] * radial) * factor,
                )
            else:
                u = t[0] - t[0] * n[0] * n[0], t[1] - t[1] * n[1] * n[1], t[2] - t[2] * n[2] * n[2]
        else:
            u = _projected(t, isotropic)
        _put(memory, i + U * pitch, pitch, deep, u)
        ahead = (
            u[0] + (u[0] - old[0]) * momentum,
            u[1] + (u[1] - old[1]) * momentum,
            u[2] + (u[2] - old[2]) * momentum,
        )
        _put(memory, i + AHEAD * pitch, pitch, deep, ahead)


@inner
def _steps(
    memory: Array, sizes: Array, shape: Any, span: Any, deep: bool, isotropic: bool, linear: bool
) -> None:
    """Constant flags compile to loops without the other cases. Afterwards ``x`` is that of
    ``u``."""
    for k in range(span[0] + 1, span[1] + 1):
        if deep:
            _step(memory, sizes, shape, k, np.bool_(True), isotropic, linear)
        else:
            _step(memory, sizes, shape, k, np.bool_(False), isotropic, linear)
    _descend(memory, U, shape, deep)


@inner
def _gap(memory: Array, sizes: Array, shape: Any, deep: bool, isotropic: bool) -> Any:
    """The duality gap, the objective, and ``‖x‖²``."""
    start, size, pitch, _ = shape
    value = pairing = misfit = left = load(memory, 0, 0)
    for i in range(start, start + size, WIDE // memory.itemsize):
        g, pull = (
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
            misfit + pull * pull,
        )
        left = left + load(memory, i + X * pitch, WIDE) * load(memory, i + X * pitch, WIDE)
    scale = 12.0 if deep else 8.0
    return scale * total(value - pairing), scale * total(value) + total(misfit) / 2, total(left)


@inner
def _forward(
    y: Array, lam: Any, goals: Any, memory: Array, sizes: Array, shape: Any, isotropic: bool,
    x: Array, t: Array,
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
    distance, share, most = goals
    while True:
        span = steps, min(steps + PLANE_TESTS, most)
        _steps(memory, sizes, shape, span, deep, isotropic, np.bool_(False))
        steps, (gap, objective, left) = span[1], _gap(memory, sizes, shape, deep, isotropic)
        goal = distance * distance * energy
        if steps == most or left < goal or not gap > goal + share * objective:
            break
    for i in range(0, size, WIDE // y.itemsize):
        at = start + i
        pull = load(memory, at, WIDE) - load(memory, at + X * pitch, WIDE)
        store(x, i, size - i, load(y, i, size - i) - pull * lam)
        g, u = _rise(memory, sizes, at, shape, deep), _field(memory, at + U * pitch, pitch, deep)
        for d in range(1 - deep, 3):
            store(t, (d - 1 + deep) * size + i, size - i, u[d] + g[d])
    return steps


@inner
def _turned(t: Array, i: int, size: int, deep: bool) -> Any:
    count, first = size - i, deep * size + i
    return load(t, i, count * deep), load(t, first, count), load(t, first + size, count)


@inner
def _backward(
    grad: Array,
    t: Array,
    steps: int,
    memory: Array,
    sizes: Array,
    shape: Any,
    isotropic: bool,
    v: Array,
) -> Any:
    (start, size, pitch, _), deep = shape, len(t) == 3
    for i in range(0, size, WIDE // grad.itemsize):
        field, at = _turned(t, i, size, deep), start + i
        square = _dot(field, field)
        inverse = above(square, 1, inverse_root(square), 0)
        a, b, c = field
        if isotropic:
            normal = a * inverse, b * inverse, c * inverse
        else:
            normal = above(a * a, 1, 1, 0), above(b * b, 1, 1, 0), above(c * c, 1, 1, 0)
        _put(memory, at + NORMAL * pitch, pitch, deep, normal)
        store(memory, at + FACTOR * pitch, WIDE, above(square, 1, inverse, 1))
        store(memory, at, WIDE, load(grad, i, size - i))
    _steps(memory, sizes, shape, (np.int64(0), steps), deep, isotropic, np.bool_(True))
    pairing = load(memory, 0, 0)
    for i in range(0, size, WIDE // grad.itemsize):
        store(v, i, size - i, load(memory, start + i + X * pitch, WIDE))
        u = _projected(_turned(t, i, size, deep), isotropic)
        pairing = pairing + _dot(u, _rise(memory, sizes, start + i, shape, deep))
    return total(pairing) * (-12 if deep else -8)


@inner
def _cleared(memory: Array, pitch: int) -> None:
    for i in range(U * pitch, NORMAL * pitch):
        memory[i] = 0


@body
def _solve(
    first: int, end: int, y: Array, lam: Array, goals: Any, sizes: Array, shape: Any,
    isotropic: bool, x: Array, t: Array, steps: Array,
) -> None:  # fmt: skip
    memory = np.zeros((ROWS + 1) * shape[2], y.dtype)
    memory = memory[-np.int64(memory.ctypes.data) % WIDE // y.itemsize :]
    for n in range(first, end):
        _cleared(memory, shape[2])
        steps[n] = _forward(y[n], lam[n], goals, memory, sizes, shape, isotropic, x[n], t[n])
        if not np.isfinite(x[n, 0]):  # The margins must be zero again for the next plane.
            memory[:] = 0


@body
def _derive(
    first: int, end: int, grad: Array, t: Array, steps: Array, sizes: Array, shape: Any,
    isotropic: bool, v: Array, of_lam: Array,
) -> None:  # fmt: skip
    memory = np.zeros((ROWS + 1) * shape[2], grad.dtype)
    memory = memory[-np.int64(memory.ctypes.data) % WIDE // grad.itemsize :]
    for n in range(first, end):
        _cleared(memory, shape[2])
        of_lam[n] = _backward(
            grad[n], t[n], np.int64(steps[n]), memory, sizes, shape, isotropic, v[n]
        )


@kernel
def solve_planes(job: Any, *arguments: Any) -> int:
    return spread(_solve, job, arguments)


@kernel
def derive_planes(job: Any, *arguments: Any) -> int:
    return spread(_derive, job, arguments)


def _geometry(like: Tensor) -> tuple[Array, tuple[Any, ...]]:
    """The step sizes; and where a row starts, its size, its pitch and the offsets."""
    space, size = like.shape[1:], math.prod(like.shape[1:])
    offsets = math.prod(space[-2:]) * (len(space) == 3), space[-1]
    start, length = (-(-count // 16) * 16 for count in (max(offsets), size))
    pitch = start + length + 16
    sizes = np.zeros((3, pitch), as_array(like).dtype)
    for axis in range(-len(space), 0):
        row = sizes[axis, :size].reshape(space)
        np.moveaxis(row, axis, 0)[:-1] = 0.25 / len(space)
    return sizes, (start, size, pitch, offsets)


def _rows(x: Tensor, lead: int = 1) -> Array:
    return as_array(x).reshape(*x.shape[:lead], -1)


def solve(y: Tensor, lam: Tensor, isotropic: bool, *goals: Any) -> tuple[Tensor, Tensor, Tensor]:
    x, t = torch.empty_like(y), y.new_empty(len(y), y.ndim - 1, *y.shape[1:])
    steps = torch.zeros(len(y), dtype=torch.int32)
    if y.ndim == 2:
        tasks = len(y) * -(-y.shape[1] // _strings.STRETCH)
        launch(_strings.solve, tasks, 4 * y.numel(), _rows(y), as_array(lam), _rows(x), _rows(t))
        _rows(x)[~np.isfinite(as_array(y.detach().sum(1)))] = np.nan
    else:
        given = (
            _rows(y),
            as_array(lam),
            (float(goals[0]), float(goals[1]), goals[2]),
            *_geometry(y),
            isotropic,
        )
        launch(solve_planes, len(y), 30 * y.numel(), *given, _rows(x), _rows(t, 2), steps.numpy())
    return x, t, steps


def derivative(grad: Tensor, t: Tensor, steps: Tensor, isotropic: bool) -> tuple[Tensor, Tensor]:
    v, of_lam = torch.empty_like(grad), grad.new_empty(len(grad))
    if grad.ndim == 2:
        launch(
            _strings.derive, len(v), v.numel(), as_array(grad), _rows(t), v.numpy(), of_lam.numpy()
        )
    else:
        given = _rows(grad), _rows(t, 2), steps.numpy(), *_geometry(grad), isotropic
        launch(derive_planes, len(v), 30 * v.numel(), *given, _rows(v), of_lam.numpy())
    return v, of_lam
