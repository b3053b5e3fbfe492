"""The kernels of `_tv_prox`, for planes that do not fit the registers.

One program still takes all the steps of one plane, so the host neither launches nor reads between
them. It walks over the plane in blocks, and its threads wait for each other after each pass. Its
``scratch`` holds an image and two fields. A field points to its downward direction, and the deep
one lies before that.
"""

from typing import Any

import triton
import triton.language as tl

from ._plane_fields import ADJOINT_TESTS, OVERRUN, TESTS, lengths, tangential


@triton.jit
def _read(field: tl.tensor, index: tl.tensor, size: tl.tensor, DEEP: tl.constexpr) -> Any:
    at, on = field + index, index < size
    return (
        tl.load(at - size, on & (DEEP > 0), 0.0),
        tl.load(at, on, 0.0),
        tl.load(at + size, on, 0.0),
    )


@triton.jit
def _write(
    field: tl.tensor, index: tl.tensor, size: tl.tensor, a: tl.tensor, b: tl.tensor, c: tl.tensor,
    DEEP: tl.constexpr,
) -> None:  # fmt: skip
    if DEEP:
        tl.store(field - size + index, a, index < size)
    tl.store(field + index, b, index < size)
    tl.store(field + size + index, c, index < size)


@triton.jit
def _adjoint(
    field: tl.tensor, index: tl.tensor, Y: tl.tensor, X: tl.tensor, size: tl.tensor,
    DEEP: tl.constexpr,
) -> Any:  # fmt: skip
    at, on = field + index, index < size
    a, b, c = _read(field, index, size, DEEP)
    found = tl.load(at - X, on & (index >= X), 0.0) + tl.load(at + size - 1, on & (index >= 1), 0.0)
    if DEEP:
        found += tl.load(at - size - X * Y, on & (index >= X * Y), 0.0)
    return found - a - b - c


