"""The CPU kernel between the forward and the inverse FFT.

A real image of even width is transformed as a complex one of half the width, even columns real
and odd ones imaginary, which torch does about twice as fast as ``rfftn`` and ``irfftn``. Row ``k``
of the true half-spectrum then mixes the packed rows ``k`` and ``−k``, so rows go in such pairs:
unpacked into scratch, solved, and packed again in place.

Spectra are ``(N or 1, C or 1, rows or 1, 2·columns)``, with real and imaginary parts interleaved.
"""

from typing import Any

import numpy as np

from ._numba import helper, kernel

Array = Any


@helper
def _line(spectrum: Array, n: int, c: int, row: int) -> Array:
    sizes = spectrum.shape
    return spectrum[min(n, sizes[0] - 1), min(c, sizes[1] - 1), min(row, sizes[2] - 1)]


@kernel
def _load(pair: Array, rows: Array, twiddle: Array, spare: Array, out: Array) -> None:
    """``out[j]`` becomes the real and the imaginary part of half-spectrum row ``rows[j]``."""
    count, packed = pair.shape[1] // 2, len(twiddle) > 0
    for j in range(2):
        line, parts = pair[rows[j]], spare[j] if packed else out[j]
        re, im = parts[0], parts[1]
        for i in range(count):
            re[i], im[i] = line[2 * i], line[2 * i + 1]
        if packed:
            re[count], im[count] = line[0], line[1]
    if packed:
        half = pair.dtype.type(0.5)
        _butterfly(spare, twiddle, half, half, out)


@kernel
def _store(values: Array, rows: Array, twiddle: Array, scale: Any, spare: Array, pair: Array) -> None:
    """The inverse of `_load`, times ``scale``."""
    if len(twiddle):
        _butterfly(values, twiddle, scale, -scale, spare)
        values, scale = spare, pair.dtype.type(1)
    for j in range(2):
        line, re, im = pair[rows[j]], values[j, 0], values[j, 1]
        for i in range(len(line) // 2):
            line[2 * i], line[2 * i + 1] = scale * re[i], scale * im[i]


@kernel
def _butterfly(rows: Array, twiddle: Array, scale: Any, turn: Any, out: Array) -> None:
    """``scale·(a + b) + (−scale·sin − i·turn·cos)·(a − b)``, with ``b`` the mirrored conjugate."""
    cos, sin = twiddle[0], twiddle[1]
    last = np.uint64(len(cos) - 1)
    for j in range(2):
        a_re, a_im, b_re, b_im = rows[j, 0], rows[j, 1], rows[1 - j, 0], rows[1 - j, 1]
        out_re, out_im = out[j, 0], out[j, 1]
        for i in range(len(cos)):
            mirror = last - np.uint64(i)
            re, im = a_re[i] - b_re[mirror], a_im[i] + b_im[mirror]
            out_re[i] = scale * (a_re[i] + b_re[mirror] - sin[i] * re) + turn * cos[i] * im
            out_im[i] = scale * (a_im[i] - b_im[mirror] - sin[i] * im) - turn * cos[i] * re


@kernel
def solve(
    first: int, end: int, w: Array, u: Array, blur: Array, offset: Array, symbol: Array,
    pairs: Array, twiddle: Array, scale: Any,
) -> None:  # fmt: skip
    """``w ← (offset − w − conj(blur)·u) / symbol`` and ``u ← blur·w``; ``u`` may have no rows."""
    channels, count = w.shape[1], symbol.shape[3]
    x, other, spare = np.empty((3, 2, 2, count), w.dtype)
    for task in range(first, end):
        plane, index = divmod(task, len(pairs))
        n, c = divmod(plane, channels)
        rows = pairs[index]
        _load(w[n, c], rows, twiddle, spare, x)
        if len(u):
            _load(u[n, c], rows, twiddle, spare, other)
        for j in range(2):
            re, im, u_re, u_im = x[j, 0], x[j, 1], other[j, 0], other[j, 1]
            known, divisor = _line(offset, n, c, rows[j]), _line(symbol, n, c, rows[j])
            if len(u):
                k = _line(blur, n, c, rows[j])
                for i in range(count):
                    re[i] += k[2 * i] * u_re[i] + k[2 * i + 1] * u_im[i]
                    im[i] += k[2 * i] * u_im[i] - k[2 * i + 1] * u_re[i]
            for i in range(count):
                re[i], im[i] = (known[2 * i] - re[i]) / divisor[i], (known[2 * i + 1] - im[i]) / divisor[i]
            if len(u):
                for i in range(count):
                    u_re[i] = k[2 * i] * re[i] - k[2 * i + 1] * im[i]
                    u_im[i] = k[2 * i] * im[i] + k[2 * i + 1] * re[i]
        _store(x, rows, twiddle, scale, spare, w[n, c])
        if len(u):
            _store(other, rows, twiddle, scale, spare, u[n, c])
