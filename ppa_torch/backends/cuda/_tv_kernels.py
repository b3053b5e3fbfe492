"""The Triton kernels of a TV term. One program takes ``BLOCK`` pixels of one sample.

Sizes are run-time arguments, so one compilation serves every image size. The backward pass follows
that of `cpu/_tv.py`, name for name.
"""

from typing import Any

import triton
import triton.language as tl

from .. import _layout
from ._launch import kernel, own_block

_COEFFICIENTS, _SUMS = tl.constexpr(_layout.COEFFICIENTS), tl.constexpr(_layout.SUMS)


@triton.jit
def coefficients(coef: tl.tensor, n: tl.tensor) -> Any:
    row = coef + n * _COEFFICIENTS
    return tl.load(row), tl.load(row + 1), tl.load(row + 2), tl.load(row + 3), tl.load(row + 4)


@triton.jit
def _place(index: tl.tensor, Z: tl.tensor, Y: tl.tensor, X: tl.tensor) -> Any:
    """The channel, and the position along each axis."""
    row = index // X
    plane = row // Y
    channel = plane // Z
    return channel, plane - channel * Z, row - plane * Y, index - row * X


@triton.jit
def _neighbour(
    z: tl.tensor, y: tl.tensor, i: tl.tensor, Z: tl.tensor, Y: tl.tensor, X: tl.tensor,
    axis: tl.constexpr, back: tl.constexpr,
) -> Any:  # fmt: skip
    """The offset to the next or the previous pixel along ``axis``, around the edge."""
    if axis == 2:
        position, stride, length = i, 1, X
    elif axis == 1:
        position, stride, length = y, X.to(i.dtype), Y
    else:
        position, stride, length = z, X.to(i.dtype) * Y, Z
    if back:
        offset = tl.where(position == 0, (length - 1) * stride, -stride)
    else:
        offset = tl.where(position == length - 1, (1 - length) * stride, stride)
    return offset


@triton.jit
def _difference(
    x: tl.tensor, at: tl.tensor, offset: tl.tensor, scale: tl.tensor, on: tl.tensor
) -> Any:
    return scale * (tl.load(x + (at + offset), on, 0.0) - tl.load(x + at, on, 0.0))


