"""The CPU kernel for MRI with several coils; `operators/_encoding.py` defines what it gives.

One coil's plane stays in the cache from the image to k-space and back. As in `_spectral`, its rows
are transformed a laneful at a time and transposed into strips, which are transformed along the
columns. Images are complex numbers in pairs, and a conjugation makes each DFT an inverse one.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from ..._batch import added, with_axes
from ...operators import ADJOINT, FORWARD, NORMAL
from ._fft import transform
from ._fft_plan import Plan, plan
from ._fourier import suits
from ._lanes import LINE, conjugate, lanes_of
from ._memory import get, load, pointer, put, store, transpose
from ._numba import as_array, body, inner, kernel
from ._threads import launch, spread, workers

Array = Any


@inner
def _between(z: Array, strips: Array, slots: Array, spare: Array, apart: int, out: bool) -> None:
    """Copy a laneful of rows' spectra from ``z`` ``out`` to the strips, or back."""
    lanes, width = lanes_of(z), len(slots)
    for left in range(0, width, lanes):
        strip, count = pointer(strips, left // lanes * apart), min(lanes, width - left)
        for j in range(count if out else 0):
            put(spare, j, get(z, slots[left + j]))
        for part in range(2):
            tile = part * lanes, 2 * lanes, lanes, lanes
            if out:
                transpose(spare, (part * lanes, 2 * lanes, count, lanes), strip, tile)
            else:
                transpose(strip, tile, spare, tile)
        for j in range(0 if out else count):
            put(z, slots[left + j], get(spare, j))


@inner
def _rows(
    image: Array, coil: Array, count: int, width: int, z: Array, rows: Array, pairs: Array,
    back: bool,
) -> None:  # fmt: skip
    """Put ``count`` rows of ``coil·image`` into ``z``. Or, going ``back``, add ``conj(coil·z)`` to
    the image. ``rows`` is scratch, and ``pairs`` is the same memory as real numbers."""
    lanes = lanes_of(z)
    for left in range(0, 2 * width if back else 0, lanes):
        window = left, 2 * width, count, 2 * width - left
        transpose(z, (left * lanes, lanes, lanes, lanes), pairs, window)
    for at in range(0, count * width, lanes):
        rest = count * width - at
        if back:
            found = conjugate(load(coil, at, rest) * load(rows, at, rest))
            store(image, at, rest, load(image, at, rest) + found)
        else:
            store(rows, at, rest, load(coil, at, rest) * load(image, at, rest))
    for left in range(0, 0 if back else 2 * width, lanes):
        window = left, 2 * width, count, 2 * width - left
        transpose(pairs, window, z, (left * lanes, lanes, lanes, lanes))


@inner
def _weighed(
    way: int,
    strip: Array,
    slots: Array,
    k: Array,
    after: Array,
    width: int,
    rest: int,
    scale: float,
) -> None:
    """What happens to one strip in k-space. It is left conjugated for the way back."""
    for row in range(len(slots)):
        weight = load(after, row * width, rest) * scale
        if way == FORWARD:
            store(k, row * width, rest, get(strip, slots[row]) * weight)
        elif way == ADJOINT:
            put(strip, slots[row], conjugate(load(k, row * width, rest)) * weight)
        else:
            put(strip, slots[row], conjugate(get(strip, slots[row]) * weight))


@body
def _tasks(
    first: int, end: int, way: int, x: Array, k: Array, before: Array, after: Array, along: Any,
    across: Any, scale: float, real: Array,
) -> int:  # fmt: skip
    """A task is a sample and a group of its coils. ``x`` holds the images that are read and
    those that are written, ``(N, groups, pixels)``. ``real`` only tells the precision."""
    (source, target), (_, coils, _), lanes = x, before.shape, lanes_of(real)
    height, width, groups = len(across[2]), len(along[2]), target.shape[1]
    apart, size = 2 * lanes * lanes * -(-height // lanes), 2 * lanes * (max(height, width) + lanes)
    memory = np.zeros(2 * size + apart * -(-width // lanes) + lanes, real.dtype)
    z = pointer(memory, (-np.int64(memory.ctypes.data) & LINE - 1) // real.itemsize)
    spare, strips, rows = pointer(z, size), pointer(z, 2 * size), np.empty(lanes * width, k.dtype)
    pairs = pointer(rows.view(real.dtype), 0)
    for task in range(first, end):
        n, group = divmod(task, groups)
        for c in range(group, coils, groups):
            coil, mask = before[n % len(before), c], after[n % len(after), c % after.shape[1]]
            for top in range(0, 0 if way == ADJOINT else height, lanes):
                at, count = top * width, min(lanes, height - top)
                image = pointer(source[n, 0], at)
                _rows(image, pointer(coil, at), count, width, z, pointer(rows, 0), pairs, False)
                transform(z, along[0], along[1], spare, np.bool_(False))
                _between(z, pointer(strips, 2 * lanes * top), along[2], spare, apart, True)
            for left in range(0, width, lanes):
                strip = pointer(strips, left // lanes * apart)
                data = pointer(k, 0 if way == NORMAL else (n * coils + c) * height * width + left)
                if way != ADJOINT:
                    transform(strip, across[0], across[1], spare, np.bool_(False))
                _weighed(
                    way, strip, across[2], data, pointer(mask, left), width, width - left, scale
                )
                if way != FORWARD:
                    transform(strip, across[0], across[1], spare, np.bool_(True))
            for top in range(0, 0 if way == FORWARD else height, lanes):
                at, count = top * width, min(lanes, height - top)
                _between(z, pointer(strips, 2 * lanes * top), along[2], spare, apart, False)
                transform(z, along[0], along[1], spare, np.bool_(True))
                image = pointer(target[n, group], at)
                _rows(image, pointer(coil, at), count, width, z, pointer(rows, 0), pairs, True)
    return len(memory) + len(rows)  # This keeps them alive.


@kernel
def _run(job: Any, *arguments: Any) -> int:
    return spread(_tasks, job, arguments)


def _plan(size: int, transformed: bool, real: Any) -> tuple[Any, ...]:
    """Along an axis that is not ``transformed``, there are no passes."""
    found = plan((size if transformed else 1,), real)
    return tuple(found if transformed else Plan(*found[:2], np.arange(size)))


def encode(
    way: int, v: Tensor, before: Tensor, after: Tensor, axes: tuple[int, ...]
) -> Tensor | None:
    if not suits(v):
        return None
    space, coils = v.shape[2:], before.shape[-3]
    tables = [with_axes(t.to(v.dtype), 4) for t in (before, after)]
    samples = max(len(t) for t in (v, *tables))
    if any(len(t) not in (1, samples) for t in tables) or len(v) != samples:
        return None
    groups = min(coils, -(-workers() // samples))
    x = v.new_zeros(samples, groups, *((0, 0) if way == FORWARD else space))
    k = v if way == ADJOINT else v.new_empty(samples, coils, *(space if way == FORWARD else (0, 0)))

    def planes(t: Tensor) -> Any:
        whole = t.resolve_conj().expand(-1, -1, *space) if t.numel() else t
        return as_array(whole.contiguous().flatten(2))

    real = as_array(v.real.new_empty(0))
    plans = [_plan(space[axis], axis in axes, real.dtype) for axis in (-1, -2)]
    scale = math.prod(space[axis] for axis in axes) ** (-1.0 if way == NORMAL else -0.5)
    arguments = (planes(x if way == ADJOINT else v), planes(x)), planes(k).ravel()
    arguments += *map(planes, tables), *plans, real.dtype.type(scale), real
    launch(_run, samples * groups, samples * coils * math.prod(space), way, *arguments)
    return k if way == FORWARD else added(x.split(1, 1))
