"""Triton twins of the Numba term kernels. One program takes ``BLOCK`` pixels of one sample.

Sizes are run-time arguments, so one compilation serves every image size. The formulas are those
of `_layout`; the backward ones follow `_cpu._tv` and `_cpu._pointwise` name for name.
"""

from typing import Any

import triton
import triton.language as tl

from .. import _layout
from ._launch import kernel, own_block

_COEFFICIENTS, _SUMS = tl.constexpr(_layout.COEFFICIENTS), tl.constexpr(_layout.SUMS)
_SQUARES, _ABSOLUTE = tl.constexpr(_layout.SQUARES), tl.constexpr(_layout.ABSOLUTE)
_POISSON = tl.constexpr(_layout.POISSON)


@triton.jit
def _coefficients(coef: tl.tensor, n: tl.tensor) -> Any:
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
    grad_new: tl.tensor, grad_w: tl.tensor, x_new: tl.tensor, out_s: tl.tensor, out_q: tl.tensor,
    out_lam: tl.tensor, sums: tl.tensor, Z: tl.tensor, Y: tl.tensor, X: tl.tensor, EZ: tl.tensor,
    EY: tl.tensor, EX: tl.tensor, LN: tl.tensor, LC: tl.tensor, LZ: tl.tensor, LY: tl.tensor,
    LX: tl.tensor, size: tl.tensor, blocks: tl.tensor, NDIM: tl.constexpr, ISOTROPIC: tl.constexpr,
    MEMBERS: tl.constexpr, MAP: tl.constexpr, LEADS: tl.constexpr, IN_RUN: tl.constexpr,
    BACKWARD: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Forward: ``out_s, out_q = s', q``. Backward: the gradients of ``s``, ``g`` and ``lam``.

    ``numbers`` holds the floor and then the scales, and ``E*`` is the extent. ``L*`` are the
    strides of ``lam``, which is one number for each sample unless it is a ``MAP``. ``MEMBERS``
    channels share a norm. Unless the method ``LEADS``, ``q`` is ``s'`` and is not stored.

    ``IN_RUN``, the forward pass leaves out its sums. In the backward pass, the last two sums are
    then the gradients of ``lam`` and of the penalty in the solve that gave ``x_new``.
    """
    n, index, on = own_block(size, blocks, BLOCK)
    group, z, y, i = _place(index, Z, Y, X)
    before, sigma, gamma, after, lead = _coefficients(coef, n)
    if MAP:
        radius = tl.load(lam + n * LN + (group * LC + z * LZ + y * LY + i * LX), on, 0.0)
    else:
        radius = tl.where(on, tl.load(lam + n * LN), 0.0)
    zero = tl.zeros_like(radius)
    a, b, c, d, e, f, of_lam = zero, zero, zero, zero, zero, zero, zero

    for norm in tl.static_range(1 if ISOTROPIC else NDIM):
        squares, steep, radial, factor, inverse = zero, zero, zero, zero, zero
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
                        of_q = _difference(grad_w + image, index, offset, scale, on)
                        of_new = tl.load(grad_new + field + index, on, 0.0) + of_q
                        of_r = gamma * of_new + lead * of_q
                    if sweep == 0:
                        squares += t * t
                        if BACKWARD:
                            radial += of_r * t
                        else:
                            steep += tl.where(counted, g * g, 0.0)
                    elif BACKWARD:
                        of_t = tl.where(counted, factor * (of_r - t * inverse * radial), 0.0)
                        of_p = of_new - of_r + of_t
                        of_g = before * of_p + sigma * of_t - after * of_new
                        tl.store(out_s + field + index, of_p, on)
                        tl.store(out_q + field + index, of_g, on)
                        a, b, c = a + of_p * g, b + of_t * g, c + of_new * change
                        d, e = d - of_new * g, e + of_q * change
                        if IN_RUN:
                            f += of_q * _difference(x_new + image, index, offset, scale, on)
                        elif k == 0:
                            own = tl.load(x + image + index, on, 0.0)
                            f += own * tl.load(grad_w + image + index, on, 0.0)
                    else:
                        new = p + gamma * change - after * g
                        tl.store(out_s + field + index, new, on)
                        if LEADS:
                            tl.store(out_q + field + index, new + lead * change, on)
                        a, b, c = a + change * change, b + t * factor * t * factor, c + g * g
                        d -= t * factor * g
            if sweep == 0:
                cut = squares > radius * radius + tl.load(numbers)
                inverse = tl.where(cut, 1 / tl.sqrt(tl.where(cut, squares, 1.0)), 0.0)
                factor, radial = tl.where(cut, radius * inverse, 1.0), radial * inverse
                of_lam += radial
                if not BACKWARD:
                    d, e = d + radius * tl.sqrt(steep), e + radius * tl.sqrt(steep)

    if not IN_RUN:
        _store_sums(sums, a, b, c, d, e, f, BACKWARD)
        if BACKWARD:
            tl.store(out_lam + n * size + index, of_lam, on)
    elif BACKWARD:
        _store_sums(sums, a, b, c, d, of_lam, f, True)


@triton.jit
def _store_sums(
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
def tv_pull(
    q: tl.tensor, x: tl.tensor, coef: tl.tensor, numbers: tl.tensor, w: tl.tensor, Z: tl.tensor,
    Y: tl.tensor, X: tl.tensor, size: tl.tensor, blocks: tl.tensor, NDIM: tl.constexpr,
    LEADS: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """``w = Dᵀq + carry·x``."""
    n, index, on = own_block(size, blocks, BLOCK)
    _, z, y, i = _place(index, Z, Y, X)
    total = tl.zeros([BLOCK], w.dtype.element_ty)
    if LEADS:
        total = tl.load(coef + (n + 1) * _COEFFICIENTS - 1) * tl.load(x + n * size + index, on, 0.0)
    for k in tl.static_range(NDIM):
        offset = _neighbour(z, y, i, Z, Y, X, 3 - NDIM + k, True)
        total += _difference(q + (n * NDIM + k) * size, index, offset, tl.load(numbers + 1 + k), on)
    tl.store(w + n * size + index, total, on)


@triton.jit
def _conjugate_prox(
    t: tl.tensor, sigma: tl.tensor, data: tl.tensor, weight: tl.tensor, KIND: tl.constexpr
) -> Any:
    """The value, and its derivatives in ``t``, ``sigma``, ``data`` and ``weight``."""
    shifted, zero = t - sigma * data, tl.zeros_like(t)
    if KIND == _SQUARES:
        by_t = weight / (weight + sigma)
        r = by_t * shifted
        by_sigma, by_data = -by_t * data - r / (weight + sigma), -by_t * sigma
        by_weight = (shifted - r) / (weight + sigma)
    elif KIND == _ABSOLUTE:
        by_weight = tl.where(shifted > weight, 1.0, tl.where(shifted < -weight, -1.0, zero))
        by_t = 1 - by_weight * by_weight
        r, by_sigma, by_data = by_t * shifted + by_weight * weight, -by_t * data, -by_t * sigma
    elif KIND == _POISSON:
        lag, seen = (t - weight) / 2, tl.where(weight > 0, 1.0, zero)
        root = tl.sqrt(tl.maximum(lag * lag + sigma * weight * data, 0.0))
        rate = tl.where(root > 0, seen / (2 * tl.where(root > 0, root, 1.0)), 0.0)
        middle = lag + weight  # Where it is positive, it nearly cancels the root.
        r = tl.where(middle > 0, _ratio(weight * shifted, middle + root), middle - root)
        r, by_t = seen * r, seen / 2 - rate * lag
        by_sigma, by_data = -rate * weight * data, -rate * sigma * weight
        by_weight = seen / 2 + rate * (lag - sigma * data)
    else:
        below, above = shifted < 0, t > sigma * weight
        by_t, by_sigma = (
            tl.where(below | above, 1.0, zero),
            -tl.where(below, data, tl.where(above, weight, 0.0)),
        )
        r = by_t * t + sigma * by_sigma
        by_data, by_weight = tl.where(below, -sigma, zero), tl.where(above, -sigma, zero)
    return r, by_t, by_sigma, by_data, by_weight


@triton.jit
def _ratio(top: tl.tensor, bottom: tl.tensor) -> Any:
    return top / tl.where(bottom > 0, bottom, 1.0)


@triton.jit
def _gap_share(
    g: tl.tensor, r: tl.tensor, data: tl.tensor, weight: tl.tensor, KIND: tl.constexpr
) -> Any:
    """The slack and the value."""
    miss = g - data
    if KIND == _SQUARES:
        excess = weight * miss - r
        slack, value = _ratio(excess * excess, 2 * weight), weight * miss * miss / 2
    elif KIND == _ABSOLUTE:
        value = weight * tl.abs(miss)
        slack = value - r * miss
    elif KIND == _POISSON:
        y, u = weight * data, (weight - r) * g
        slack = _ratio(1.5 * (u - y) * (u - y), y + 2 * tl.abs(u))
        value = _ratio(1.5 * weight * miss * miss, data + 2 * tl.abs(g))
    else:
        slack, value = tl.zeros_like(g), tl.zeros_like(g)
    return slack, value


@kernel("DN", "DI", "WN", "WI")
def pointwise_update(
    g: tl.tensor, s: tl.tensor, data: tl.tensor, weight: tl.tensor, coef: tl.tensor,
    grad_new: tl.tensor, grad_q: tl.tensor, out_s: tl.tensor, out_q: tl.tensor,
    out_data: tl.tensor, out_weight: tl.tensor, sums: tl.tensor, DN: tl.tensor, DI: tl.tensor,
    WN: tl.tensor, WI: tl.tensor, size: tl.tensor, blocks: tl.tensor, KIND: tl.constexpr,
    BACKWARD: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Outputs as in `tv_update`. ``D*`` and ``W*`` are the strides of ``data`` and ``weight``."""
    n, index, on = own_block(size, blocks, BLOCK)
    at = n * size + index
    before, sigma, gamma, after, lead = _coefficients(coef, n)
    image = tl.load(g + at, on, 0.0)
    p = tl.load(s + at, on, 0.0) + before * image
    datum = tl.load(data + n * DN + index * DI, on, 0.0)
    scale = tl.load(weight + n * WN + index * WI, on, 0.0)
    r, by_t, by_sigma, by_data, by_weight = _conjugate_prox(
        p + sigma * image, sigma, datum, scale, KIND
    )
    change, zero = r - p, tl.zeros_like(p)
    if BACKWARD:
        of_q = tl.load(grad_q + at, on, 0.0)
        of_new = tl.load(grad_new + at, on, 0.0) + of_q
        of_r = gamma * of_new + lead * of_q
        of_t = of_r * by_t
        of_p = of_new - of_r + of_t
        tl.store(out_s + at, of_p, on)
        tl.store(out_q + at, before * of_p + sigma * of_t - after * of_new, on)
        tl.store(out_data + at, of_r * by_data, on)
        tl.store(out_weight + at, of_r * by_weight, on)
        of_sigma = of_t * image + of_r * by_sigma
        _store_sums(
            sums,
            of_p * image,
            of_sigma,
            of_new * change,
            -of_new * image,
            of_q * change,
            zero,
            True,
        )
    else:
        new = p + gamma * change - after * image
        tl.store(out_s + at, new, on)
        tl.store(out_q + at, new + lead * change, on)
        slack, value = _gap_share(image, r, datum, scale, KIND)
        _store_sums(sums, change * change, r * r, image * image, slack, value, zero, False)