@kernel("Z", "Y", "X", "EZ", "EY", "EX", "LN", "LC", "LZ", "LY", "LX")
def tv_update(
    x: tl.tensor, s: tl.tensor, lam: tl.tensor, coef: tl.tensor, numbers: tl.tensor,
    grads_new: tl.tensor, grads_w: tl.tensor, x_new: tl.tensor, out_s: tl.tensor, out_q: tl.tensor,
    out_lam: tl.tensor, sums: tl.tensor, Z: tl.tensor, Y: tl.tensor, X: tl.tensor, EZ: tl.tensor,
    EY: tl.tensor, EX: tl.tensor, LN: tl.tensor, LC: tl.tensor, LZ: tl.tensor, LY: tl.tensor,
    LX: tl.tensor, size: tl.tensor, blocks: tl.tensor, NDIM: tl.constexpr, ISOTROPIC: tl.constexpr,
    MEMBERS: tl.constexpr, MAP: tl.constexpr, EXTRAPOLATES: tl.constexpr, IN_RUN: tl.constexpr,
    BACKWARD: tl.constexpr, DIRECTED: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Forward: ``out_s, out_q = s', q``. Backward: the gradients of ``s``, ``g`` and ``lam``.

    ``numbers`` holds the floor and then the scales, and ``E*`` is the extent. ``L*`` are the
    strides of ``lam``, which is one number for each sample unless it is a ``MAP``, or
    ``DIRECTED`` as in `Stencil`. ``MEMBERS`` channels share a norm. Unless the method
    ``EXTRAPOLATES``, ``q`` is ``s'`` and is not stored.

    ``IN_RUN``, the forward pass leaves out its sums. In the backward pass, the last two sums are
    then the gradients of ``lam`` and of the penalty in the solve that gave ``x_new``.
    """
    n, index, on = own_block(size, blocks, BLOCK)
    group, z, y, i = _place(index, Z, Y, X)
    before, sigma, gamma, after, lead = coefficients(coef, n)
    if MAP:
        radius = tl.load(lam + n * LN + (group * LC + z * LZ + y * LY + i * LX), on, 0.0)
    else:
        radius = tl.where(on, tl.load(lam + n * LN), 0.0)
    zero = tl.zeros_like(radius)
    a, b, c, d, e, f, grad_lam = zero, zero, zero, zero, zero, zero, zero

    for norm in tl.static_range(1 if ISOTROPIC else NDIM):
        squares, steep, radial, factor, inverse = zero, zero, zero, zero, zero
        if DIRECTED:
            radius = tl.load(lam + n * LN + norm * size.to(tl.int64) + index, on, 0.0)
        for sweep in tl.static_range(2):  # The first finds the group's length; the second uses it.
            for member in range(MEMBERS):
                for k in tl.static_range(norm, NDIM if ISOTROPIC else norm + 1):
                    image = (n * MEMBERS + member) * size
                    field = ((n * NDIM + k) * MEMBERS + member) * size
                    offset = _neighbour(z, y, i, Z, Y, X, 3 - NDIM + k, False)
                    scale = tl.load(numbers + 1 + k)
                    counted = (
                        (z + (NDIM - k == 3) < EZ)
                        & (y + (NDIM - k == 2) < EY)
                        & (i + (NDIM - k == 1) < EX)
                    )
                    g = _difference(x + image, index, offset, scale, on)
                    p = tl.load(s + field + index, on, 0.0) + before * g
                    t = tl.where(counted, p + sigma * g, 0.0)
                    change = t * factor - p
                    if BACKWARD:
                        grad_q = _difference(grads_w + image, index, offset, scale, on)
                        grad_new = tl.load(grads_new + field + index, on, 0.0) + grad_q
                        grad_r = gamma * grad_new + lead * grad_q
                    if sweep == 0:
                        squares += t * t
                        if BACKWARD:
                            radial += grad_r * t
                        else:
                            steep += tl.where(counted, g * g, 0.0)
                    elif BACKWARD:
                        grad_t = tl.where(counted, factor * (grad_r - t * inverse * radial), 0.0)
                        grad_p = grad_new - grad_r + grad_t
                        grad_g = before * grad_p + sigma * grad_t - after * grad_new
                        tl.store(out_s + field + index, grad_p, on)
                        tl.store(out_q + field + index, grad_g, on)
                        a, b, c = a + grad_p * g, b + grad_t * g, c + grad_new * change
                        d, e = d - grad_new * g, e + grad_q * change
                        if IN_RUN:
                            f += grad_q * _difference(x_new + image, index, offset, scale, on)
                        elif k == 0:
                            own = tl.load(x + image + index, on, 0.0)
                            f += own * tl.load(grads_w + image + index, on, 0.0)
                    else:
                        new = p + gamma * change - after * g
                        tl.store(out_s + field + index, new, on)
                        if EXTRAPOLATES:
                            tl.store(out_q + field + index, new + lead * change, on)
                        a, b, c = a + change * change, b + t * factor * t * factor, c + g * g
                        d -= t * factor * g
            if sweep == 0:
                cut = squares > radius * radius + tl.load(numbers)
                inverse = tl.where(cut, 1 / tl.sqrt(tl.where(cut, squares, 1.0)), 0.0)
                factor, radial = tl.where(cut, radius * inverse, 1.0), radial * inverse
                grad_lam += radial
                if BACKWARD and DIRECTED:
                    tl.store(out_lam + (n * NDIM + norm) * size + index, radial, on)
                if not BACKWARD:
                    d, e = d + radius * tl.sqrt(steep), e + radius * tl.sqrt(steep)

    if not IN_RUN:
        store_sums(sums, a, b, c, d, e, f, BACKWARD)
        if BACKWARD and not DIRECTED:
            tl.store(out_lam + n * size + index, grad_lam, on)
    elif BACKWARD:
        store_sums(sums, a, b, c, d, grad_lam, f, True)


@triton.jit
def store_sums(
    sums: tl.tensor,
    a: tl.tensor,
    b: tl.tensor,
    c: tl.tensor,
    d: tl.tensor,
    e: tl.tensor,
    f: tl.tensor,
    BACKWARD: tl.constexpr,
) -> None:
    """Five sums for the residual, or six for the coefficients' gradients."""
    row = sums + tl.program_id(0).to(tl.int64) * (_COEFFICIENTS if BACKWARD else _SUMS)
    tl.store(row, tl.sum(a))
    tl.store(row + 1, tl.sum(b))
    tl.store(row + 2, tl.sum(c))
    tl.store(row + 3, tl.sum(d))
    tl.store(row + 4, tl.sum(e))
    if BACKWARD:
        tl.store(row + 5, tl.sum(f))


@kernel("Z", "Y", "X")
def tv_adjoint(
    q: tl.tensor, x: tl.tensor, coef: tl.tensor, numbers: tl.tensor, w: tl.tensor, Z: tl.tensor,
    Y: tl.tensor, X: tl.tensor, size: tl.tensor, blocks: tl.tensor, NDIM: tl.constexpr,
    EXTRAPOLATES: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """``w = Dᵀq + carry·x``."""
    n, index, on = own_block(size, blocks, BLOCK)
    _, z, y, i = _place(index, Z, Y, X)
    total = tl.zeros([BLOCK], w.dtype.element_ty)
    if EXTRAPOLATES:
        total = tl.load(coef + (n + 1) * _COEFFICIENTS - 1) * tl.load(x + n * size + index, on, 0.0)
    for k in tl.static_range(NDIM):
        offset = _neighbour(z, y, i, Z, Y, X, 3 - NDIM + k, True)
        total += _difference(q + (n * NDIM + k) * size, index, offset, tl.load(numbers + 1 + k), on)
    tl.store(w + n * size + index, total, on)
