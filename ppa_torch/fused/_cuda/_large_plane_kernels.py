"""The kernels for planes that are too large for the registers.

One program still takes one plane through all its steps, but block by block, with the fields in
memory. A barrier comes wherever a pass reads its neighbours' results from the pass before.
"""

from typing import Any

import triton
import triton.language as tl

from ._plane_kernels import ADJOINT_TESTS, OVERRUN, TESTS, lengths, tangential


@triton.jit
def _field(field: tl.tensor, index: tl.tensor, size: tl.tensor, DEEP: tl.constexpr) -> Any:
    """Its three directions. ``field`` points at the second, since a 2-D plane has no first."""
    on = index < size
    b, c = tl.load(field + index, on, 0.0), tl.load(field + size + index, on, 0.0)
    return tl.load(field - size + index, on, 0.0) if DEEP else tl.zeros_like(b), b, c


@triton.jit
def _put(
    field: tl.tensor, index: tl.tensor, size: tl.tensor, a: tl.tensor, b: tl.tensor, c: tl.tensor,
    DEEP: tl.constexpr,
) -> None:  # fmt: skip
    if DEEP:
        tl.store(field - size + index, a, index < size)
    tl.store(field + index, b, index < size)
    tl.store(field + size + index, c, index < size)


@triton.jit
def _pull(
    field: tl.tensor, index: tl.tensor, Y: tl.tensor, X: tl.tensor, size: tl.tensor,
    DEEP: tl.constexpr,
) -> Any:  # fmt: skip
    on = index < size
    a, b, c = _field(field, index, size, DEEP)
    pull = tl.load(field + index - X, on & (index >= X), 0.0) - b - c
    pull += tl.load(field + size + index - 1, on & (index >= 1), 0.0)
    if DEEP:
        pull += tl.load(field - size + index - X * Y, on & (index >= X * Y), 0.0) - a
    return pull


@triton.jit
def _slopes(
    x: tl.tensor, index: tl.tensor, Y: tl.tensor, X: tl.tensor, size: tl.tensor, DEEP: tl.constexpr
) -> Any:
    on, row = index < size, index // X
    here = tl.load(x + index, on, 0.0)
    down, across, a = on & (row % Y + 1 < Y), on & (index - row * X + 1 < X), tl.zeros_like(here)
    if DEEP:
        deeper = index + X * Y < size
        a = tl.where(deeper, tl.load(x + index + X * Y, deeper, 0.0) - here, 0.0)
    b = tl.where(down, tl.load(x + index + X, down, 0.0) - here, 0.0)
    return a, b, tl.where(across, tl.load(x + index + 1, across, 0.0) - here, 0.0)


