"""The parts of TGV in two dimensions: its two operators, and its direct solve.

The variable is ``(N, 3·C, H, W)``: the image, its slope downwards, and its slope to the right.
"""

import torch
import triton.language as tl
from torch import Tensor

from ...operators import TGVOrder, difference_symbols
from . import _launch
from ._launch import kernel, numbers, own_block, strides
from ._tv_kernels import _difference as _slope
from ._tv_kernels import _neighbour
from ._x_step import Step, _back, _pairs, _stacked
from ._x_step_kernels import _difference, _inverse, _load, _store


@kernel("Y", "X")
def apply_order(
    given: tl.tensor, gains: tl.tensor, out: tl.tensor, Y: tl.tensor, X: tl.tensor, size: tl.tensor,
    blocks: tl.tensor, ORDER: tl.constexpr, TRANSPOSED: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """``size`` is that of one part. ``gains`` holds the two scales, and then √½."""
    n, index, on = own_block(size, blocks, BLOCK)
    y, i = index // X % Y, index % X
    down = _neighbour(0, y, i, 1, Y, X, 1, TRANSPOSED)
    right = _neighbour(0, y, i, 1, Y, X, 2, TRANSPOSED)
    a = given + n * (1 + ORDER if TRANSPOSED else 3) * size
    p = out + n * (3 if TRANSPOSED else 1 + ORDER) * size + index
    b, c, q, r = a + size, a + size + size, p + size, p + size + size
    tall, wide, root = tl.load(gains), tl.load(gains + 1), tl.load(gains + 2)
    if ORDER == 1:
        if TRANSPOSED:
            tl.store(p, _slope(a, index, down, tall, on) + _slope(b, index, right, wide, on), on)
            tl.store(q, -tl.load(a + index, on), on)
            tl.store(r, -tl.load(b + index, on), on)
        else:
            tl.store(p, _slope(a, index, down, tall, on) - tl.load(b + index, on), on)
            tl.store(q, _slope(a, index, right, wide, on) - tl.load(c + index, on), on)
    elif TRANSPOSED:
        tl.store(p, tl.zeros([BLOCK], tall.dtype), on)
        tl.store(q, _slope(a, index, down, tall, on) + root * _slope(b, index, right, wide, on), on)
        tl.store(r, _slope(c, index, right, wide, on) + root * _slope(b, index, down, tall, on), on)
    else:
        mixed = _slope(c, index, down, tall, on) + _slope(b, index, right, wide, on)
        tl.store(p, _slope(b, index, down, tall, on), on)
        tl.store(q, root * mixed, on)
        tl.store(r, _slope(c, index, right, wide, on), on)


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
