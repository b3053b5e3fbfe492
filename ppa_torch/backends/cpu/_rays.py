"""The CPU kernels for sums along rays; `operators/_rays.py` describes the sheets and the rays."""

from typing import Any

import numpy as np
from torch import Tensor

from ._numba import as_array, body, inner, kernel
from ._threads import launch, spread

Array = Any
_BAND = 32
"""Rows of a sheet that are taken together, and so stay in the cache while all rays cross them."""


@inner
def _inside(start: float, slope: float, side: int, top: int, bottom: int) -> tuple[int, int]:
    """The rows from ``top`` to before ``bottom`` in which a ray may meet a pixel."""
    if not abs(slope) > 1e-12:
        return top, bottom if 0 < start < side + 1 else top
    enters, leaves = -start / slope, (side + 1 - start) / slope
    first, last = min(enters, leaves), max(enters, leaves)
    if not (first < bottom and last > top):
        return top, top
    return int(max(first + 1, top)), int(min(last + 1, bottom))


@inner
def _crossing(start: float, slope: float, row: int, end: float) -> tuple[Any, float]:
    """The left pixel and the right one's share. Rounding cannot take it out of the row."""
    position = min(max(start + slope * type(slope)(row), end - end), end)
    left = np.int32(position)
    return np.uint64(left), position - type(slope)(left)


@body
def _gathered(first: int, end: int, sheets: Array, rays: Array, sums: Array) -> None:
    side, count = sheets.shape[2], len(rays)
    edge = sheets.dtype.type(side + 1)
    for task in range(first, end):
        plane, ray = divmod(task, count)
        sheet, start, slope = sheets[plane, int(rays[ray, 0] > 0)], rays[ray, 1], rays[ray, 2]
        total = edge - edge
        for row in range(*_inside(start, slope, side, 0, side)):
            left, share = _crossing(start, slope, row, edge)
            a, b = sheet[np.uint64(row), left], sheet[np.uint64(row), left + np.uint64(1)]
            total += a + share * (b - a)
        sums[plane, ray] = total * rays[ray, 3]


@body
def _scattered(first: int, end: int, sheets: Array, rays: Array, sums: Array) -> None:
    """A task owns a band of both sheets, so no two threads write to one pixel."""
    side = sheets.shape[2]
    edge, bands = sheets.dtype.type(side + 1), -(-side // _BAND)
    for task in range(first, end):
        plane, top = task // bands, task % bands * _BAND
        bottom = min(top + _BAND, side)
        for ray in range(len(rays)):
            sheet, start, slope = sheets[plane, int(rays[ray, 0] > 0)], rays[ray, 1], rays[ray, 2]
            value = sums[plane, ray] * rays[ray, 3]
            for row in range(*_inside(start, slope, side, top, bottom)):
                left, share = _crossing(start, slope, row, edge)
                sheet[np.uint64(row), left] += value - share * value
                sheet[np.uint64(row), left + np.uint64(1)] += share * value


@kernel
def _forward(job: Any, *arguments: Any) -> int:
    return spread(_gathered, job, arguments)


@kernel
def _adjoint(job: Any, *arguments: Any) -> int:
    return spread(_scattered, job, arguments)


def ray_sums(v: Tensor, rays: Tensor, side: int, adjoint: bool) -> Tensor:
    planes, count = len(v), len(rays)
    out = v.new_zeros(planes, 2, side, side + 3) if adjoint else v.new_empty(planes, count)
    arrays = map(as_array, (out, rays, v) if adjoint else (v, rays, out))
    tasks = planes * (-(-side // _BAND) if adjoint else count)
    launch(_adjoint if adjoint else _forward, tasks, planes * count * side, *arrays)
    return out
