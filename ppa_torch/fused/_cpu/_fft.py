"""A mixed-radix FFT of as many sequences at once as there are lanes, in place.

The lanes never mix, so every size vectorises fully, large prime factors included. A butterfly's
inputs and outputs are the slots ``at``, ``at + step``, and so on, of ``z``.
"""

import math
from typing import Any

import numpy as np

from ._lanes import turned
from ._memory import gather, get, put, scaled, scatter
from ._numba import inner, outlined

Array = Any

_COS_1, _COS_2 = (math.cos(2 * math.pi * k / 5) for k in (1, 2))
_SIN_1, _SIN_2 = (math.sin(2 * math.pi * k / 5) for k in (1, 2))
_SIN_THIRD, _SIN_EIGHTH = math.sqrt(3) / 2, math.sqrt(0.5)


@inner
def _two(x: Any) -> Any:
    return x[0] + x[1], x[0] - x[1]


@inner
def _three(x: Any) -> Any:
    a, b = x[1] + x[2], turned(x[1] - x[2])
    cos, sin = x[0] - a * 0.5, b * _SIN_THIRD
    return x[0] + a, cos + sin, cos - sin


@inner
def _four(x: Any) -> Any:
    a, b, c, d = x[0] + x[2], x[0] - x[2], x[1] + x[3], turned(x[1] - x[3])
    return a + c, b + d, a - c, b - d


@inner
def _five(x: Any) -> Any:
    a, b, c, d = x[1] + x[4], x[2] + x[3], turned(x[1] - x[4]), turned(x[2] - x[3])
    cos_1, sin_1 = x[0] + a * _COS_1 + b * _COS_2, c * _SIN_1 + d * _SIN_2
    cos_2, sin_2 = x[0] + a * _COS_2 + b * _COS_1, c * _SIN_2 - d * _SIN_1
    return x[0] + a + b, cos_1 + sin_1, cos_2 + sin_2, cos_2 - sin_2, cos_1 - sin_1


@inner
def _eight(x: Any) -> Any:
    (a, b, c, d), (e, f, g, h) = _four((x[0], x[2], x[4], x[6])), _four((x[1], x[3], x[5], x[7]))
    f, g, h = (f + turned(f)) * _SIN_EIGHTH, turned(g), (turned(h) - h) * _SIN_EIGHTH
    return a + e, b + f, c + g, d + h, a - e, b - f, c - g, d - h


def _pass_of(radix: int, dft: Any) -> Any:
    @inner
    def run(z: Array, first: int, end: int, step: int, twiddles: Array, backward: bool) -> None:
        for block in range(first, end, radix * step):
            for j in range(step):
                x = gather(z, block + j, step, radix)
                if step > 1 and backward:
                    x = scaled(x, twiddles, j * radix)
                x = dft(x)
                if step > 1 and not backward:
                    x = scaled(x, twiddles, j * radix)
                scatter(z, block + j, step, x)

    return run


_by_2, _by_3, _by_4, _by_5, _by_8 = map(
    _pass_of, (2, 3, 4, 5, 8), (_two, _three, _four, _five, _eight)
)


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
            root = roots[np.uint64(k * (half + 1) + j)]
            following = roots[np.uint64((k + 1) * (half + 1) + j)]
            cos, next_cos = cos + a * root.real, next_cos + a * following.real
            sin, next_sin = sin + b * root.imag, next_sin + b * following.imag
        # If k is the last of the first half, its successor is -k, and these two agree.
        scatter(z, at + k * step, step, (cos + sin, next_cos + next_sin))
        scatter(z, end - k * step, -step, (cos - sin, next_cos - next_sin))


@inner
def _twiddle(z: Array, at: int, step: int, radix: int, twiddles: Array) -> None:
    for k in range(1, radix if step > 1 else 0):
        put(z, at + k * step, get(z, at + k * step) * twiddles[k])


@outlined
def transform(z: Array, passes: Array, factors: Array, spare: Array, backward: bool) -> None:
    """Leave the spectrum in the order of `Plan.slots`. ``backward`` runs the transpose, which is
    the same DFT, but from that order to the natural one."""
    for row in passes[::-1] if backward else passes[::1]:
        radix, step, first, end, twiddles = row[0], row[1], row[2], row[3], factors[row[4] :]
        if radix == 8:
            _by_8(z, first, end, step, twiddles, backward)
        elif radix == 5:
            _by_5(z, first, end, step, twiddles, backward)
        elif radix == 4:
            _by_4(z, first, end, step, twiddles, backward)
        elif radix == 3:
            _by_3(z, first, end, step, twiddles, backward)
        elif radix == 2:
            _by_2(z, first, end, step, twiddles, backward)
        else:
            for block in range(first, end, radix * step):
                for j in range(step):
                    if backward:
                        _twiddle(z, block + j, step, radix, twiddles[j * radix :])
                    _prime(z, block + j, step, radix, twiddles[radix * step :], spare)
                    if not backward:
                        _twiddle(z, block + j, step, radix, twiddles[j * radix :])
