"""A mixed-radix FFT of as many sequences at once as there are lanes, in place.

The lanes never mix, so every size vectorises fully, large prime factors included. A butterfly's
inputs and outputs are the slots ``at``, ``at + step``, and so on, of ``z``.
"""

import functools
import math
from typing import Any

import numpy as np
from numba import from_dtype, types
from numba.extending import overload

from .._layout import attempt
from ._lanes import turned
from ._memory import gather, get, invoke, pointer, put, scaled, scatter
from ._numba import INNER, callback, inner

Array = Any
ADDRESS, RADIX, STEP, FIRST, END, FACTOR = range(COLUMNS := 6)
"""A pass: its code, its radix and stride, its range of slots, and its first factor."""

_COS_1, _COS_2 = (math.cos(2 * math.pi * k / 5) for k in (1, 2))
_SIN_1, _SIN_2 = (math.sin(2 * math.pi * k / 5) for k in (1, 2))
_SIN_THIRD, _SIN_EIGHTH = math.sqrt(3) / 2, math.sqrt(0.5)


def _two(x: Any) -> Any:
    return x[0] + x[1], x[0] - x[1]


def _three(x: Any) -> Any:
    a, b = x[1] + x[2], turned(x[1] - x[2])
    cos, sin = x[0] - a * 0.5, b * _SIN_THIRD
    return x[0] + a, cos + sin, cos - sin


def _four(x: Any) -> Any:
    a, b, c, d = x[0] + x[2], x[0] - x[2], x[1] + x[3], turned(x[1] - x[3])
    return a + c, b + d, a - c, b - d


def _five(x: Any) -> Any:
    a, b, c, d = x[1] + x[4], x[2] + x[3], turned(x[1] - x[4]), turned(x[2] - x[3])
    cos_1, sin_1 = x[0] + a * _COS_1 + b * _COS_2, c * _SIN_1 + d * _SIN_2
    cos_2, sin_2 = x[0] + a * _COS_2 + b * _COS_1, c * _SIN_2 - d * _SIN_1
    return x[0] + a + b, cos_1 + sin_1, cos_2 + sin_2, cos_2 - sin_2, cos_1 - sin_1


def _eight(x: Any) -> Any:
    (a, b, c, d), (e, f, g, h) = _dft((x[0], x[2], x[4], x[6])), _dft((x[1], x[3], x[5], x[7]))
    f, g, h = (f + turned(f)) * _SIN_EIGHTH, turned(g), (turned(h) - h) * _SIN_EIGHTH
    return a + e, b + f, c + g, d + h, a - e, b - f, c - g, d - h


_BUTTERFLIES = {2: _two, 3: _three, 4: _four, 5: _five, 8: _eight}


def _dft(x: Any) -> Any:
    return _BUTTERFLIES[len(x)](x)


overload(_dft, INNER, strict=False)(lambda x: _BUTTERFLIES[len(x)])


def _short_pass(radix: int) -> Any:
    def run(row: Array, z: Array, factors: Array, spare: Array, backward: int) -> None:
        step, twiddles = row[STEP], pointer(factors, row[FACTOR])
        for block in range(row[FIRST], row[END], radix * step):
            for j in range(step):
                x = gather(z, block + j, step, radix)
                if j and backward:
                    x = scaled(x, twiddles, j * radix)
                x = _dft(x)
                if j and not backward:
                    x = scaled(x, twiddles, j * radix)
                scatter(z, block + j, step, x)

    return run


@inner
def _prime(z: Array, at: int, step: int, radix: int, roots: Array, spare: Array) -> None:
    """The sums of inputs ``j`` and ``−j`` meet only cosines, and their differences only sines.
    Outputs ``k`` and ``−k`` share both products, and two such pairs share each load."""
    half, first, end = radix >> 1, get(z, at), at + radix * step
    total = first
    for j in range(1, half + 1):
        a, b = get(z, at + j * step), get(z, end - j * step)
        total = total + (a + b)
        scatter(spare, 2 * j, 1, (a + b, turned(b - a)))
    put(z, at, total)
    for k in range(1, half + 1, 2):
        cos = next_cos = first
        sin = next_sin = first - first
        for j in range(1, half + 1):
            a, b = gather(spare, 2 * j, 1, 2)
            root = roots[k * (half + 1) + j]
            following = roots[(k + 1) * (half + 1) + j]
            cos, next_cos = cos + a * root.real, next_cos + a * following.real
            sin, next_sin = sin + b * root.imag, next_sin + b * following.imag
        # If k is the last of the first half, its successor is -k, and these two agree.
        scatter(z, at + k * step, step, (cos + sin, next_cos + next_sin))
        scatter(z, end - k * step, -step, (cos - sin, next_cos - next_sin))


@inner
def _twiddle(z: Array, at: int, step: int, radix: int, twiddles: Array) -> None:
    for k in range(1, radix):
        put(z, at + k * step, get(z, at + k * step) * twiddles[k])


def _prime_pass() -> Any:
    def run(row: Array, z: Array, factors: Array, spare: Array, backward: int) -> None:
        radix, step, twiddles = row[RADIX], row[STEP], pointer(factors, row[FACTOR])
        for block in range(row[FIRST], row[END], radix * step):
            for j in range(step):
                if j and backward:
                    _twiddle(z, block + j, step, radix, pointer(twiddles, j * radix))
                _prime(z, block + j, step, radix, pointer(twiddles, radix * step), spare)
                if j and not backward:
                    _twiddle(z, block + j, step, radix, pointer(twiddles, j * radix))

    return run


@functools.cache
def _compiled(radix: int, dtype: Any) -> Any:
    real, factor = (types.CPointer(from_dtype(t)) for t in (dtype, np.result_type(dtype, 1j)))
    signature = types.void(types.CPointer(types.int64), real, factor, real, types.int64)
    function = _short_pass(radix) if radix else _prime_pass()
    return attempt(callback, function, f"pass_{radix}_{dtype}", signature)


def pass_address(radix: int, dtype: Any) -> int:
    """A pass is compiled when a size first needs it, and then serves every kernel."""
    return _compiled(radix if radix in _BUTTERFLIES else 0, dtype).address


@inner
def transform(z: Array, passes: Array, factors: Array, spare: Array, backward: bool) -> None:
    """Leave the spectrum in the order of `Plan.slots`. ``backward`` runs the transpose, which is
    the same DFT, but from that order to the natural one."""
    for k in range(len(passes)):
        row = pointer(passes, COLUMNS * (len(passes) - 1 - k if backward else k))
        given = row, pointer(z, 0), pointer(factors, 0), pointer(spare, 0), np.int64(backward)
        invoke(row[ADDRESS], given)
