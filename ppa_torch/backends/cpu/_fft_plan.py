"""The tables that drive `_fft`."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ._fft import COLUMNS, pass_address

_IN_CACHE = 128
"""Slots that fit the L1 cache with room to spare. Such a block gets all its passes at once."""


class Plan(NamedTuple):
    """An in-place transform by decimation in frequency, which leaves the result out of order."""

    passes: Any
    """One row for each pass, with the columns that `_fft` names."""
    factors: Any
    """Each stage's ``(stride, radix)`` twiddles, and then a corner of its DFT matrix."""
    slots: Any
    """The slot in which each frequency ends up."""


def radices(size: int) -> list[int]:
    """Factors of ``size``: eights and fours where possible, then primes."""
    twos = (size & -size).bit_length() - 1
    found, size = [8] * (twos // 3) + [1 << twos % 3] * (twos % 3 > 0), size >> twos
    if found[-2:] == [8, 2]:
        found[-2:] = 4, 4
    for prime in range(3, math.isqrt(size) + 1, 2):
        while size % prime == 0:
            found, size = [*found, prime], size // prime
    return found + [size] * (size > 1)


def _roots(rows: Any, columns: int, order: int) -> Any:
    """``exp(−2πi·row·column / order)``, row by row."""
    return np.exp(-2j * np.pi * (np.outer(rows, np.arange(columns)) % order) / order).ravel()


@functools.lru_cache(maxsize=32)
def plan(shape: tuple[int, ...], dtype: Any) -> Plan:
    """The transform, along every axis, of slots that form an array of ``shape``."""
    stages, factors, slots = [], np.empty(0), np.zeros(1, np.int64)
    stride = total = math.prod(shape)
    for size in shape:
        inner, place = stride // size, np.zeros(1, np.int64)
        for radix in radices(size):
            stride //= radix
            twiddles = _roots(np.arange(stride) // inner, radix, radix * stride // inner)
            stages.append((radix, stride, len(factors)))
            roots = _roots(np.arange(radix // 2 + 2), radix // 2 + 1, radix)
            factors = np.concatenate([factors, twiddles, roots])
            place = (stride * np.arange(radix)[:, None] + place).ravel()
        slots = (slots[:, None] + place).ravel()

    def passes(depth: int, first: int, end: int) -> list[tuple[int, ...]]:
        if depth == len(stages):
            return []
        radix, stride, table = stages[depth]
        piece = end - first if end - first <= _IN_CACHE else stride * max(_IN_CACHE // stride, 1)
        starts = range(first, end, piece)
        later = (row for at in starts for row in passes(depth + 1, at, min(at + piece, end)))
        return [(pass_address(radix, dtype), radix, stride, first, end, table), *later]

    rows = np.array(passes(0, 0, total), np.int64).reshape(-1, COLUMNS)
    return Plan(rows, factors.astype(np.result_type(dtype, np.complex64)), slots)
