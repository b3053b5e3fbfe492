"""CPU kernels for any TV term. They work row by row, on scratch that stays in the L1 cache.

Images are ``(N, C, Z, Y, X)`` and fields of differences ``(N, D, C, Z, Y, X)``. One row of work
is a line along ``X`` in one channel, or in all channels if they are joint. ``place`` is its
``(n, first channel, z, y)``.
"""

from typing import Any

import numpy as np

from .._layout import AFTER, BEFORE, CARRY, GAMMA, LEAD, SIGMA
from ._numba import body, inner, kernel
from ._threads import spread

Array = Any
Place = tuple[int, int, int, int]


@inner
def _locate(row: int, groups: int, depth: int, height: int) -> Place:
    plane, y = divmod(row, height)
    volume, z = divmod(plane, depth)
    n, group = divmod(volume, groups)
    return n, group, z, y


@inner
def _following(place: Place, groups: int, depth: int, height: int) -> Place:
    n, group, z, y = place
    if y + 1 < height:
        return n, group, z, y + 1
    return _locate(((n * groups + group) * depth + z + 1) * height, groups, depth, height)


@inner
def _difference(
    x: Array, n: int, c: int, z: int, y: int, axis: int, scale: Any, out: Array
) -> None:
    here = x[n, c, z, y]
    last = len(here) - 1
    if axis == 2:
        there = here[1:]
        out[last] = scale * (here[0] - here[last])
    elif axis == 1:
        there = x[n, c, z, y + 1 if y + 1 < x.shape[3] else 0]
    else:
        there = x[n, c, z + 1 if z + 1 < x.shape[2] else 0, y]
    for i in range(len(there)):
        out[i] = scale * (there[i] - here[i])


@inner
def _counted(extent: Array, z: int, y: int, axis: int, width: int) -> int:
    """How many of this row's differences count."""
    if z + (axis == 0) >= extent[0] or y + (axis == 1) >= extent[1]:
        return 0
    return min(extent[2] - (axis == 2), width)


@inner
def _prepare(
    place: Place, x: Array, s: Array, lam: Array, coef: Array, extent: Array, scales: Array,
    floor: Any, fields: Array, norms: Array,
) -> None:  # fmt: skip
    """Fill ``fields`` with ``g``, ``p`` and ``t = p + sigma·g``, and ``norms`` with the factor
    that projects ``t``, the inverse of each length that is cut (else zero) and ``lam``."""
    n, group, z, y = place
    _, members, ndim, width = fields.shape
    zero, one, count = x.dtype.type(0), x.dtype.type(1), norms.shape[1]
    before, sigma = coef[n, BEFORE], coef[n, SIGMA]
    for k in range(count):
        squares = norms[1, k]
        for i in range(width):
            squares[i] = zero
    for m in range(members):
        for d in range(ndim):
            g, p, t, axis = fields[0, m, d], fields[1, m, d], fields[2, m, d], 3 - ndim + d
            _difference(x, n, group + m, z, y, axis, scales[d], g)
            s_row, squares = s[n, d, group + m, z, y], norms[1, min(d, count - 1)]
            for i in range(width):
                value = s_row[i] + before * g[i]
                p[i], t[i] = value, value + sigma * g[i]
            ignored = t[_counted(extent, z, y, axis, width) :]
            for i in range(len(ignored)):
                ignored[i] = zero
            for i in range(width):
                squares[i] += t[i] * t[i]
    sizes, groups = lam.shape, x.shape[1] // members
    for k in range(count):
        own = k * groups + group if sizes[1] > groups else min(group, sizes[1] - 1)
        radii = lam[min(n, sizes[0] - 1), own, min(z, sizes[2] - 1), min(y, sizes[3] - 1)]
        factor, squares, weight = norms[0, k], norms[1, k], norms[2, k]
        if len(radii) == width:
            for i in range(width):
                weight[i] = radii[i]
        else:
            weight[:] = radii[0]
        for i in range(width):
            radius, square = weight[i], squares[i]
            cut, inverse = square > radius * radius + floor, one / np.sqrt(square)
            factor[i], squares[i] = (radius * inverse, inverse) if cut else (one, zero)


@inner
def _adjoint_row(place: Place, q: Array, x: Array, carry: Any, scales: Array, w: Array) -> None:
    n, c, z, y = place
    ndim, width = q.shape[1], q.shape[5]
    out, here, scale = w[n, c, z, y], q[n, ndim - 1, c, z, y], scales[ndim - 1]
    out[0] = scale * (here[width - 1] - here[0])
    for i in range(width - 1):
        out[i + 1] = scale * (here[i] - here[i + 1])
    for d in range(ndim - 1):
        here, scale = q[n, d, c, z, y], scales[d]
        there = q[n, d, c, z, y - 1] if d == ndim - 2 else q[n, d, c, z - 1, y]
        for i in range(width):
            out[i] += scale * (there[i] - here[i])
    if carry != 0:
        x_row = x[n, c, z, y]
        for i in range(width):
            out[i] += carry * x_row[i]


