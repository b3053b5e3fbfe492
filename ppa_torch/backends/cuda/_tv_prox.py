"""The TV prox in Triton: one program keeps one plane in registers for all its steps.

A plane is flat, and neighbours are fetched within the block. In 2-D the depth is 1.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import _layout
from . import _large_planes, _launch
from ._plane_fields import ADJOINT_TESTS, OVERRUN, TESTS, lengths, tangential

LARGEST = 4096
"""A plane of more entries would spill out of the registers, and goes to `_large_planes`."""
_MOST = 2**20
"""One program takes a whole plane, so beyond this size the plain path keeps more of a GPU busy."""


@triton.jit
def _moved(x: tl.tensor, index: tl.tensor, offset: tl.tensor, on: tl.tensor) -> Any:
    return tl.where(on, tl.gather(x, tl.where(on, index + offset, 0), 0), 0.0)


@triton.jit
def _adjoint(
    a: tl.tensor,
    b: tl.tensor,
    c: tl.tensor,
    index: tl.tensor,
    Y: tl.tensor,
    X: tl.tensor,
    DEEP: tl.constexpr,
) -> Any:
    adjoint = _moved(b, index, -X, index >= X) + _moved(c, index, -1, index >= 1) - b - c
    if DEEP:
        adjoint += _moved(a, index, -X * Y, index >= X * Y) - a
    return adjoint


@triton.jit
def _slopes(
    x: tl.tensor, index: tl.tensor, Y: tl.tensor, X: tl.tensor, size: tl.tensor, DEEP: tl.constexpr
) -> Any:
    down, across = (index // X % Y + 1 < Y) & (index < size), (index % X + 1 < X) & (index < size)
    a = tl.zeros_like(x)
    if DEEP:
        deeper = index + X * Y < size
        a = tl.where(deeper, _moved(x, index, X * Y, deeper) - x, 0.0)
    b = tl.where(down, _moved(x, index, X, down) - x, 0.0)
    return a, b, tl.where(across, _moved(x, index, 1, across) - x, 0.0)


@triton.jit(do_not_specialize=["Y", "X", "size", "most", "overrun"])
def forward(
    given: tl.tensor, lam: tl.tensor, out: tl.tensor, t: tl.tensor, steps: tl.tensor,
    overrun: tl.tensor, numbers: tl.tensor, Y: tl.tensor, X: tl.tensor, size: tl.tensor,
    most: tl.tensor, DEEP: tl.constexpr, ISOTROPIC: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """``numbers`` holds the step size, the two goals, and two lower limits of ``lam``."""
    n, index = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    on, tau = index < size, tl.load(numbers)
    y, weight = tl.load(given + n * size + index, on, 0.0), tl.load(lam + n)
    unit = tl.maximum(weight, tl.load(numbers + 3))
    unit = tl.maximum(unit, tl.load(numbers + 4) * tl.max(tl.abs(y)))
    z, zero = tl.where(on, (y - tl.sum(y) / size) / unit, 0.0), tl.zeros_like(y)
    goal = tl.load(numbers + 1) * tl.sum(z * z)
    a, b, c, qa, qb, qc, k, limit, answered = zero, zero, zero, zero, zero, zero, 0 * most, most, 0
    while k < limit:
        k += 1
        ga, gb, gc = _slopes(z - _adjoint(qa, qb, qc, index, Y, X, DEEP), index, Y, X, size, DEEP)
        wa, wb, wc = qa + tau * ga, qb + tau * gb, qc + tau * gc
        sa, sb, sc = lengths(wa, wb, wc, ISOTROPIC)
        wa, wb, wc = wa / tl.maximum(sa, 1.0), wb / tl.maximum(sb, 1.0), wc / tl.maximum(sc, 1.0)
        momentum = (zero + (k - 1)) / (k + 2)
        qa, qb, qc = wa + momentum * (wa - a), wb + momentum * (wb - b), wc + momentum * (wc - c)
        a, b, c = wa, wb, wc
        if (answered == 0) & ((k % TESTS == 0) | (k == most)):
            taken = _adjoint(a, b, c, index, Y, X, DEEP)
            ga, gb, gc = _slopes(z - taken, index, Y, X, size, DEEP)
            sa, sb, sc = lengths(ga, gb, gc, ISOTROPIC)
            value = tl.sum(sa if ISOTROPIC else sa + sb + sc)
            enough = goal + tl.load(numbers + 2) * (value + tl.sum(taken * taken) / 2)
            done = tl.where(value - tl.sum(a * ga + b * gb + c * gc) > enough, k == most, True)
            if done | (tl.sum((z - taken) * (z - taken)) < goal):
                tl.store(out + n * size + index, y - weight * taken + 0 * z, on)
                tl.store(steps + n, k)
                answered = 1
                limit = tl.where(overrun > 0, tl.minimum(k * OVERRUN, most), k)
    ea, eb, ec = _slopes(z - _adjoint(a, b, c, index, Y, X, DEEP), index, Y, X, size, DEEP)
    field = t + (n * (2 + DEEP) + DEEP) * size + index
    tl.store(field - size, a + tau * ea, index < size * DEEP)
    tl.store(field, b + tau * eb, on)
    tl.store(field + size, c + tau * ec, on)


@triton.jit(do_not_specialize=["Y", "X", "size", "most"])
def backward(
    given: tl.tensor, t: tl.tensor, out: tl.tensor, grad_lam: tl.tensor, steps: tl.tensor,
    numbers: tl.tensor, Y: tl.tensor, X: tl.tensor, size: tl.tensor, most: tl.tensor,
    DEEP: tl.constexpr, ISOTROPIC: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """``numbers`` holds the step size, the squared tolerance and rounding error, and the least
    peak. ``r`` is the residual and ``p`` the direction."""
    n, index = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    on, tau = index < size, tl.load(numbers)
    v = tl.load(given + n * size + index, on, 0.0)
    peak = tl.maximum(tl.max(tl.abs(v)), tl.load(numbers + 3))
    v, field = v / peak, t + (n * (2 + DEEP) + DEEP) * size + index
    ta = tl.load(field - size, index < size * DEEP, 0.0)
    tb, tc = tl.load(field, on, 0.0), tl.load(field + size, on, 0.0)
    la, lb, lc = lengths(ta, tb, tc, ISOTROPIC)
    la, lb, lc = tl.maximum(la, 1.0), tl.maximum(lb, 1.0), tl.maximum(lc, 1.0)
    ta, tb, tc = ta / la, tb / lb, tc / lc
    na, nb, nc = tl.where(la > 1, ta, 0.0), tl.where(lb > 1, tb, 0.0), tl.where(lc > 1, tc, 0.0)
    ra, rb, rc = _slopes(tau * v, index, Y, X, size, DEEP)
    ra, rb, rc = tangential(ra, rb, rc, na, nb, nc, ISOTROPIC)
    pa, pb, pc = ra / la, rb / lb, rc / lc
    energy, rounding = tl.sum(ra * pa + rb * pb + rc * pc), tl.load(numbers + 2) * tl.sum(v * v)
    k, limit, gained = 0 * most, tl.where(energy > rounding * tau, most, 0), 0 * energy
    while k < limit:
        k += 1
        adjoint = _adjoint(pa, pb, pc, index, Y, X, DEEP)
        adjoint, ba, bb, bc = (
            tl.where(on, adjoint, 0.0),
            (la - 1) * pa,
            (lb - 1) * pb,
            (lc - 1) * pc,
        )
        step = energy / tl.sum(tau * adjoint * adjoint + pa * ba + pb * bb + pc * bc)
        v, gained = v - step * adjoint, gained + step * energy / tau
        wa, wb, wc = _slopes(tau * adjoint, index, Y, X, size, DEEP)
        wa, wb, wc = tangential(wa, wb, wc, na, nb, nc, ISOTROPIC)
        ra, rb, rc = ra - step * (wa + ba), rb - step * (wb + bb), rc - step * (wc + bc)
        after = tl.sum(ra * ra / la + rb * rb / lb + rc * rc / lc)
        keep, energy = after / energy, after
        pa, pb, pc = ra / la + keep * pa, rb / lb + keep * pb, rc / lc + keep * pc
        limit = tl.where(energy > rounding * tau, limit, k)
        if k % ADJOINT_TESTS == 0:
            far = gained * k / ADJOINT_TESTS > tl.load(numbers + 1) * tl.sum(v * v)
            limit, gained = tl.where(far, limit, k), 0 * energy
    ea, eb, ec = _slopes(peak * v, index, Y, X, size, DEEP)
    tl.store(out + n * size + index, peak * v, on)
    tl.store(grad_lam + n, -tl.sum(ea * ta + eb * tb + ec * tc))
    tl.store(steps + n, k)


def _run(kernel: Any, arguments: Any, values: Any, isotropic: bool, most: int) -> None:
    x = arguments[0]
    size, values = x[0].numel(), (0.25 / (x.ndim - 1), *values)
    numbers, block = _launch.numbers(x, *values), triton.next_power_of_2(size)
    if size > LARGEST:
        kernel, block = getattr(_large_planes, kernel.__name__), LARGEST // 2
        arguments = *arguments, x.new_empty(len(x), 2 * x.ndim - 1, size)
    flags = {"DEEP": x.ndim == 4, "ISOTROPIC": isotropic, "BLOCK": block}
    with torch.cuda.device(x.device if x.is_cuda else -1):
        arguments = *arguments, numbers, *x.shape[-2:], size, most
        _layout.attempt(
            kernel[len(x),], *arguments, **flags, num_warps=min(max(block // 256, 2), 16)
        )


def _fits(x: Tensor) -> bool:
    return x.ndim > 2 and math.prod(x.shape[1:]) <= _MOST and hasattr(tl, "gather")


def solve(
    y: Tensor, lam: Tensor, isotropic: bool, distance: float, objective: float, most: int,
    overrun: bool,
) -> tuple[Tensor, ...] | None:  # fmt: skip
    if not _fits(y):
        return None
    t, steps = y.new_empty(len(y), y.ndim - 1, *y.shape[1:]), y.new_empty(len(y), dtype=torch.int32)
    x, values = torch.empty_like(y), (distance**2, objective, torch.finfo(y.dtype).tiny, 1e-9)
    _run(forward, (y, lam, x, t, steps, int(overrun)), values, isotropic, most)
    return x, t, steps


def derivative(
    grad: Tensor, t: Tensor, isotropic: bool, tol: float, most: int
) -> tuple[Tensor, ...] | None:
    if not _fits(grad):
        return None
    v, grad_lam, limits = torch.empty_like(grad), grad.new_empty(len(grad)), torch.finfo(grad.dtype)
    steps = grad.new_empty(len(grad), dtype=torch.int32)
    values = (_layout.ADJOINT_MARGIN * tol) ** 2, (8 * limits.eps) ** 2, limits.tiny
    _run(backward, (grad, t, v, grad_lam, steps), values, isotropic, most)
    return v, grad_lam, steps
