"""The parts of TGV in two dimensions: its two operators, and its direct solve.

The variable is ``(N, 3·C, H, W)``: the image, its slope downwards, and its slope to the right.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...operators import TGVOrder, difference_symbols
from ._coupled import around
from ._fft import transform
from ._fourier import in_strips
from ._lanes import LINE, above, conjugate, lanes_of, parts
from ._memory import get, load, put
from ._numba import as_array, body, kernel
from ._threads import launch, spread

Array = Any


@body
def _sum_shifts(first: int, end: int, x: Array, taps: Array, gains: Array, out: Array) -> None:
    """Both arrays are ``(N, parts, C, H, W)``. A tap is the part that it adds to, the part that it
    reads, and how far down and right it reads. A task is one row of every part."""
    _, _, channels, height, width = x.shape
    for task in range(first, end):
        plane, y = divmod(task, height)
        n, c = divmod(plane, channels)
        for part in range(out.shape[1]):
            out[n, part, c, y] = 0
        for k in range(len(taps)):
            line, gain, cut = out[n, taps[k, 0], c, y], gains[k], taps[k, 3] % width
            read = x[n, taps[k, 1], c, (y + taps[k, 2]) % height]
            ahead, wrapped = read[cut:], line[width - cut :]
            for i in range(width - cut):
                line[i] += gain * ahead[i]
            for i in range(cut):
                wrapped[i] += gain * read[i]


@kernel
def sum_shifts(job: Any, *arguments: Any) -> int:
    return spread(_sum_shifts, job, arguments)


@functools.cache
def _taps(structure: TGVOrder, transposed: bool, dtype: Any) -> tuple[Array, Array]:
    def difference(to: int, of: int, axis: int, factor: float = 1.0) -> list[Any]:
        gain = factor * structure.scales[axis]
        return [((to, of, 1 - axis, axis), gain), ((to, of, 0, 0), -gain)]

    if structure.order == 1:
        found = difference(0, 0, 0) + difference(1, 0, 1)
        found += [((0, 1, 0, 0), -1.0), ((1, 2, 0, 0), -1.0)]
    else:
        found = difference(0, 1, 0) + difference(2, 2, 1)
        found += difference(1, 2, 0, 0.5**0.5) + difference(1, 1, 1, 0.5**0.5)
    taps, gains = zip(*found, strict=True)
    if transposed:
        taps = tuple((of, to, -down, -right) for to, of, down, right in taps)
    return np.array(taps), np.array(gains, dtype)


def applied(structure: TGVOrder, given: Tensor, transposed: bool) -> Tensor:
    """The operator of one order on the variable, or its adjoint on a field."""
    x = as_array(given if transposed else given.unflatten(1, (3, -1)))
    out = given.new_empty(len(x), 3 if transposed else 1 + structure.order, *x.shape[2:])
    rows, taps = x[:, 0, ..., 0].size, _taps(structure, transposed, x.dtype)
    launch(sum_shifts, rows, out.numel(), x, *taps, out.numpy())
    return out.flatten(1, 2) if transposed else out


@body
def _eliminate(
    first: int, end: int, strips: Array, offset: Array, symbol: Array, slopes: Array,
    weights: Array, scale: float, plan: Any, slots: int,
) -> None:  # fmt: skip
    """The formulas of `_FirstOrder._joint_solver`, on one strip of a channel's three planes."""
    (passes, factors, order), lanes = plan, lanes_of(strips)
    channels, spare = strips.shape[1] // 3, np.empty(2 * lanes * slots, strips.dtype)
    for task in range(first, end):
        plane, strip = divmod(task, strips.shape[3])
        n, c = divmod(plane, channels)
        own = symbol[min(n, len(symbol) - 1), min(c, symbol.shape[1] - 1), strip]
        x, v = strips[n, c, 0, strip], strips[n, channels + c, 0, strip]
        w, rho, second = strips[n, 2 * channels + c, 0, strip], weights[n, 0], weights[n, 1]
        for part in (x, v, w):
            transform(part, passes, factors, spare, np.bool_(False))
        for row in range(len(order)):
            at, slot = row * lanes, order[row]
            a, b = load(slopes[strip, 0], at, lanes), load(slopes[strip, 1], at, lanes)
            laplacian = parts(a * conjugate(a) + b * conjugate(b))[0]
            bent = laplacian * second
            lengthwise, across = 1 / (bent + rho), 1 / (bent * 0.5 + rho)
            share = lengthwise * rho
            pivot = load(own, at, lanes) + share * bent * laplacian
            seen = conjugate(a) * get(v, slot) + conjugate(b) * get(w, slot)
            image = load(offset[n, c, strip], at, lanes) - get(x, slot) - seen * share
            image = image * (1 / above(pivot, 0, pivot, 1))
            coupling = image * share + seen * (lengthwise * across * second * 0.5)
            put(x, slot, conjugate(image) * scale)
            put(v, slot, conjugate(a * coupling - get(v, slot) * across) * scale)
            put(w, slot, conjugate(b * coupling - get(w, slot) * across) * scale)
        for part in (x, v, w):
            transform(part, passes, factors, spare, np.bool_(True))


@kernel
def eliminate(job: Any, *arguments: Any) -> int:
    return spread(_eliminate, job, arguments)


def solver(
    structure: TGVOrder, symbol: Tensor, like: Tensor, offset: Tensor
) -> Callable[..., Tensor]:
    """The x-step. The misfit's ``symbol`` and ``offset`` are zero but on the image's channels."""
    space, lanes, channels = like.shape[2:], LINE // like.element_size(), like.shape[1] // 3
    tables = [in_strips([t[:, :channels]], space, lanes) for t in (offset, symbol)]
    slopes = torch.broadcast_tensors(*difference_symbols(like, tuple(space), structure.scales))
    return around(like, eliminate, channels, (*tables, in_strips(slopes, space, lanes)[0, 0]), 1.0)