@inner
def _adjoint_if_ready(
    place: Place, earlier: int, members: int, q: Array, x: Array, coef: Array, scales: Array,
    w: Array, done: Array,
) -> None:  # fmt: skip
    """Apply ``Dᵀ`` to a row while it is in the cache, if the rows before it are among the
    ``earlier`` ones that this thread has just done. `finish` does the rest."""
    n, group, z, y = place
    ndim, height = q.shape[1], q.shape[4]
    ready = (ndim < 2 or (y > 0 and earlier > 0)) and (ndim < 3 or (z > 0 and earlier >= height))
    for c in range(group, group + members):
        done[n, c, z, y] = ready
        if ready:
            _adjoint_row((n, c, z, y), q, x, coef[n, CARRY], scales, w)


@inner
def _forward_row(
    place: Place, coef: Array, extent: Array, fields: Array, norms: Array, s_new: Array, q: Array,
    sums: Array,
) -> None:  # fmt: skip
    n, group, z, y = place
    _, members, ndim, width = fields.shape
    gamma, after, lead = coef[n, GAMMA], coef[n, AFTER], coef[n, LEAD]
    changes = duals = images = pairing = value = coef.dtype.type(0)
    for k in range(norms.shape[1]):
        norms[3, k][:] = 0
    for m in range(members):
        for d in range(ndim):
            g, p, t = fields[0, m, d], fields[1, m, d], fields[2, m, d]
            factor, out = norms[0, min(d, norms.shape[1] - 1)], s_new[n, d, group + m, z, y]
            for i in range(width):
                r = t[i] * factor[i]
                change = r - p[i]
                changes += change * change
                duals += r * r
                images += g[i] * g[i]
                pairing += r * g[i]
                out[i] = p[i] + gamma * change - after * g[i]
            steep = norms[3, min(d, norms.shape[1] - 1)]
            for i in range(_counted(extent, z, y, 3 - ndim + d, width)):
                steep[i] += g[i] * g[i]
            if len(q):
                q_row = q[n, d, group + m, z, y]
                for i in range(width):
                    q_row[i] = out[i] + lead * (t[i] * factor[i] - p[i])
    for k in range(norms.shape[1]):
        weight, steep = norms[2, k], norms[3, k]
        for i in range(width):
            value += weight[i] * np.sqrt(steep[i])
    for k, found in enumerate((changes, duals, images, value - pairing, value)):
        sums[k] = found


