"""The CPU kernel between the forward and the inverse FFT.

A real image of even width is transformed as a complex one of half the width, even columns real
and odd ones imaginary, which torch does about twice as fast as ``rfftn`` and ``irfftn``. Row ``k``
of the true half-spectrum then mixes the packed rows ``k`` and ``−k``, so rows go in such pairs:
unpacked into scratch, solved, and packed again in place.

Spectra are ``(N or 1, C or 1, rows, columns)``; scratch is ``(row of the pair, re or im, column)``.
"""

from typing import Any

import numpy as np

from ._numba import body, inner, kernel, use_wide_vectors
from ._threads import spread

Array = Any


@inner
def _at(spectrum: Array, n: int, c: int, row: int) -> tuple[int, int, int]:
    sizes = spectrum.shape
    return min(n, sizes[0] - 1), min(c, sizes[1] - 1), min(row, sizes[2] - 1)


@inner
def _butterfly(rows: Array, twiddle: Array, scale: Any, turn: Any, out: Array) -> None:
    """``scale·(a + b) − (scale·sin + i·turn·cos)·(a − b)``, with ``b`` the mirrored conjugate."""
    use_wide_vectors()
    cos, sin = twiddle[0], twiddle[1]
    last = np.uint64(len(cos) - 1)
    a_re, a_im, b_re, b_im = rows[0, 0], rows[0, 1], rows[1, 0], rows[1, 1]
    out_re, out_im, back_re, back_im = out[0, 0], out[0, 1], out[1, 0], out[1, 1]
    for i in range(len(cos)):
        mirror = last - np.uint64(i)
        re, im = a_re[i] - b_re[mirror], a_im[i] + b_im[mirror]
        even_re, even_im = scale * (a_re[i] + b_re[mirror]), scale * (a_im[i] - b_im[mirror])
        odd_re = turn * cos[i] * im - scale * sin[i] * re
        odd_im = -turn * cos[i] * re - scale * sin[i] * im
        out_re[i], out_im[i] = even_re + odd_re, even_im + odd_im
        back_re[mirror], back_im[mirror] = even_re - odd_re, odd_im - even_im


@inner
def _load(plane: Array, rows: Array, twiddle: Array, spare: Array, out: Array) -> None:
    use_wide_vectors()
    count, packed = plane.shape[1], len(twiddle) > 0
    for j in range(2):
        line, parts = plane[rows[j]], spare[j] if packed else out[j]
        re, im = parts[0], parts[1]
        for i in range(count):
            re[i], im[i] = line[i].real, line[i].imag
        if packed:
            re[count], im[count] = re[0], im[0]
    if packed:
        half = out.dtype.type(0.5)
        _butterfly(spare, twiddle, half, half, out)


@inner
def _store(
    values: Array, rows: Array, twiddle: Array, scale: Any, spare: Array, plane: Array
) -> None:
    """The inverse of `_load`, times ``scale``."""
    use_wide_vectors()
    if len(twiddle):
        _butterfly(values, twiddle, scale, -scale, spare)
        values, scale = spare, values.dtype.type(1)
    for j in range(2):
        line, re, im = plane[rows[j]], values[j, 0], values[j, 1]
        for i in range(len(line)):
            line[i] = complex(scale * re[i], scale * im[i])


@inner
def _solve_pair(
    n: int, c: int, rows: Array, w: Array, u: Array, blur: Array, offset: Array, symbols: Array,
    weights: Array, twiddle: Array, scale: Any, scratch: Array,
) -> None:  # fmt: skip
    use_wide_vectors()
    x, other, spare = scratch[0], scratch[1], scratch[2]
    _load(w[n, c], rows, twiddle, spare, x)
    if len(u):
        _load(u[n, c], rows, twiddle, spare, other)
    for j in range(2):
        re, im, u_re, u_im = x[j, 0], x[j, 1], other[j, 0], other[j, 1]
        known, k = offset[_at(offset, n, c, rows[j])], blur[_at(blur, n, c, rows[j])]
        line = _at(symbols[0], n, c, rows[j])
        symbol = symbols[0][line]
        for term in range(1, len(symbols)):
            part, weight, divisor = symbols[term][line], weights[n, term - 1], spare[0, term % 2]
            for i in range(len(re)):
                divisor[i] = symbol[i] + weight * part[i]
            symbol = divisor
        if len(u):
            for i in range(len(re)):
                re[i] += k[i].real * u_re[i] + k[i].imag * u_im[i]
                im[i] += k[i].real * u_im[i] - k[i].imag * u_re[i]
        for i in range(len(re)):
            re[i], im[i] = (known[i].real - re[i]) / symbol[i], (known[i].imag - im[i]) / symbol[i]
        if len(u):
            for i in range(len(re)):
                u_re[i] = k[i].real * re[i] - k[i].imag * im[i]
                u_im[i] = k[i].real * im[i] + k[i].imag * re[i]
    _store(x, rows, twiddle, scale, spare, w[n, c])
    if len(u):
        _store(other, rows, twiddle, scale, spare, u[n, c])


@body
def _solve(
    first: int, end: int, w: Array, u: Array, blur: Array, offset: Array, symbols: Array,
    weights: Array, pairs: Array, twiddle: Array, scale: Any,
) -> None:  # fmt: skip
    """``w ← (offset − w − conj(blur)·u) / (symbols[0] + Σ weights·symbols[1:])``; ``u ← blur·w``.

    ``u`` may have no rows.
    """
    scratch = np.empty((3, 2, 2, symbols.shape[4]), symbols.dtype)
    for task in range(first, end):
        plane, index = divmod(task, len(pairs))
        n, c = divmod(plane, w.shape[1])
        _solve_pair(
            n, c, pairs[index], w, u, blur, offset, symbols, weights, twiddle, scale, scratch
        )


@kernel
def solve(job: Any, *arguments: Any) -> int:
    return spread(_solve, job, arguments)
