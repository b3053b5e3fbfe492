"""The CPU kernel for the x-step: FFT, division and inverse FFT, each piece while it is cached.

A *plane* is one channel of one sample, as ``(rows, width)``. Its half-spectrum is kept as *strips*:
one slot per row, whose lanes are neighbouring frequencies along the width. There are three phases.

1. Two *lanefuls* of rows are transposed, and transformed as one laneful of complex rows. Symmetry
   separates their spectra, which are transposed into the strips.
2. Each strip is transformed along the other axes, divided, conjugated and transformed back.
3. The reverse of 1. The conjugation has made each forward DFT an inverse one.
"""

from typing import Any

import numpy as np

from ._fft import transform
from ._lanes import LINE, above, conjugate, lanes_of, turned
from ._memory import get, load, pointer, put, scatter, transpose
from ._numba import body, inner, kernel
from ._threads import spread

Array = Any
INTO_STRIPS, DIVIDE, FROM_STRIPS, WHOLE_PLANES = range(4)


@inner
def _into_strips(
    image: Array, rows: int, width: int, strips: Array, entries: int, plan: Any, z: Array,
    spare: Array,
) -> None:  # fmt: skip
    """``image`` and ``strips`` point to the same row, and ``rows`` remain from there."""
    (passes, factors, slots), lanes, apart = plan, lanes_of(z), 2 * lanes_of(z)
    for half in range(2 * ((width + lanes - 1) // lanes)):
        left, part = (half >> 1) * lanes, half & 1
        read = part * lanes * width + left, width, rows - part * lanes, width - left
        transpose(image, read, z, (left * apart + part * lanes, apart, lanes, lanes))
    transform(z, passes, factors, spare, np.bool_(False))
    for strip in range((width >> 1) // lanes + 1):
        for j in range(lanes):
            k = min(strip * lanes + j, width >> 1)
            a, b = get(z, slots[k]), conjugate(get(z, slots[-k]))
            scatter(spare, j, lanes, ((a + b) * 0.5, turned(a - b) * 0.5))
        for part in range(4):
            tile = ((part >> 1) * apart + (part & 1)) * lanes, apart, lanes, lanes
            transpose(spare, tile, pointer(strips, strip * entries), tile)


@inner
def _from_strips(
    image: Array, rows: int, width: int, strips: Array, entries: int, plan: Any, z: Array,
    spare: Array,
) -> None:  # fmt: skip
    (passes, factors, slots), lanes, apart = plan, lanes_of(z), 2 * lanes_of(z)
    for strip in range((width >> 1) // lanes + 1):
        for part in range(4):
            tile = ((part >> 1) * apart + (part & 1)) * lanes, apart, lanes, lanes
            transpose(pointer(strips, strip * entries), tile, spare, tile)
        for j in range(min(lanes, (width >> 1) + 1 - strip * lanes)):
            a, b, k = get(spare, j), turned(get(spare, lanes + j)), strip * lanes + j
            put(z, slots[-k], conjugate(a + b))
            put(z, slots[k], a - b)
    transform(z, passes, factors, spare, np.bool_(True))
    for half in range(2 * ((width + lanes - 1) // lanes)):
        left, part = (half >> 1) * lanes, half & 1
        written = part * lanes * width + left, width, rows - part * lanes, width - left
        transpose(z, (left * apart + part * lanes, apart, lanes, lanes), image, written)


@inner
def _own(shape: Any, n: int, c: int, strip: int) -> int:
    """Where a table has the entries of this strip."""
    samples, channels, strips, entries = shape
    return ((n * (samples > 1) * channels + c * (channels > 1)) * strips + strip) * entries


@inner
def _divide(
    x: Array, u: Array, blurs: bool, gains: Array, known: Array, shifts: bool, symbols: Array,
    weights: Array, terms: int, scale: float, slots: Array,
) -> None:  # fmt: skip
    lanes, first = lanes_of(x), weights[0]
    apart = len(slots) * lanes
    for row in range(len(slots)):
        slot, at = slots[row], row * lanes
        symbol = load(symbols, at, lanes) + load(symbols, apart + at, lanes) * first
        for term in range(1, terms):
            symbol = symbol + load(symbols, (term + 1) * apart + at, lanes) * weights[term]
        value = get(x, slot)
        # Where the symbol is zero, the solution is set to zero.
        inverse = -scale / above(symbol, 0, symbol, 1)
        if shifts:
            value = value - load(known, at, lanes)
        if blurs:
            gain = conjugate(load(gains, at, lanes))
            value = value + gain * get(u, slot)
            put(u, slot, gain * (conjugate(value) * inverse))
        put(x, slot, conjugate(value) * inverse)


@body
def solve_tasks(
    first: int, end: int, phase: int, w: Array, u: Array, x: Array, blurred: Array, strips: Array,
    blur: Array, offset: Array, symbols: Array, weights: Array, along: Any, across: Any, shape: Any,
) -> int:  # fmt: skip
    """``x̂ = (offset − ŵ − conj(blur)·û) / (symbols[0] + Σ weights·symbols[1:])``.

    The four images are flat, and so is ``strips``, which holds those of ``w`` and of any ``u`` for
    each plane. The three tables are ``(N or 1, C or 1, strips, entries)``; ``blur`` and ``offset``
    may be empty. A task is one piece of a plane in one phase, or else a whole plane, which keeps
    its strips in its own scratch.
    """
    (channels, height, width, count, groups, slots), (passes, factors, order) = shape, across
    lanes, whole, inputs = lanes_of(w), phase == WHOLE_PLANES, 1 + (len(blur) > 0)
    entries, terms = groups * 4 * lanes * lanes, weights.shape[1]
    size, spectrum = 2 * slots * lanes, count * entries
    memory = np.empty(2 * size + whole * inputs * spectrum + lanes, w.dtype)
    z = pointer(memory, (-np.int64(memory.ctypes.data) & LINE - 1) // w.itemsize)
    spare = pointer(z, size)
    for task in range(first, end):
        now = 0 if whole else phase
        pieces = count if now == DIVIDE else groups
        plane, piece = (task, 0) if whole else divmod(task, pieces)
        own = pointer(z, 2 * size) if whole else pointer(strips, plane * inputs * spectrum)
        n, c = divmod(plane, channels)
        for _ in range(2 * groups + count if whole else 1):
            if now == DIVIDE:
                one, other = pointer(own, piece * entries), pointer(own, spectrum + piece * entries)
                for k in range(inputs):
                    transform(other if k else one, passes, factors, spare, np.bool_(False))
                _divide(
                    one, other, inputs > 1, pointer(blur, _own(blur.shape, n, c, piece)),
                    pointer(offset, _own(offset.shape, n, c, piece)), len(offset) > 0,
                    pointer(symbols, _own(symbols.shape, n, c, piece)), pointer(weights, n * terms),
                    terms, 1 / (height * width), order,
                )  # fmt: skip
                for k in range(inputs):
                    transform(other if k else one, passes, factors, spare, np.bool_(True))
            else:
                top = 2 * lanes * piece
                at, rows = (plane * height + top) * width, height - top
                for k in range(inputs):
                    spectra = pointer(own, k * spectrum + 2 * lanes * top)
                    if now == INTO_STRIPS:
                        image = pointer(u, at) if k else pointer(w, at)
                        _into_strips(image, rows, width, spectra, entries, along, z, spare)
                    else:
                        image = pointer(blurred, at) if k else pointer(x, at)
                        _from_strips(image, rows, width, spectra, entries, along, z, spare)
            piece += 1
            if piece == (count if now == DIVIDE else groups):
                now, piece = now + 1, 0
    return len(memory)  # This keeps it alive.


@kernel
def solve(job: Any, *arguments: Any) -> int:
    return spread(solve_tasks, job, arguments)
