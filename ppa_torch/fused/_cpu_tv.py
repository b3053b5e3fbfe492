"""CPU kernels for the TV term. They work row by row, on scratch that stays in the L1 cache.

Images are ``(N, C, Z, Y, X)`` and fields of differences ``(N, D, C, Z, Y, X)``. One row of work
is a line along ``X`` in one channel, or in all channels if they are joint.
"""

from typing import Any

import numpy as np

from ._layout import AFTER, BEFORE, CARRY, GAMMA, LEAD, SIGMA
from ._numba import helper, kernel

Array = Any


@helper
def _locate(row: int, groups: int, depth: int, height: int) -> tuple[int, int, int, int]:
    plane, y = divmod(row, height)
    volume, z = divmod(plane, depth)
    n, group = divmod(volume, groups)
    return n, group, z, y


@helper
def _difference(x: Array, n: int, c: int, z: int, y: int, axis: int, scale: Any, out: Array) -> None:
    here = x[n, c, z, y]
    width = len(here)
    if axis == 2:
        for i in range(width - 1):
            out[i] = scale * (here[i + 1] - here[i])
        out[width - 1] = scale * (here[0] - here[width - 1])
        return
    if axis == 1:
        y = y + 1 if y + 1 < x.shape[3] else 0
    else:
        z = z + 1 if z + 1 < x.shape[2] else 0
    there = x[n, c, z, y]
    for i in range(width):
        out[i] = scale * (there[i] - here[i])


@helper
def _counted(extent: Array, z: int, y: int, axis: int, width: int) -> int:
    """How many of this row's differences count."""
    if z + (axis == 0) >= extent[0] or y + (axis == 1) >= extent[1]:
        return 0
    return min(extent[2] - (axis == 2), width)


@kernel
def _prepare(
    x: Array, s: Array, lam: Array, reach: Any, extent: Array, scales: Array, floor: Any,
    n: int, group: int, z: int, y: int, g: Array, t: Array, factor: Array, inverse: Array,
) -> None:  # fmt: skip
    """Fill one row's differences ``g``, the points ``t = s + reach·g``, the ``factor`` that
    projects them, and the ``inverse`` of each length that is cut (zero for the others)."""
    members, ndim, width = g.shape
    zero, one = x.dtype.type(0), x.dtype.type(1)
    for m in range(members):
        for d in range(ndim):
            axis, c = 3 - ndim + d, group + m
            g_row, t_row, s_row = g[m, d], t[m, d], s[n, d, c, z, y]
            squares = inverse[d if len(factor) > 1 else 0]
            _difference(x, n, c, z, y, axis, scales[d], g_row)
            count, fresh = _counted(extent, z, y, axis, width), m == 0 and d < len(factor)
            for i in range(width):
                value = s_row[i] + reach * g_row[i] if i < count else zero
                t_row[i] = value
                squares[i] = value * value + (zero if fresh else squares[i])
    sizes = lam.shape
    radii = lam[min(n, sizes[0] - 1), min(group, sizes[1] - 1), min(z, sizes[2] - 1), min(y, sizes[3] - 1)]
    for k in range(len(factor)):
        f_row, squares = factor[k], inverse[k]
        if len(radii) == width:
            for i in range(width):
                f_row[i] = radii[i]
        else:
            for i in range(width):
                f_row[i] = radii[0]
        for i in range(width):
            radius, square = f_row[i], squares[i]
            cut, reciprocal = square > radius * radius + floor, one / np.sqrt(square)
            f_row[i] = radius * reciprocal if cut else one
            squares[i] = reciprocal if cut else zero


