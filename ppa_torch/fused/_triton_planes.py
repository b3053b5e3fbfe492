"""The Triton twin of `planes`: one program keeps one plane in registers for all its steps.

A plane is flat, and neighbours are fetched within the block. In 2-D the depth is 1.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .._batch import constant
from . import _layout

LARGEST = 4096
"""Entries; a larger plane would spill out of the registers, and takes the plain path."""
_TESTS = tl.constexpr(_layout.PLANE_TESTS)


@triton.jit
def _moved(x: tl.tensor, index: tl.tensor, offset: tl.tensor, on: tl.tensor) -> Any:
    return tl.where(on, tl.gather(x, tl.where(on, index + offset, 0), 0), 0.0)


@triton.jit
def _pull(
    a: tl.tensor,
    b: tl.tensor,
    c: tl.tensor,
    index: tl.tensor,
    Y: tl.tensor,
    X: tl.tensor,
    DEEP: tl.constexpr,
) -> Any:
    pull = _moved(b, index, -X, index >= X) + _moved(c, index, -1, index >= 1) - b - c
    if DEEP:
        pull += _moved(a, index, -X * Y, index >= X * Y) - a
    return pull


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


@triton.jit
def _lengths(a: tl.tensor, b: tl.tensor, c: tl.tensor, ISOTROPIC: tl.constexpr) -> Any:
    if ISOTROPIC:
        length = tl.sqrt(a * a + b * b + c * c)
        return length, length, length
    else:  # noqa: RET505
        return tl.abs(a), tl.abs(b), tl.abs(c)


@triton.jit(do_not_specialize=["Y", "X", "size", "most"])
def planes(
    given: tl.tensor, lam: tl.tensor, numbers: tl.tensor, out: tl.tensor, t: tl.tensor,
    steps: tl.tensor, Y: tl.tensor, X: tl.tensor, size: tl.tensor, most: tl.tensor,
    DEEP: tl.constexpr, ISOTROPIC: tl.constexpr, BACKWARD: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Forward, it writes ``out``, ``t`` and ``steps``. Backward, it writes ``out`` and ``lam``'s
    gradient. ``numbers`` holds the step size, the two goals and the least ``lam``."""
    n, index = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    on, tau = index < size, tl.load(numbers)
    field = t + (n * (2 + DEEP) + DEEP) * size + index
    y = tl.load(given + n * size + index, on, 0.0)
    zero, deep = tl.zeros_like(y), index < size * DEEP
    if BACKWARD:
        z, limit = y, tl.load(steps + n)
        ta, tb, tc = (
            tl.load(field - size, deep, 0.0),
            tl.load(field, on, 0.0),
            tl.load(field + size, on, 0.0),
        )
        la, lb, lc = _lengths(ta, tb, tc, ISOTROPIC)
        fa, fb, fc = 1 / tl.maximum(la, 1.0), 1 / tl.maximum(lb, 1.0), 1 / tl.maximum(lc, 1.0)
        na, nb, nc = (
            tl.where(la > 1, ta * fa, 0.0),
            tl.where(lb > 1, tb * fb, 0.0),
            tl.where(lc > 1, tc * fc, 0.0),
        )
    else:
        weight, limit = tl.load(lam + n), most
        unit = tl.maximum(
            tl.maximum(weight, tl.load(numbers + 3)), tl.load(numbers + 4) * tl.max(tl.abs(y))
        )
        z = tl.where(on, (y - tl.sum(y) / size) / unit, 0.0)
        goal = tl.load(numbers + 1) * tl.sum(z * z)
    a, b, c, qa, qb, qc, k = zero, zero, zero, zero, zero, zero, 0 * limit
    while k < limit:
        k += 1
        ga, gb, gc = _slopes(z - _pull(qa, qb, qc, index, Y, X, DEEP), index, Y, X, size, DEEP)
        wa, wb, wc = qa + tau * ga, qb + tau * gb, qc + tau * gc
        if BACKWARD:
            ra, rb, rc = na * wa, nb * wb, nc * wc
            if ISOTROPIC:
                ra = ra + rb + rc
                rb, rc = ra, ra
            wa, wb, wc = fa * (wa - na * ra), fb * (wb - nb * rb), fc * (wc - nc * rc)
        else:
            sa, sb, sc = _lengths(wa, wb, wc, ISOTROPIC)
            wa, wb, wc = (
                wa / tl.maximum(sa, 1.0),
                wb / tl.maximum(sb, 1.0),
                wc / tl.maximum(sc, 1.0),
            )
        momentum = (zero + (k - 1)) / (k + 2)
        qa, qb, qc = wa + momentum * (wa - a), wb + momentum * (wb - b), wc + momentum * (wc - c)
        a, b, c = wa, wb, wc
        if not BACKWARD:  # noqa: SIM102
            if k % _TESTS == 0:
                taken = _pull(a, b, c, index, Y, X, DEEP)
                ga, gb, gc = _slopes(z - taken, index, Y, X, size, DEEP)
                sa, sb, sc = _lengths(ga, gb, gc, ISOTROPIC)
                value = tl.sum(sa if ISOTROPIC else sa + sb + sc)
                enough = goal + tl.load(numbers + 2) * (value + tl.sum(taken * taken) / 2)
                limit = tl.where(tl.sum((z - taken) * (z - taken)) < goal, k, limit)
                limit = tl.where(value - tl.sum(a * ga + b * gb + c * gc) > enough, limit, k)
    pull = _pull(a, b, c, index, Y, X, DEEP)
    ea, eb, ec = _slopes(z - pull, index, Y, X, size, DEEP)
    if BACKWARD:
        tl.store(out + n * size + index, z - pull, on)
        tl.store(lam + n, -tl.sum(ea * ta * fa + eb * tb * fb + ec * tc * fc))
    else:
        tl.store(out + n * size + index, y - weight * pull + 0 * z, on)
        tl.store(field - size, a + tau * ea, deep)
        tl.store(field, b + tau * eb, on)
        tl.store(field + size, c + tau * ec, on)
        tl.store(steps + n, k)