@triton.jit
def _subtract(
    rest: tl.tensor, z: tl.tensor, field: tl.tensor, Y: tl.tensor, X: tl.tensor, size: tl.tensor,
    DEEP: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """``rest = z − Dᵀ·field``."""
    tl.debug_barrier()
    first = 0
    while first < size:
        index, first = first + tl.arange(0, BLOCK), first + BLOCK
        left = tl.load(z + index, index < size, 0.0) - _pull(field, index, Y, X, size, DEEP)
        tl.store(rest + index, left, index < size)
    tl.debug_barrier()


@triton.jit(do_not_specialize=["Y", "X", "size", "most", "overrun"])
def forward(
    given: tl.tensor, lam: tl.tensor, out: tl.tensor, t: tl.tensor, steps: tl.tensor,
    overrun: tl.tensor, scratch: tl.tensor, numbers: tl.tensor, Y: tl.tensor, X: tl.tensor,
    size: tl.tensor, most: tl.tensor, DEEP: tl.constexpr, ISOTROPIC: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """As `_plane_kernels.forward`. ``t`` holds the dual variable until the end."""
    n, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    given, out, u = given + n * size, out + n * size, t + (n * (2 + DEEP) + DEEP) * size
    z = scratch + n * (4 + DEEP) * size
    rest, ahead = z + size, z + (2 + DEEP) * size
    tau, weight, zero = tl.load(numbers), tl.load(lam + n), tl.zeros([BLOCK], out.dtype.element_ty)
    sums, peaks, first = zero, zero, 0
    while first < size:
        y = tl.load(given + first + lanes, first + lanes < size, 0.0)
        sums, peaks, first = sums + y, tl.maximum(peaks, tl.abs(y)), first + BLOCK
    unit = tl.maximum(
        tl.maximum(weight, tl.load(numbers + 3)), tl.load(numbers + 4) * tl.max(peaks)
    )
    mean, sums, first = tl.sum(sums) / size, zero, 0
    while first < size:
        index, first = first + lanes, first + BLOCK
        scaled = (
            tl.where(index < size, tl.load(given + index, index < size, 0.0) - mean, 0.0) / unit
        )
        tl.store(z + index, scaled, index < size)
        _put(u, index, size, zero, zero, zero, DEEP)
        _put(ahead, index, size, zero, zero, zero, DEEP)
        sums += scaled * scaled
    goal, k, limit, answered = tl.load(numbers + 1) * tl.sum(sums), 0 * most, most, 0
    while k < limit:
        k, first = k + 1, 0
        momentum = (k - 1).to(tau.dtype) / (k + 2)
        _subtract(rest, z, ahead, Y, X, size, DEEP, BLOCK)
        while first < size:
            index, first = first + lanes, first + BLOCK
            ga, gb, gc = _slopes(rest, index, Y, X, size, DEEP)
            qa, qb, qc = _field(ahead, index, size, DEEP)
            a, b, c = _field(u, index, size, DEEP)
            wa, wb, wc = qa + tau * ga, qb + tau * gb, qc + tau * gc
            sa, sb, sc = lengths(wa, wb, wc, ISOTROPIC)
            wa, wb, wc = (
                wa / tl.maximum(sa, 1.0),
                wb / tl.maximum(sb, 1.0),
                wc / tl.maximum(sc, 1.0),
            )
            qa, qb, qc = (
                wa + momentum * (wa - a),
                wb + momentum * (wb - b),
                wc + momentum * (wc - c),
            )
            _put(u, index, size, wa, wb, wc, DEEP)
            _put(ahead, index, size, qa, qb, qc, DEEP)
        if (answered == 0) & ((k % TESTS == 0) | (k == most)):
            _subtract(rest, z, u, Y, X, size, DEEP, BLOCK)
            values, gaps, lefts, first = zero, zero, zero, 0
            while first < size:
                index, first = first + lanes, first + BLOCK
                ga, gb, gc = _slopes(rest, index, Y, X, size, DEEP)
                sa, sb, sc = lengths(ga, gb, gc, ISOTROPIC)
                a, b, c = _field(u, index, size, DEEP)
                value, taken = sa if ISOTROPIC else sa + sb + sc, _pull(u, index, Y, X, size, DEEP)
                left, y = (
                    tl.load(rest + index, index < size, 0.0),
                    tl.load(given + index, index < size),
                )
                tl.store(out + index, y - weight * taken + 0 * left, index < size)
                values, lefts = values + value + taken * taken / 2, lefts + left * left
                gaps += value - (a * ga + b * gb + c * gc)
            enough = goal + tl.load(numbers + 2) * tl.sum(values)
            if tl.where(tl.sum(gaps) > enough, k == most, True) | (tl.sum(lefts) < goal):
                tl.store(steps + n, k)
                answered = 1
                limit = tl.where(overrun > 0, tl.minimum(k * OVERRUN, most), k)
    _subtract(rest, z, u, Y, X, size, DEEP, BLOCK)
    first = 0
    while first < size:
        index, first = first + lanes, first + BLOCK
        ga, gb, gc = _slopes(rest, index, Y, X, size, DEEP)
        a, b, c = _field(u, index, size, DEEP)
        _put(u, index, size, a + tau * ga, b + tau * gb, c + tau * gc, DEEP)


@triton.jit
def _lengths_of(
    t: tl.tensor, index: tl.tensor, size: tl.tensor, DEEP: tl.constexpr, ISOTROPIC: tl.constexpr
) -> Any:
    """The projection of ``t``, and the lengths by which that has divided."""
    a, b, c = _field(t, index, size, DEEP)
    la, lb, lc = lengths(a, b, c, ISOTROPIC)
    la, lb, lc = tl.maximum(la, 1.0), tl.maximum(lb, 1.0), tl.maximum(lc, 1.0)
    return a / la, b / lb, c / lc, la, lb, lc


@triton.jit
def _tangential_slopes(
    x: tl.tensor, t: tl.tensor, index: tl.tensor, Y: tl.tensor, X: tl.tensor, size: tl.tensor,
    DEEP: tl.constexpr, ISOTROPIC: tl.constexpr,
) -> Any:  # fmt: skip
    na, nb, nc, la, lb, lc = _lengths_of(t, index, size, DEEP, ISOTROPIC)
    na, nb, nc = tl.where(la > 1, na, 0.0), tl.where(lb > 1, nb, 0.0), tl.where(lc > 1, nc, 0.0)
    a, b, c = _slopes(x, index, Y, X, size, DEEP)
    a, b, c = tangential(a, b, c, na, nb, nc, ISOTROPIC)
    return a, b, c, la, lb, lc


@triton.jit(do_not_specialize=["Y", "X", "size", "most"])
def backward(
    given: tl.tensor, t: tl.tensor, out: tl.tensor, of_lam: tl.tensor, steps: tl.tensor,
    scratch: tl.tensor, numbers: tl.tensor, Y: tl.tensor, X: tl.tensor, size: tl.tensor,
    most: tl.tensor, DEEP: tl.constexpr, ISOTROPIC: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """As `_plane_kernels.backward`."""
    n, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    given, out, t = given + n * size, out + n * size, t + (n * (2 + DEEP) + DEEP) * size
    v = scratch + n * (6 + 2 * DEEP) * size
    pulled, r, p = v + size, v + (2 + DEEP) * size, v + (4 + 2 * DEEP) * size
    tau, zero = tl.load(numbers), tl.zeros([BLOCK], out.dtype.element_ty)
    sums, first = zero, 0
    while first < size:
        grad = tl.load(given + first + lanes, first + lanes < size, 0.0)
        sums, first = tl.maximum(sums, tl.abs(grad)), first + BLOCK
    peak, sums, sizes, first = tl.maximum(tl.max(sums), tl.load(numbers + 3)), zero, zero, 0
    while first < size:
        index, first = first + lanes, first + BLOCK
        grad = tl.load(given + index, index < size, 0.0) / peak
        a, b, c, la, lb, lc = _tangential_slopes(given, t, index, Y, X, size, DEEP, ISOTROPIC)
        a, b, c = tau * (a / peak), tau * (b / peak), tau * (c / peak)
        tl.store(v + index, grad, index < size)
        _put(r, index, size, a, b, c, DEEP)
        _put(p, index, size, a / la, b / lb, c / lc, DEEP)
        sums, sizes = sums + a * a / la + b * b / lb + c * c / lc, sizes + grad * grad
    energy, rounding = tl.sum(sums), tl.load(numbers + 2) * tl.sum(sizes)
    k, limit, gained = 0 * most, tl.where(energy > rounding * tau, most, 0), 0 * energy
    while k < limit:
        tl.debug_barrier()
        k, sums, first = k + 1, zero, 0
        while first < size:
            index, first = first + lanes, first + BLOCK
            pull = _pull(p, index, Y, X, size, DEEP)
            a, b, c, la, lb, lc = _lengths_of(t, index, size, DEEP, ISOTROPIC)
            a, b, c = _field(p, index, size, DEEP)
            tl.store(pulled + index, pull, index < size)
            sums += tau * pull * pull + (la - 1) * a * a + (lb - 1) * b * b + (lc - 1) * c * c
        tl.debug_barrier()
        step, sums, sizes, first = energy / tl.sum(sums), zero, zero, 0
        while first < size:
            index, first = first + lanes, first + BLOCK
            a, b, c, la, lb, lc = _tangential_slopes(pulled, t, index, Y, X, size, DEEP, ISOTROPIC)
            pa, pb, pc = _field(p, index, size, DEEP)
            ra, rb, rc = _field(r, index, size, DEEP)
            ra, rb = ra - step * (tau * a + (la - 1) * pa), rb - step * (tau * b + (lb - 1) * pb)
            rc, on = rc - step * (tau * c + (lc - 1) * pc), index < size
            grad = tl.load(v + index, on, 0.0) - step * tl.load(pulled + index, on, 0.0)
            tl.store(v + index, grad, on)
            _put(r, index, size, ra, rb, rc, DEEP)
            sums, sizes = sums + ra * ra / la + rb * rb / lb + rc * rc / lc, sizes + grad * grad
        tl.debug_barrier()
        after, gained, first = tl.sum(sums), gained + step * energy / tau, 0
        keep, energy = after / energy, after
        while first < size:
            index, first = first + lanes, first + BLOCK
            a, b, c, la, lb, lc = _lengths_of(t, index, size, DEEP, ISOTROPIC)
            pa, pb, pc = _field(p, index, size, DEEP)
            ra, rb, rc = _field(r, index, size, DEEP)
            _put(
                p, index, size, ra / la + keep * pa, rb / lb + keep * pb, rc / lc + keep * pc, DEEP
            )
        limit = tl.where(energy > rounding * tau, limit, k)
        if k % ADJOINT_TESTS == 0:
            far = gained * k / ADJOINT_TESTS > tl.load(numbers + 1) * tl.sum(sizes)
            limit, gained = tl.where(far, limit, k), 0 * energy
    tl.debug_barrier()
    sums, first = zero, 0
    while first < size:
        index, first = first + lanes, first + BLOCK
        a, b, c, la, lb, lc = _lengths_of(t, index, size, DEEP, ISOTROPIC)
        ra, rb, rc = _slopes(v, index, Y, X, size, DEEP)
        tl.store(out + index, peak * tl.load(v + index, index < size, 0.0), index < size)
        sums += ra * a + rb * b + rc * c
    tl.store(of_lam + n, -peak * tl.sum(sums))
    tl.store(steps + n, k)