@kernel
def forward(
    first: int, end: int, x: Array, s: Array, lam: Array, coef: Array, extent: Array,
    scales: Array, isotropic: bool, joint: bool, floor: Any, s_new: Array, q: Array, sums: Array,
) -> None:  # fmt: skip
    """``q`` is written only if it has rows; otherwise it equals ``s_new``."""
    _, ndim, channels, depth, height, width = s.shape
    members, norms = channels if joint else 1, 1 if isotropic else ndim
    g, t = np.empty((members, ndim, width), x.dtype), np.empty((members, ndim, width), x.dtype)
    factor, inverse = np.empty((norms, width), x.dtype), np.empty((norms, width), x.dtype)
    for row in range(first, end):
        n, group, z, y = _locate(row, channels // members, depth, height)
        before, gamma, after, lead = coef[n, BEFORE], coef[n, GAMMA], coef[n, AFTER], coef[n, LEAD]
        reach = before + coef[n, SIGMA]
        _prepare(x, s, lam, reach, extent, scales, floor, n, group, z, y, g, t, factor, inverse)
        changes = duals = images = x.dtype.type(0)
        for m in range(members):
            for d in range(ndim):
                g_row, t_row, f_row = g[m, d], t[m, d], factor[0 if isotropic else d]
                s_row, out = s[n, d, group + m, z, y], s_new[n, d, group + m, z, y]
                for i in range(width):
                    image, r = g_row[i], t_row[i] * f_row[i]
                    p = s_row[i] + before * image
                    change = r - p
                    out[i] = p + gamma * change - after * image
                    t_row[i] = change
                    changes += change * change
                    duals += r * r
                    images += image * image
                if len(q):
                    q_row = q[n, d, group + m, z, y]
                    for i in range(width):
                        q_row[i] = out[i] + lead * t_row[i]
        sums[row, 0], sums[row, 1], sums[row, 2] = changes, duals, images


@kernel
def backward(
    first: int, end: int, x: Array, s: Array, lam: Array, coef: Array, extent: Array,
    scales: Array, isotropic: bool, joint: bool, floor: Any, grad_new: Array, grad_w: Array,
    grad_s: Array, grad_g: Array, grad_lam: Array, sums: Array,
) -> None:  # fmt: skip
    """``sums`` gets each row's share of the gradients of the coefficients, then of ``lam``.

    ``grad_lam`` gets the gradient at each pixel, if it has rows.
    """
    _, ndim, channels, depth, height, width = s.shape
    members, norms = channels if joint else 1, 1 if isotropic else ndim
    g, t = np.empty((members, ndim, width), x.dtype), np.empty((members, ndim, width), x.dtype)
    factor, inverse = np.empty((norms, width), x.dtype), np.empty((norms, width), x.dtype)
    grad_q, radial = np.empty_like(g), np.empty_like(factor)
    zero = x.dtype.type(0)
    for row in range(first, end):
        n, group, z, y = _locate(row, channels // members, depth, height)
        before, gamma, after, lead = coef[n, BEFORE], coef[n, GAMMA], coef[n, AFTER], coef[n, LEAD]
        sigma = coef[n, SIGMA]
        _prepare(x, s, lam, before + sigma, extent, scales, floor, n, group, z, y, g, t, factor, inverse)
        of_before = of_sigma = of_gamma = of_after = of_lead = of_carry = of_lam = zero
        for m in range(members):
            for d in range(ndim):
                k, c = 0 if isotropic else d, group + m
                q_row, t_row, new_row, along_t = grad_q[m, d], t[m, d], grad_new[n, d, c, z, y], radial[k]
                _difference(grad_w, n, c, z, y, 3 - ndim + d, scales[d], q_row)
                fresh, i_row = m == 0 and d < norms, inverse[k]
                for i in range(width):
                    of_r = gamma * (new_row[i] + q_row[i]) + lead * q_row[i]
                    share = of_r * t_row[i] * i_row[i]
                    along_t[i] = share + (zero if fresh else along_t[i])
                    of_lam += share
            x_row, w_row = x[n, group + m, z, y], grad_w[n, group + m, z, y]
            for i in range(width):
                of_carry += x_row[i] * w_row[i]
        if len(grad_lam):
            lam_row = grad_lam[n, group, z, y]
            for k in range(norms):
                along_t = radial[k]
                for i in range(width):
                    lam_row[i] = along_t[i] + (lam_row[i] if k else zero)
        for m in range(members):
            for d in range(ndim):
                k, c = 0 if isotropic else d, group + m
                g_row, t_row, q_row, s_row = g[m, d], t[m, d], grad_q[m, d], s[n, d, c, z, y]
                f_row, i_row, along_t = factor[k], inverse[k], radial[k]
                new_row, s_out, g_out = grad_new[n, d, c, z, y], grad_s[n, d, c, z, y], grad_g[n, d, c, z, y]
                count = _counted(extent, z, y, 3 - ndim + d, width)
                for i in range(width):
                    image, of_new = g_row[i], new_row[i] + q_row[i]
                    change = t_row[i] * f_row[i] - s_row[i] - before * image
                    of_r = gamma * of_new + lead * q_row[i]
                    of_t = f_row[i] * (of_r - t_row[i] * i_row[i] * along_t[i]) if i < count else zero
                    of_p = of_new - of_r + of_t
                    of_before += of_p * image
                    of_sigma += of_t * image
                    of_gamma += of_new * change
                    of_after -= of_new * image
                    of_lead += q_row[i] * change
                    s_out[i] = of_p
                    g_out[i] = before * of_p + sigma * of_t - after * of_new
        for k, value in enumerate((of_before, of_sigma, of_gamma, of_after, of_lead, of_carry, of_lam)):
            sums[row, k] = value


@kernel
def pull(first: int, end: int, q: Array, x: Array, coef: Array, scales: Array, w: Array) -> None:
    """``w = Dᵀq + carry·x``."""
    _, ndim, channels, depth, height, width = q.shape
    for row in range(first, end):
        n, c, z, y = _locate(row, channels, depth, height)
        out, x_row, carry = w[n, c, z, y], x[n, c, z, y], coef[n, CARRY]
        here, scale = q[n, ndim - 1, c, z, y], scales[ndim - 1]
        out[0] = scale * (here[width - 1] - here[0]) + carry * x_row[0]
        for i in range(width - 1):
            out[i + 1] = scale * (here[i] - here[i + 1]) + carry * x_row[i + 1]
        for d in range(ndim - 1):
            here, scale = q[n, d, c, z, y], scales[d]
            there = q[n, d, c, z, y - 1] if d == ndim - 2 else q[n, d, c, z - 1, y]
            for i in range(width):
                out[i] += scale * (there[i] - here[i])