def _run(x: Tensor, lam: Tensor, t: Tensor, steps: Tensor, isotropic: bool, goals: Any) -> Tensor:
    out, size, (distance, objective, most) = torch.empty_like(x), x[0].numel(), goals or (0, 0, 0)
    values = 0.25 / (x.ndim - 1), distance**2, objective, torch.finfo(x.dtype).tiny, 1e-9
    numbers, block = torch.cat([constant(v, x) for v in values]), triton.next_power_of_2(size)
    flags = {"DEEP": x.ndim == 4, "ISOTROPIC": isotropic, "BACKWARD": goals is None, "BLOCK": block}
    with torch.cuda.device(x.device if x.is_cuda else -1):
        arguments = x, lam, numbers, out, t, steps, *x.shape[-2:], size, most
        _layout.attempt(
            planes[len(x),], *arguments, **flags, num_warps=min(max(block // 256, 1), 16)
        )
    return out


def _fits(x: Tensor) -> bool:
    return x.ndim > 2 and math.prod(x.shape[1:]) <= LARGEST and hasattr(tl, "gather")


def solve(y: Tensor, lam: Tensor, isotropic: bool, *goals: Any) -> tuple[Tensor, ...] | None:
    if not _fits(y):
        return None
    t, steps = y.new_empty(len(y), y.ndim - 1, *y.shape[1:]), y.new_empty(len(y), dtype=torch.int32)
    return _run(y, lam, t, steps, isotropic, goals), t, steps


def derivative(
    grad: Tensor, t: Tensor, steps: Tensor, isotropic: bool
) -> tuple[Tensor, ...] | None:
    of_lam = grad.new_empty(len(grad))
    return (_run(grad, of_lam, t, steps, isotropic, None), of_lam) if _fits(grad) else None