@triton.jit
def _slopes(
    image: tl.tensor, index: tl.tensor, Y: tl.tensor, X: tl.tensor, size: tl.tensor,
    DEEP: tl.constexpr,
) -> Any:  # fmt: skip
    at, on = image + index, index < size
    x, down, across = tl.load(at, on, 0.0), (index // X % Y + 1 < Y) & on, (index % X + 1 < X) & on
    a = tl.zeros_like(x)
    if DEEP:
        a = tl.load(at + X * Y, index + X * Y < size, x) - x
    return a, tl.load(at + X, down, x) - x, tl.load(at + 1, across, x) - x


@triton.jit
def _primal(
    given: tl.tensor, mean: tl.tensor, unit: tl.tensor, field: tl.tensor, image: tl.tensor,
    Y: tl.tensor, X: tl.tensor, size: tl.tensor, DEEP: tl.constexpr, BLOCK: tl.constexpr,
) -> Any:  # fmt: skip
    """Write ``z − Dᵀu`` to ``image``. It gives the squared norms of that, and of ``Dᵀu``."""
    tl.debug_barrier()
    left, taken, done = tl.zeros([BLOCK], mean.dtype), tl.zeros([BLOCK], mean.dtype), 0 * size
    while done < size:
        index, done = done + tl.arange(0, BLOCK), done + BLOCK
        adjoint = _adjoint(field, index, Y, X, size, DEEP)
        x = (tl.load(given + index, index < size, mean) - mean) / unit - adjoint
        tl.store(image + index, x, index < size)
        left, taken = left + x * x, taken + adjoint * adjoint
    tl.debug_barrier()
    return tl.sum(left), tl.sum(taken)


@triton.jit(do_not_specialize=["Y", "X", "size", "most", "overrun"])
def forward(
    given: tl.tensor, lam: tl.tensor, out: tl.tensor, t: tl.tensor, steps: tl.tensor,
    overrun: tl.tensor, scratch: tl.tensor, numbers: tl.tensor, Y: tl.tensor, X: tl.tensor,
    size: tl.tensor, most: tl.tensor, DEEP: tl.constexpr, ISOTROPIC: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    n, tau = tl.program_id(0).to(tl.int64), tl.load(numbers)
    given, image, weight = given + n * size, scratch + n * (5 + 2 * DEEP) * size, tl.load(lam + n)
    u, ahead = image + (1 + DEEP) * size, image + (3 + 2 * DEEP) * size
    zero, mean, peak, done = tl.zeros([BLOCK], tau.dtype), 0 * tau, 0 * tau, 0 * size
    while done < size:
        index, done = done + tl.arange(0, BLOCK), done + BLOCK
        y = tl.load(given + index, index < size, 0.0)
        mean, peak = mean + tl.sum(y) / size, tl.maximum(peak, tl.max(tl.abs(y)))
        _write(u, index, size, zero, zero, zero, DEEP)
        _write(ahead, index, size, zero, zero, zero, DEEP)
    unit = tl.maximum(tl.maximum(weight, tl.load(numbers + 3)), tl.load(numbers + 4) * peak)
    goal = tl.load(numbers + 1) * _primal(given, mean, unit, u, image, Y, X, size, DEEP, BLOCK)[0]
    k, limit, answered = 0 * most, most, 0
    while k < limit:
        k += 1
        _primal(given, mean, unit, ahead, image, Y, X, size, DEEP, BLOCK)
        momentum, done = (zero + (k - 1)) / (k + 2), 0 * size
        while done < size:
            index, done = done + tl.arange(0, BLOCK), done + BLOCK
            ga, gb, gc = _slopes(image, index, Y, X, size, DEEP)
            wa, wb, wc = _read(ahead, index, size, DEEP)
            wa, wb, wc = wa + tau * ga, wb + tau * gb, wc + tau * gc
            sa, sb, sc = lengths(wa, wb, wc, ISOTROPIC)
            wa, wb, wc = (
                wa / tl.maximum(sa, 1.0),
                wb / tl.maximum(sb, 1.0),
                wc / tl.maximum(sc, 1.0),
            )
            a, b, c = _read(u, index, size, DEEP)
            a, b, c = wa + momentum * (wa - a), wb + momentum * (wb - b), wc + momentum * (wc - c)
            tl.debug_barrier()  # No thread may overwrite what another has yet to read.
            _write(u, index, size, wa, wb, wc, DEEP)
            _write(ahead, index, size, a, b, c, DEEP)
        if (answered == 0) & ((k % TESTS == 0) | (k == most)):
            left, taken = _primal(given, mean, unit, u, image, Y, X, size, DEEP, BLOCK)
            value, pairing, done = 0 * tau, 0 * tau, 0 * size
            while done < size:
                index, done = done + tl.arange(0, BLOCK), done + BLOCK
                ga, gb, gc = _slopes(image, index, Y, X, size, DEEP)
                a, b, c = _read(u, index, size, DEEP)
                sa, sb, sc = lengths(ga, gb, gc, ISOTROPIC)
                value += tl.sum(sa if ISOTROPIC else sa + sb + sc)
                pairing += tl.sum(a * ga + b * gb + c * gc)
                x = tl.load(given + index, index < size) + 0 * mean
                x -= weight * _adjoint(u, index, Y, X, size, DEEP)
                tl.store(out + n * size + index, x, index < size)
            enough = goal + tl.load(numbers + 2) * (value + taken / 2)
            if tl.where(value - pairing > enough, k == most, True) | (left < goal):
                tl.store(steps + n, k)
                answered = 1
                limit = tl.where(overrun > 0, tl.minimum(k * OVERRUN, most), k)
    _primal(given, mean, unit, u, image, Y, X, size, DEEP, BLOCK)
    field, done = t + (n * (2 + DEEP) + DEEP) * size, 0 * size
    while done < size:
        index, done = done + tl.arange(0, BLOCK), done + BLOCK
        ga, gb, gc = _slopes(image, index, Y, X, size, DEEP)
        a, b, c = _read(u, index, size, DEEP)
        _write(field, index, size, a + tau * ga, b + tau * gb, c + tau * gc, DEEP)


@triton.jit
def _frame(
    t: tl.tensor, index: tl.tensor, size: tl.tensor, DEEP: tl.constexpr, ISOTROPIC: tl.constexpr
) -> Any:
    """The projection of ``t``, and the three lengths by which it divides."""
    a, b, c = _read(t, index, size, DEEP)
    la, lb, lc = lengths(a, b, c, ISOTROPIC)
    la, lb, lc = tl.maximum(la, 1.0), tl.maximum(lb, 1.0), tl.maximum(lc, 1.0)
    return a / la, b / lb, c / lc, la, lb, lc


@triton.jit
def _descend(
    t: tl.tensor, image: tl.tensor, r: tl.tensor, p: tl.tensor, step: tl.tensor, tau: tl.tensor,
    Y: tl.tensor, X: tl.tensor, size: tl.tensor, DEEP: tl.constexpr, ISOTROPIC: tl.constexpr,
    BLOCK: tl.constexpr,
) -> Any:  # fmt: skip
    """Move the residual by a step along ``p``, whose adjoint is ``image``. It gives its energy."""
    tl.debug_barrier()
    energy, done = 0 * tau, 0 * size
    while done < size:
        index, done = done + tl.arange(0, BLOCK), done + BLOCK
        na, nb, nc, la, lb, lc = _frame(t, index, size, DEEP, ISOTROPIC)
        na, nb, nc = tl.where(la > 1, na, 0.0), tl.where(lb > 1, nb, 0.0), tl.where(lc > 1, nc, 0.0)
        wa, wb, wc = _slopes(image, index, Y, X, size, DEEP)
        wa, wb, wc = tangential(tau * wa, tau * wb, tau * wc, na, nb, nc, ISOTROPIC)
        pa, pb, pc = _read(p, index, size, DEEP)
        wa, wb, wc = wa + (la - 1) * pa, wb + (lb - 1) * pb, wc + (lc - 1) * pc
        ra, rb, rc = _read(r, index, size, DEEP)
        ra, rb, rc = ra - step * wa, rb - step * wb, rc - step * wc
        _write(r, index, size, ra, rb, rc, DEEP)
        energy += tl.sum(ra * ra / la + rb * rb / lb + rc * rc / lc)
    tl.debug_barrier()
    return energy


@triton.jit(do_not_specialize=["Y", "X", "size", "most"])
def backward(
    given: tl.tensor, t: tl.tensor, out: tl.tensor, grad_lam: tl.tensor, steps: tl.tensor,
    scratch: tl.tensor, numbers: tl.tensor, Y: tl.tensor, X: tl.tensor, size: tl.tensor,
    most: tl.tensor, DEEP: tl.constexpr, ISOTROPIC: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    n, tau, peak = tl.program_id(0).to(tl.int64), tl.load(numbers), tl.load(numbers + 3)
    given, out, image = given + n * size, out + n * size, scratch + n * (5 + 2 * DEEP) * size
    r, p = image + (1 + DEEP) * size, image + (3 + 2 * DEEP) * size
    t, zero, done = t + (n * (2 + DEEP) + DEEP) * size, tl.zeros([BLOCK], tau.dtype), 0 * size
    while done < size:
        index, done = done + tl.arange(0, BLOCK), done + BLOCK
        peak = tl.maximum(peak, tl.max(tl.abs(tl.load(given + index, index < size, 0.0))))
    rounding, done = 0 * tau, 0 * size
    while done < size:
        index, done = done + tl.arange(0, BLOCK), done + BLOCK
        v = tl.load(given + index, index < size, 0.0)
        tl.store(out + index, v, index < size)
        tl.store(image + index, v / peak, index < size)
        rounding += tl.load(numbers + 2) * tl.sum((v / peak) * (v / peak))
        _write(r, index, size, zero, zero, zero, DEEP)
        _write(p, index, size, zero, zero, zero, DEEP)
    energy = _descend(t, image, r, p, 0 * tau - 1, tau, Y, X, size, DEEP, ISOTROPIC, BLOCK)
    k, limit, gained, keep = 0 * most, tl.where(energy > rounding * tau, most, 0), 0 * tau, 0 * tau
    while k < limit:
        k += 1
        curvature, left, done = 0 * tau, 0 * tau, 0 * size
        while done < size:
            index, done = done + tl.arange(0, BLOCK), done + BLOCK
            ta, tb, tc, la, lb, lc = _frame(t, index, size, DEEP, ISOTROPIC)
            ra, rb, rc = _read(r, index, size, DEEP)
            pa, pb, pc = _read(p, index, size, DEEP)
            pa, pb, pc = ra / la + keep * pa, rb / lb + keep * pb, rc / lc + keep * pc
            _write(p, index, size, pa, pb, pc, DEEP)
            curvature += tl.sum((la - 1) * pa * pa + (lb - 1) * pb * pb + (lc - 1) * pc * pc)
        tl.debug_barrier()
        done = 0 * size
        while done < size:
            index, done = done + tl.arange(0, BLOCK), done + BLOCK
            adjoint = _adjoint(p, index, Y, X, size, DEEP)
            tl.store(image + index, adjoint, index < size)
            curvature += tau * tl.sum(adjoint * adjoint)
        step, done = energy / curvature, 0 * size
        after = _descend(t, image, r, p, step, tau, Y, X, size, DEEP, ISOTROPIC, BLOCK)
        while done < size:
            index, done = done + tl.arange(0, BLOCK), done + BLOCK
            v = tl.load(out + index, index < size, 0.0) / peak
            v -= step * tl.load(image + index, index < size, 0.0)
            tl.store(out + index, peak * v, index < size)
            left += tl.sum(v * v)
        gained, keep, energy = gained + step * energy / tau, after / energy, after
        limit = tl.where(energy > rounding * tau, limit, k)
        if k % ADJOINT_TESTS == 0:
            far = gained * k / ADJOINT_TESTS > tl.load(numbers + 1) * left
            limit, gained = tl.where(far, limit, k), 0 * tau
    tl.debug_barrier()
    total, done = 0 * tau, 0 * size
    while done < size:
        index, done = done + tl.arange(0, BLOCK), done + BLOCK
        ta, tb, tc, la, lb, lc = _frame(t, index, size, DEEP, ISOTROPIC)
        ea, eb, ec = _slopes(out, index, Y, X, size, DEEP)
        total -= tl.sum(ea * ta + eb * tb + ec * tc)
    tl.store(grad_lam + n, total)
    tl.store(steps + n, k)