@kernel("KN", "WN", "WI", "members", "inner")
def group_update(
    g: tl.tensor, s: tl.tensor, knee: tl.tensor, weight: tl.tensor, counted: tl.tensor,
    floor: tl.tensor, coef: tl.tensor, grad_new: tl.tensor, grad_q: tl.tensor, out_s: tl.tensor,
    out_q: tl.tensor, out_knee: tl.tensor, out_weight: tl.tensor, sums: tl.tensor, KN: tl.tensor,
    WN: tl.tensor, WI: tl.tensor, members: tl.tensor, inner: tl.tensor, size: tl.tensor,
    blocks: tl.tensor, MASKED: tl.constexpr, BACKWARD: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Outputs as in `tv_update`. One lane takes one group of ``(N, outer, members, inner)``."""
    n, index, on = own_block(size, blocks, BLOCK)
    before, sigma, gamma, after, lead = _coefficients(coef, n)
    first = (index // inner * inner).to(tl.int64) * members + index % inner
    sample, inner = n * size * members, inner.to(tl.int64)
    radius, delta = tl.load(weight + n * WN + index * WI, on, 0.0), tl.load(knee + n * KN)
    zero = tl.zeros_like(radius)
    squares, extra, m = zero, zero, 0  # Forward, extra is the squared length of g; else ⟨of_r, t⟩.
    while m < members:
        at = sample + first + m * inner
        kept = tl.load(counted + first + m * inner, on, 0.0) if MASKED else zero + 1
        image = tl.load(g + at, on, 0.0)
        t = kept * (tl.load(s + at, on, 0.0) + (before + sigma) * image)
        squares += t * t
        if BACKWARD:
            of_q = tl.load(grad_q + at, on, 0.0)
            extra += (gamma * (tl.load(grad_new + at, on, 0.0) + of_q) + lead * of_q) * t
        else:
            extra += kept * image * image
        m += 1
    ease = sigma * delta + zero
    limit = radius + ease
    cut = squares > limit * limit + tl.load(floor)
    inverse = tl.where(cut, 1 / tl.sqrt(tl.where(cut, squares, 1.0)), 0.0)
    factor = tl.where(cut, radius * inverse, 1 - _ratio(ease, limit))
    a, b, c, d, e, m = zero, zero, zero, zero, zero, 0
    while m < members:
        at = sample + first + m * inner
        kept = tl.load(counted + first + m * inner, on, 0.0) if MASKED else zero + 1
        image = tl.load(g + at, on, 0.0)
        p = tl.load(s + at, on, 0.0) + before * image
        t = kept * (p + sigma * image)
        change = t * factor - p
        if BACKWARD:
            of_q = tl.load(grad_q + at, on, 0.0)
            of_new = tl.load(grad_new + at, on, 0.0) + of_q
            of_r = gamma * of_new + lead * of_q
            of_t = kept * factor * (of_r - t * inverse * (inverse * extra))
            of_p = of_new - of_r + of_t
            tl.store(out_s + at, of_p, on)
            tl.store(out_q + at, before * of_p + sigma * of_t - after * of_new, on)
            a, b, c = a + of_p * image, b + of_t * image, c + of_new * change
            d, e = d - of_new * image, e + of_q * change
        else:
            new = p + gamma * change - after * image
            tl.store(out_s + at, new, on)
            tl.store(out_q + at, new + lead * change, on)
            a, b, c = a + change * change, b + t * factor * t * factor, c + image * image
            d -= t * factor * image
        m += 1
    if BACKWARD:
        rate = tl.where(cut | (ease <= 0), 0.0, _ratio(extra, limit * limit))
        tl.store(out_weight + n * size + index, extra * inverse + rate * ease, on)
        tl.store(out_knee + n * size + index, -rate * radius * sigma, on)
        b -= rate * radius * delta
    else:
        length = tl.sqrt(extra)
        bent = tl.minimum(length, delta)
        e = radius * (length - bent + _ratio(bent * bent, 2 * delta + zero))
        d += e + _ratio(delta * b, 2 * radius)
    _store_sums(sums, a, b, c, d, e, zero, BACKWARD)