@body
def _forward(
    first: int, end: int, x: Array, s: Array, lam: Array, coef: Array, extent: Array,
    scales: Array, isotropic: bool, joint: bool, floor: Any,
    s_new: Array, q: Array, sums: Array,
    w: Array, done: Array,
) -> None:  # fmt: skip
    """``s_new`` may be ``s``. ``q`` is written only if it has rows; otherwise it is ``s_new``."""
    _, ndim, channels, depth, height, width = s.shape
    members = channels if joint else 1
    fields = np.empty((3, members, ndim, width), x.dtype)
    norms = np.empty((4, 1 if isotropic else ndim, width), x.dtype)
    place = _locate(first, channels // members, depth, height)
    for row in range(first, end):
        _prepare(place, x, s, lam, coef, extent, scales, floor, fields, norms)
        _forward_row(place, coef, extent, fields, norms, s_new, q, sums[row])
        _adjoint_if_ready(
            place, row - first, members, q if len(q) else s_new, x, coef, scales, w, done
        )
        place = _following(place, channels // members, depth, height)


@inner
def _backward_row(
    place: Place, x: Array, coef: Array, extent: Array, scales: Array, fields: Array, norms: Array,
    grads_new: Array, grads_w: Array, grads_s: Array, grads_g: Array, grads_lam: Array, sums: Array,
) -> None:  # fmt: skip
    """``radial`` is the gradient of ``r`` along ``t``, where cut."""
    n, group, z, y = place
    _, members, ndim, width = fields.shape
    before, sigma, gamma = coef[n, BEFORE], coef[n, SIGMA], coef[n, GAMMA]
    after, lead, count, zero = coef[n, AFTER], coef[n, LEAD], norms.shape[1], x.dtype.type(0)
    grad_before = grad_sigma = grad_gamma = grad_after = grad_lead = grad_carry = grad_lam = zero
    for k in range(count):
        radial = norms[2, k]
        for i in range(width):
            radial[i] = zero
    for m in range(members):
        x_row, w_row = x[n, group + m, z, y], grads_w[n, group + m, z, y]
        for i in range(width):
            grad_carry += x_row[i] * w_row[i]
        for d in range(ndim):
            g, p, t, grad_q = fields[0, m, d], fields[1, m, d], fields[2, m, d], fields[3, m, d]
            k, grad_new, given = (
                min(d, count - 1),
                fields[4, m, d],
                grads_new[n, d, group + m, z, y],
            )
            factor, inverse, radial = norms[0, k], norms[1, k], norms[2, k]
            _difference(grads_w, n, group + m, z, y, 3 - ndim + d, scales[d], grad_q)
            for i in range(width):
                both, change = given[i] + grad_q[i], t[i] * factor[i] - p[i]
                share = (gamma * both + lead * grad_q[i]) * t[i] * inverse[i]
                grad_lam += share
                grad_gamma += both * change
                grad_lead += grad_q[i] * change
                grad_after -= both * g[i]
                radial[i] += share
                grad_new[i] = both
    groups = x.shape[1] // members
    directed = grads_lam.shape[1] > groups
    for k in range(count if len(grads_lam) else 0):
        lam_row, radial = grads_lam[n, directed * k * groups + group, z, y], norms[2, k]
        for i in range(width):
            lam_row[i] = radial[i] + (lam_row[i] if k and not directed else zero)
    for m in range(members):
        for d in range(ndim):
            g, t, grad_q, grad_new = (
                fields[0, m, d],
                fields[2, m, d],
                fields[3, m, d],
                fields[4, m, d],
            )
            k, counted = min(d, count - 1), np.int32(_counted(extent, z, y, 3 - ndim + d, width))
            factor, inverse, radial = norms[0, k], norms[1, k], norms[2, k]
            s_out, g_out = grads_s[n, d, group + m, z, y], grads_g[n, d, group + m, z, y]
            for i in range(width):
                grad_r = gamma * grad_new[i] + lead * grad_q[i]
                grad_t = factor[i] * (grad_r - t[i] * inverse[i] * radial[i])
                grad_t = grad_t if np.int32(i) < counted else zero
                grad_p = grad_new[i] - grad_r + grad_t
                grad_before += grad_p * g[i]
                grad_sigma += grad_t * g[i]
                s_out[i], g_out[i] = grad_p, before * grad_p + sigma * grad_t - after * grad_new[i]
    for k, value in enumerate(
        (grad_before, grad_sigma, grad_gamma, grad_after, grad_lead, grad_carry, grad_lam)
    ):
        sums[k] = value


@body
def _backward(
    first: int, end: int, x: Array, s: Array, lam: Array, coef: Array, extent: Array,
    scales: Array, isotropic: bool, joint: bool, floor: Any,
    grads_new: Array, grads_w: Array,
    grads_s: Array, grads_g: Array, grads_lam: Array, sums: Array, grads_x: Array, done: Array,
) -> None:  # fmt: skip
    """``sums`` gets each row's share of the gradients of the coefficients, then of ``lam``.

    ``grads_lam`` gets the gradient at each pixel, if it has rows.
    """
    _, ndim, channels, depth, height, width = s.shape
    members = channels if joint else 1
    fields = np.empty((5, members, ndim, width), x.dtype)
    norms = np.empty((3, 1 if isotropic else ndim, width), x.dtype)
    place = _locate(first, channels // members, depth, height)
    for row in range(first, end):
        _prepare(place, x, s, lam, coef, extent, scales, floor, fields, norms)
        _backward_row(
            place, x, coef, extent, scales, fields, norms,
            grads_new, grads_w, grads_s, grads_g, grads_lam, sums[row],
        )  # fmt: skip
        _adjoint_if_ready(
            place, row - first, members, grads_g, grads_w, coef, scales, grads_x, done
        )
        place = _following(place, channels // members, depth, height)


@kernel
def finish(q: Array, x: Array, coef: Array, scales: Array, w: Array, done: Array) -> None:
    """``w = Dᵀq + carry·x``, on the few rows that `forward` or `backward` had to leave."""
    _, channels, depth, height = done.shape
    for row, finished in enumerate(done.ravel()):
        if not finished:
            place = _locate(row, channels, depth, height)
            _adjoint_row(place, q, x, coef[place[0], CARRY], scales, w)


@kernel
def forward(job: Any, *arguments: Any) -> int:
    return spread(_forward, job, arguments)


@kernel
def backward(job: Any, *arguments: Any) -> int:
    return spread(_backward, job, arguments)
