"""The CPU kernel for the primal step: FFT, division and inverse FFT, each piece while it is cached.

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
from ._lanes import LINE, above, conjugate, turned
from ._memory import get, load, put, transpose
from ._numba import body, inner, kernel
from ._threads import spread

Array = Any
INTO_STRIPS, DIVIDE, FROM_STRIPS, WHOLE_PLANES = range(4)


@inner
def _into_strips(image: Array, top: int, strips: Array, plan: Any, scratch: Array) -> None:
    (height, width), (passes, factors, slots) = image.shape, plan
    z, spare, lanes = scratch[0], scratch[1], LINE // image.itemsize
    for left in range(0, width, lanes):
        for part in range(2):
            row = top + part * lanes
            read = row * width + left, width, height - row, width - left
            transpose(image, read, z, ((2 * left + part) * lanes, 2 * lanes, lanes, lanes))
    transform(z, passes, factors, spare, np.bool_(False))
    for strip in range(len(strips)):
        for j in range(lanes):
            k = min(strip * lanes + j, width >> 1)
            a, b = get(z, slots[k]), conjugate(get(z, slots[-k]))
            put(spare, j, (a + b) * 0.5)
            put(spare, lanes + j, turned(a - b) * 0.5)
        for part in range(4):
            at = ((part >> 1) * 2 * lanes + (part & 1)) * lanes
            to = strip * strips.shape[1] + 2 * top * lanes + at
            transpose(spare, (at, 2 * lanes, lanes, lanes), strips, (to, 2 * lanes, lanes, lanes))


@inner
def _from_strips(strips: Array, top: int, image: Array, plan: Any, scratch: Array) -> None:
    (height, width), (passes, factors, slots) = image.shape, plan
    z, spare, lanes = scratch[0], scratch[1], LINE // image.itemsize
    for strip in range(len(strips)):
        for part in range(4):
            to = ((part >> 1) * 2 * lanes + (part & 1)) * lanes
            at = strip * strips.shape[1] + 2 * top * lanes + to
            transpose(strips, (at, 2 * lanes, lanes, lanes), spare, (to, 2 * lanes, lanes, lanes))
        for j in range(min(lanes, (width >> 1) + 1 - strip * lanes)):
            a, b, k = get(spare, j), turned(get(spare, lanes + j)), strip * lanes + j
            put(z, slots[-k], conjugate(a + b))
            put(z, slots[k], a - b)
    transform(z, passes, factors, spare, np.bool_(True))
    for left in range(0, width, lanes):
        for part in range(2):
            row = top + part * lanes
            written = row * width + left, width, height - row, width - left
            transpose(z, ((2 * left + part) * lanes, 2 * lanes, lanes, lanes), image, written)


@inner
def _own(table: Array, n: int, c: int, strip: int) -> tuple[int, int, int]:
    return min(n, len(table) - 1), min(c, table.shape[1] - 1), strip


@inner
def _divide(
    n: int, c: int, strips: Array, strip: int, blur: Array, offset: Array, symbols: Array,
    weights: Array, scale: Any, plan: Any, spare: Array,
) -> None:  # fmt: skip
    (passes, factors, slots), lanes = plan, symbols.shape[5]
    x, u, gains = strips[0, strip], strips[-1, strip], blur[_own(blur, n, c, strip)]
    known, parts = offset[_own(offset, n, c, strip)], symbols[_own(symbols, n, c, strip)]
    for image in range(len(strips)):
        transform(strips[image, strip], passes, factors, spare, np.bool_(False))
    for row in range(len(slots)):
        slot, symbol = slots[row], load(parts, row * lanes, lanes)
        for term in range(1, len(parts)):
            part = load(parts, (term * len(slots) + row) * lanes, lanes)
            symbol = symbol + part * weights[n, term - 1]
        inverse = scale / above(symbol, 0, symbol, 1)  # A free direction stays at zero.
        value = load(known, row * lanes, lanes if len(offset) else 0) - get(x, slot)
        if len(strips) > 1:
            gain = conjugate(load(gains, row * lanes, lanes))
            value = conjugate(value - gain * get(u, slot)) * inverse
            put(u, slot, gain * value)
        else:
            value = conjugate(value) * inverse
        put(x, slot, value)
    for image in range(len(strips)):
        transform(strips[image, strip], passes, factors, spare, np.bool_(True))


@body
def _solve(
    first: int, end: int, phase: int, images: Any, strips: Array, blur: Array, offset: Array,
    symbols: Array, weights: Array, along: Any, across: Any, slots: int,
) -> None:  # fmt: skip
    """``x̂ = (offset − ŵ − conj(blur)·û) / (symbols[0] + Σ weights·symbols[1:])``.

    ``images`` is ``(w, u, x, blur ∗ x)``, each ``(N, C, rows, width)``, and ``strips`` is
    ``(planes, 2 if there is a u else 1, strips, entries)``. The three tables are ``(N or 1, C or 1,
    strips, terms, rows, lanes)``; ``offset`` may be empty. A task is one piece of a plane in one
    phase, or else a whole plane, and then ``strips`` gives only a shape.
    """
    _, channels, height, width = images[0].shape
    _, inputs, count, entries = strips.shape
    lanes, whole = LINE // strips.itemsize, phase == WHOLE_PLANES
    groups, size = entries // (4 * lanes * lanes), 2 * slots * lanes
    memory = np.empty(2 * size + whole * inputs * count * entries + lanes, strips.dtype)
    memory = memory[-np.int64(memory.ctypes.data) % LINE // strips.itemsize :]
    scratch = memory[: 2 * size].reshape(2, size)
    if whole:
        strips = memory[2 * size :][: inputs * count * entries].reshape(1, inputs, count, entries)
    for task in range(first, end):
        for now in range(0 if whole else phase, WHOLE_PLANES if whole else phase + 1):
            pieces = count if now == DIVIDE else groups
            plane, start = (task, 0) if whole else divmod(task, pieces)
            (n, c), own = divmod(plane, channels), strips[0 if whole else plane]
            for piece in range(start, pieces if whole else start + 1):
                if now == DIVIDE:
                    known = blur, offset, symbols, weights, 1 / (height * width)
                    _divide(n, c, own, piece, *known, across, scratch[1])
                    continue
                for k in range(inputs):
                    if now == INTO_STRIPS:
                        _into_strips(images[k][n, c], 2 * lanes * piece, own[k], along, scratch)
                    else:
                        _from_strips(own[k], 2 * lanes * piece, images[2 + k][n, c], along, scratch)


@kernel
def solve(job: Any, *arguments: Any) -> int:
    return spread(_solve, job, arguments)
