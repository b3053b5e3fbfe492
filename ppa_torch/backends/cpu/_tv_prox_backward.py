"""The backward pass of the TV prox on the CPU, with the layout of `_tv_prox_forward.py`.

The row of ``x`` holds whatever `_rise` is to take the differences of.
"""

from typing import Any

import numpy as np

from .._layout import ADJOINT_MARGIN, ADJOINT_TESTS
from ._lanes import WIDE, above, inverse_root, total
from ._memory import load_wide as load
from ._memory import store
from ._numba import body, inner, kernel
from ._threads import spread
from ._tv_prox_forward import X, _divergence, _dot, _field, _projected, _put, _rise

Array = Any
V, FACTOR, BEND, RESIDUAL, DIRECTION, NORMAL, ROWS = 0, 2, 3, 4, 7, 10, 13
"""``FACTOR`` is the inverse of the length of ``t`` and ``BEND`` its excess over 1, where it is
longer than 1. Only isotropic TV needs them."""


@inner
def _turned(t: Array, i: int, size: int, deep: bool) -> Any:
    count, first = size - i, deep * size + i
    return load(t, i, count * deep), load(t, first, count), load(t, first + size, count)


@inner
def _tangential(
    memory: Array, sizes: Array, i: int, shape: Any, deep: bool, isotropic: bool
) -> Any:
    w, pitch = _rise(memory, sizes, i, shape, deep), shape[2]
    n = _field(memory, i + NORMAL * pitch, pitch, deep)
    if isotropic:
        radial = _dot(n, w)
        return w[0] - n[0] * radial, w[1] - n[1] * radial, w[2] - n[2] * radial
    return w[0] - w[0] * n[0], w[1] - w[1] * n[1], w[2] - w[2] * n[2]


