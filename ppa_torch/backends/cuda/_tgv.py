"""The parts of TGV in two dimensions: its two operators, and its direct solve.

The variable is ``(N, 3·C, H, W)``: the image, its slope downwards, and its slope to the right.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...operators import TGVOrder, difference_symbols
from . import _launch
from ._launch import kernel, numbers, own_block, strides
from ._x_step import Step, _back, _pairs, _stacked
from ._x_step_kernels import _difference, _inverse, _load, _store


@triton.jit
def _step(at: tl.tensor, offset: tl.tensor, on: tl.tensor) -> Any:
    return tl.load(at + offset, on, 0.0) - tl.load(at, on, 0.0)


@kernel("Y", "X")
def apply_order(
    given: tl.tensor, gains: tl.tensor, out: tl.tensor, Y: tl.tensor, X: tl.tensor, size: tl.tensor,
    blocks: tl.tensor, ORDER: tl.constexpr, TRANSPOSED: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """``size`` is that of one part. ``gains`` holds the two scales, and then √½."""
    n, index, on = own_block(size, blocks, BLOCK)
    y, i, row = index // X % Y, index % X, X.to(index.dtype)
    if TRANSPOSED:
        down, right = tl.where(y == 0, (Y - 1) * row, -row), tl.where(i == 0, X - 1, -1)
        a, p = given + n * (1 + ORDER) * size + index, out + n * 3 * size + index
    else:
        down, right = tl.where(y == Y - 1, (1 - Y) * row, row), tl.where(i == X - 1, 1 - X, 1)
        a, p = given + n * 3 * size + index, out + n * (1 + ORDER) * size + index
    b, c, q, r = a + size, a + size + size, p + size, p + size + size
    tall, wide, root = tl.load(gains), tl.load(gains + 1), tl.load(gains + 2)
    if ORDER == 1:
        if TRANSPOSED:
            tl.store(p, tall * _step(a, down, on) + wide * _step(b, right, on), on)
            tl.store(q, -tl.load(a, on), on)
            tl.store(r, -tl.load(b, on), on)
        else:
            tl.store(p, tall * _step(a, down, on) - tl.load(b, on), on)
            tl.store(q, wide * _step(a, right, on) - tl.load(c, on), on)
    elif TRANSPOSED:
        tl.store(p, tl.zeros([BLOCK], tall.dtype), on)
        tl.store(q, tall * _step(a, down, on) + root * wide * _step(b, right, on), on)
        tl.store(r, wide * _step(c, right, on) + root * tall * _step(b, down, on), on)
    else:
        tl.store(p, tall * _step(b, down, on), on)
        tl.store(q, root * (tall * _step(c, down, on) + wide * _step(b, right, on)), on)
        tl.store(r, wide * _step(c, right, on), on)


def applied(structure: TGVOrder, given: Tensor, transposed: bool) -> Tensor:
    """The operator of one order on the variable, or its adjoint on a field."""
    x, order = given if transposed else given.unflatten(1, (3, -1)), structure.order
    out = x.new_empty(len(x), 3 if transposed else 1 + order, *x.shape[2:])
    arguments = x, numbers(x, *structure.scales, 0.5**0.5), out, *x.shape[3:]
    flags = {"ORDER": order, "TRANSPOSED": transposed}
    _launch.launch(apply_order, x, x.shape[2:].numel(), *arguments, **flags)
    return out.flatten(1, 2) if transposed else out


@kernel("WN", "SN", "SC", "X", "plane", "pixels")
def eliminate(
    w: tl.tensor, weights: tl.tensor, symbol: tl.tensor, offset: tl.tensor, down: tl.tensor,
    right: tl.tensor, WN: tl.tensor, SN: tl.tensor, SC: tl.tensor, X: tl.tensor, plane: tl.tensor,
    pixels: tl.tensor, size: tl.tensor, blocks: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """In place, the formulas of `_FirstOrder._joint_solver`. Each complex number has two letters:
    the gradient is ``(a + ib, c + id)``, and the slopes in ``w`` are ``(p + iq, r + is)``."""
    n, index, on = own_block(size, blocks, BLOCK)
    place, image = index % plane, w + 6 * n * size
    downwards, rightwards = image + size + size, image + 4 * size.to(tl.int64)
    first, second = tl.load(weights + n * WN), tl.load(weights + n * WN + 1)
    a, b = _load(down, place // X, on)
    c, d = _load(right, place % X, on)
    laplacian = a * a + b * b + c * c + d * d
    bent = second * laplacian
    lengthwise, across = 1 / (first + bent), 1 / (first + bent / 2)
    share, leak = first * lengthwise, second / 2 * lengthwise * across
    own = tl.load(symbol + n * SN + (index // plane).to(tl.int64) * SC + place, on, 0.0)
    pivot = _inverse(own + share * bent * laplacian)
    p, q = _load(downwards, index, on)
    r, s = _load(rightwards, index, on)
    seen, turned = a * p + b * q + c * r + d * s, a * q - b * p + c * s - d * r
    x, y = _difference(offset + 6 * n * size, image, index, on)
    x, y = (x - share * seen) * pivot, (y - share * turned) * pivot
    _store(image, index, x / pixels, y / pixels, on)
    x, y = (share * x + leak * seen) / pixels, (share * y + leak * turned) / pixels
    p, q, r, s = p / pixels, q / pixels, r / pixels, s / pixels
    _store(downwards, index, a * x - b * y - across * p, a * y + b * x - across * q, on)
    _store(rightwards, index, c * x - d * y - across * r, c * y + d * x - across * s, on)


def solver(structure: TGVOrder, symbol: Tensor, like: Tensor, offset: Tensor) -> Step:
    """The x-step. The misfit's ``symbol`` and ``offset`` are zero but on the image's channels."""
    space, channels = like.shape[2:], like.shape[1] // 3
    table = _stacked([symbol[:, :channels]], like)[0]
    slopes = difference_symbols(like, tuple(space), structure.scales)
    tables, plane = [table, *map(_pairs, (offset, *slopes))], table.shape[2:].numel()
    integers = *strides(table)[:2], table.shape[3], plane, space.numel()

    def step(w: Tensor, weights: Tensor, reuse: bool) -> Tensor:
        spectrum, weights = _pairs(torch.fft.rfft2(w)), weights.contiguous()
        given = spectrum, weights, *tables, strides(weights)[0], *integers
        _launch.launch(eliminate, w, channels * plane, *given)
        return _back(spectrum, space)

    return step