@inner
def _begin(
    grad: Array, scale: Any, t: Array, memory: Array, sizes: Array, shape: Any, isotropic: bool
) -> Any:
    """Fill every row, and return the residual's energy and the squared norm of the gradient."""
    (start, size, pitch, _), deep = shape, len(t) == 3
    energy = squares = load(memory, 0, 0)
    for i in range(0, size, WIDE // grad.itemsize):
        field, at, given = _turned(t, i, size, deep), start + i, load(grad, i, size - i) * scale
        square, (a, b, c) = _dot(field, field), field
        inverse = above(square, 1, inverse_root(square), 0)
        if isotropic:
            normal = a * inverse, b * inverse, c * inverse
            store(memory, at + FACTOR * pitch, WIDE, above(square, 1, inverse, 1))
            store(memory, at + BEND * pitch, WIDE, above(square, 1, square * inverse - 1, 0))
        else:
            normal = above(a * a, 1, 1, 0), above(b * b, 1, 1, 0), above(c * c, 1, 1, 0)
        _put(memory, at + NORMAL * pitch, pitch, deep, normal)
        store(memory, at + V * pitch, WIDE, given)
        store(memory, at + X * pitch, WIDE, given)
        squares = squares + given * given
    for at in range(start, start + size, WIDE // grad.itemsize):
        r = p = _tangential(memory, sizes, at, shape, deep, isotropic)
        if isotropic:
            factor = load(memory, at + FACTOR * pitch, WIDE)
            p = r[0] * factor, r[1] * factor, r[2] * factor
        _put(memory, at + RESIDUAL * pitch, pitch, deep, r)
        _put(memory, at + DIRECTION * pitch, pitch, deep, p)
        energy = energy + _dot(r, p)
    return total(energy), total(squares)


@inner
def _step(
    memory: Array, sizes: Array, shape: Any, before: Any, keep: Any, deep: bool, isotropic: bool
) -> tuple[Any, Any]:
    """One step of conjugate gradients, whose direction has the share ``keep`` of the last one's.

    Returns its length and the residual's new energy.
    """
    (start, size, pitch, _), lanes = shape, WIDE // memory.itemsize
    adjoint_energy = bent = energy = load(memory, 0, 0)
    for at in range(start, start + size, lanes):
        r = _field(memory, at + RESIDUAL * pitch, pitch, deep)
        p = _field(memory, at + DIRECTION * pitch, pitch, deep)
        if isotropic:
            factor = load(memory, at + FACTOR * pitch, WIDE)
            r = r[0] * factor, r[1] * factor, r[2] * factor
        p = r[0] + p[0] * keep, r[1] + p[1] * keep, r[2] + p[2] * keep
        _put(memory, at + DIRECTION * pitch, pitch, deep, p)
        if isotropic:
            bent = bent + _dot(p, p) * load(memory, at + BEND * pitch, WIDE)
    for at in range(start, start + size, lanes):
        adjoint = _divergence(memory, at + DIRECTION * pitch, shape, deep)
        store(memory, at + X * pitch, WIDE, adjoint)
        adjoint_energy = adjoint_energy + adjoint * adjoint
    step = memory.dtype.type(before / (total(adjoint_energy) / (12 if deep else 8) + total(bent)))
    for at in range(start, start + size, lanes):
        v = load(memory, at + V * pitch, WIDE) + load(memory, at + X * pitch, WIDE) * step
        store(memory, at + V * pitch, WIDE, v)
        w = _tangential(memory, sizes, at, shape, deep, isotropic)
        if isotropic:
            p = _field(memory, at + DIRECTION * pitch, pitch, deep)
            bend = load(memory, at + BEND * pitch, WIDE)
            w = w[0] - p[0] * bend, w[1] - p[1] * bend, w[2] - p[2] * bend
        r = _field(memory, at + RESIDUAL * pitch, pitch, deep)
        r = r[0] + w[0] * step, r[1] + w[1] * step, r[2] + w[2] * step
        _put(memory, at + RESIDUAL * pitch, pitch, deep, r)
        square = _dot(r, r)
        energy = energy + (
            square * load(memory, at + FACTOR * pitch, WIDE) if isotropic else square
        )
    return step, total(energy)


@inner
def _squared_norm(memory: Array, first: int, size: int) -> Any:
    squares = load(memory, 0, 0)
    for i in range(0, size, WIDE // memory.itemsize):
        squares = squares + load(memory, first + i, size - i) * load(memory, first + i, size - i)
    return total(squares)


@inner
def _backward(
    grad: Array, t: Array, goals: Any, memory: Array, sizes: Array, shape: Any, isotropic: bool,
    v: Array, halt: Array,
) -> tuple[Any, int]:  # fmt: skip
    """Fill ``v``, and return the gradient of ``lam`` and the steps."""
    (start, size, pitch, _), deep, (tol, most) = shape, len(t) == 3, goals
    tau, peak = 1 / (12 if deep else 8), np.finfo(grad.dtype).tiny
    for i in range(size):  # The gradient is brought to a size at which its squares stay in range.
        peak = max(peak, abs(grad[i]))
    energy, squares = _begin(grad, grad.dtype.type(1 / peak), t, memory, sizes, shape, isotropic)
    rounding, steps, gained = (8 * np.finfo(grad.dtype).eps) ** 2 * squares * tau, 0, 0.0
    keep = grad.dtype.type(0)
    while energy > rounding and steps < most and not halt[0]:
        if deep:
            step, after = _step(memory, sizes, shape, energy, keep, np.bool_(True), isotropic)
        else:
            step, after = _step(memory, sizes, shape, energy, keep, np.bool_(False), isotropic)
        steps, gained = steps + 1, gained + step * energy / tau
        keep, energy = grad.dtype.type(after / energy), after
        if steps % ADJOINT_TESTS == 0:
            goal = (ADJOINT_MARGIN * tol) ** 2 * _squared_norm(memory, start + V * pitch, size)
            if not gained * steps / ADJOINT_TESTS > goal:
                break
            gained = 0.0
    for i in range(0, size, WIDE // grad.itemsize):
        found = load(memory, start + i + V * pitch, size - i) * peak
        store(v, i, size - i, found)
        store(memory, start + i + X * pitch, WIDE, found)
    pairing = load(memory, 0, 0)
    for i in range(0, size, WIDE // grad.itemsize):
        u = _projected(_turned(t, i, size, deep), isotropic)
        pairing = pairing + _dot(u, _rise(memory, sizes, start + i, shape, deep))
    return -total(pairing) / tau, steps


@body
def _derive(
    first: int, end: int, grad: Array, t: Array, goals: Any, sizes: Array, shape: Any,
    isotropic: bool, v: Array, grad_lam: Array, steps: Array, halt: Array,
) -> None:  # fmt: skip
    memory = np.zeros((ROWS + 1) * shape[2], grad.dtype)
    memory = memory[-np.int64(memory.ctypes.data) % WIDE // grad.itemsize :]
    for n in range(first, end):
        given = grad[n], t[n], goals, memory, sizes, shape, isotropic
        grad_lam[n], steps[n] = _backward(*given, v[n], halt)


@kernel
def derive_planes(job: Any, *arguments: Any) -> int:
    return spread(_derive, job, arguments)
