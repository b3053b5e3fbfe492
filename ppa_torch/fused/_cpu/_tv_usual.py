"""The usual TV term in one pass: 2-D, isotropic, and one ``lam`` to a plane. `_tv` does the rest.

Images are ``(N, C, Y, X)`` and fields ``(N, 2, C, Y, X)``. A task is a band of rows in one plane.
The field under ``Dᵀ`` is never stored. Each row passes its share of the next row's result down
through ``owed``, and `settle` adds what the bands' last rows have left there.
"""

from typing import Any

from .._layout import AFTER, BEFORE, CARRY, GAMMA, LEAD, SIGMA
from ._lanes import LINE, above, inverse_root, leading, shifted, total
from ._memory import load, store
from ._numba import inner, kernel
from ._threads import spread

Array = Any
BAND = 32
"""Rows."""


@inner
def _band(task: int, x: Array, lam: Array) -> Any:
    """The sample, the band's rows, where its planes begin in an image and a field, and ``lam``."""
    _, channels, height, width = x.shape
    plane, band = divmod(task, (height + BAND - 1) // BAND)
    n, c = divmod(plane, channels)
    rows, area = range(band * BAND, min(band * BAND + BAND, height)), height * width
    radius = lam[min(n, len(lam) - 1), min(c, lam.shape[1] - 1)]
    return n, rows, plane * area, (plane + n * channels) * area, radius


@inner
def _slopes(x: Array, plane: int, y: int, i: int, scales: Any) -> Any:
    """A laneful of pixels, and their vertical and horizontal differences."""
    height, width = x.shape[2:]
    row, count = plane + y * width, width - i
    here, right = load(x, row + i, count), load(x, row + i + 1, count - 1)
    if count * x.itemsize <= LINE:
        right = right + (leading(here, count) - leading(here, count - 1)) * x.flat[row]
    below = load(x, (row + width if y + 1 < height else plane) + i, count)
    return here, (below - here) * scales[0], (right - here) * scales[1]


@inner
def _counted(like: Any, y: int, i: int, extent: Any) -> Any:
    """One for each vertical, and each horizontal, difference that counts, and else zero."""
    height, width = extent
    return leading(like, (width - i) * (y + 1 < height)), leading(
        like, (width - 1 - i) * (y < height)
    )


@inner
def _pull(
    q: Any, left: Any, extra: Any, scales: Any, owed: Array, i: int, out: Array, row: int
) -> None:
    """Write a laneful of ``Dᵀq + extra``. ``left`` is the last laneful's ``q[1]``."""
    count, share = len(owed) - i, q[0] * scales[0]
    pulled = load(owed, i, count) - share + (shifted(left, q[1]) - q[1]) * scales[1]
    store(out, row + i, count, pulled + extra)
    store(owed, i, count, share)
    if count * out.itemsize <= LINE:
        out.flat[row] += scales[1] * total(q[1] - q[1] * leading(share, count - 1))


@inner
def _forward(
    first: int, end: int, x: Array, s: Array, lam: Array, coef: Array, extent: Any, scales: Any,
    floor: Any, s_new: Array, w: Array, owed: Array, sums: Array,
) -> None:  # fmt: skip
    """``s_new`` may be ``s``."""
    width, apart, zero = x.shape[3], x.size // len(x), load(x, 0, 0)
    for task in range(first, end):
        n, rows, plane, field, radius = _band(task, x, lam)
        before, sigma, gamma = coef[n, BEFORE], coef[n, SIGMA], coef[n, GAMMA]
        after, lead, carry, debt = coef[n, AFTER], coef[n, LEAD], coef[n, CARRY], owed[task]
        changes = duals = images = slack = zero
        debt[:] = 0
        for y in rows:
            left = zero
            for i in range(0, width, LINE // x.itemsize):
                at, count, (on_y, on_x) = (
                    field + y * width + i,
                    width - i,
                    _counted(zero, y, i, extent),
                )
                here, g_y, g_x = _slopes(x, plane, y, i, scales)
                p_y, p_x = (
                    load(s, at, count) + g_y * before,
                    load(s, at + apart, count) + g_x * before,
                )
                t_y, t_x = on_y * (p_y + g_y * sigma), on_x * (p_x + g_x * sigma)
                square, steep = t_y * t_y + t_x * t_x, on_y * g_y * g_y + on_x * g_x * g_x
                factor = above(square, radius * radius + floor, inverse_root(square) * radius, 1)
                r_y, r_x = t_y * factor, t_x * factor
                change_y, change_x = r_y - p_y, r_x - p_x
                changes = changes + change_y * change_y + change_x * change_x
                duals, images = duals + r_y * r_y + r_x * r_x, images + g_y * g_y + g_x * g_x
                length = above(steep, floor, steep * inverse_root(steep), 0)
                slack = slack + (length * radius - r_y * g_y - r_x * g_x)
                new_y, new_x = (
                    p_y + change_y * gamma - g_y * after,
                    p_x + change_x * gamma - g_x * after,
                )
                store(s_new, at, count, new_y)
                store(s_new, at + apart, count, new_x)
                q = new_y + change_y * lead, new_x + change_x * lead
                _pull(q, left, here * carry, scales, debt, i, w, plane + y * width)
                left = q[1]
        for k, value in enumerate((changes, duals, images, slack)):
            sums[task, k] = total(value)


@inner
def _backward(
    first: int, end: int, x: Array, s: Array, lam: Array, coef: Array, extent: Any, scales: Any,
    floor: Any, grad_new: Array, grad_w: Array, grad_s: Array, grad_x: Array, owed: Array,
    sums: Array,
) -> None:  # fmt: skip
    """``of_a`` is the gradient of ``a``; ``sums`` gets the coefficients', then ``lam``'s."""
    width, apart, zero = x.shape[3], x.size // len(x), load(x, 0, 0)
    for task in range(first, end):
        n, rows, plane, field, radius = _band(task, x, lam)
        before, sigma, gamma = coef[n, BEFORE], coef[n, SIGMA], coef[n, GAMMA]
        after, lead, carry, debt = coef[n, AFTER], coef[n, LEAD], coef[n, CARRY], owed[task]
        of_before = of_sigma = of_gamma = of_after = of_lead = of_carry = of_lam = zero
        debt[:] = 0
        for y in rows:
            left = zero
            for i in range(0, width, LINE // x.itemsize):
                at, count, (on_y, on_x) = (
                    field + y * width + i,
                    width - i,
                    _counted(zero, y, i, extent),
                )
                here, g_y, g_x = _slopes(x, plane, y, i, scales)
                of_w, of_qy, of_qx = _slopes(grad_w, plane, y, i, scales)
                p_y, p_x = (
                    load(s, at, count) + g_y * before,
                    load(s, at + apart, count) + g_x * before,
                )
                t_y, t_x = on_y * (p_y + g_y * sigma), on_x * (p_x + g_x * sigma)
                square, limit = t_y * t_y + t_x * t_x, radius * radius + floor
                inverse = above(square, limit, inverse_root(square), 0)
                factor = above(square, limit, inverse * radius, 1)
                change_y, change_x = t_y * factor - p_y, t_x * factor - p_x
                of_y, of_x = (
                    load(grad_new, at, count) + of_qy,
                    load(grad_new, at + apart, count) + of_qx,
                )
                of_ry, of_rx = of_y * gamma + of_qy * lead, of_x * gamma + of_qx * lead
                radial = (of_ry * t_y + of_rx * t_x) * inverse
                of_ty = on_y * factor * (of_ry - t_y * inverse * radial)
                of_tx = on_x * factor * (of_rx - t_x * inverse * radial)
                of_py, of_px = of_y - of_ry + of_ty, of_x - of_rx + of_tx
                of_before = of_before + of_py * g_y + of_px * g_x
                of_sigma = of_sigma + of_ty * g_y + of_tx * g_x
                of_gamma = of_gamma + of_y * change_y + of_x * change_x
                of_after = of_after - of_y * g_y - of_x * g_x
                of_lead = of_lead + of_qy * change_y + of_qx * change_x
                of_carry, of_lam = of_carry + here * of_w, of_lam + radial
                store(grad_s, at, count, of_py)
                store(grad_s, at + apart, count, of_px)
                of_gy = of_py * before + of_ty * sigma - of_y * after
                of_gx = of_px * before + of_tx * sigma - of_x * after
                _pull(
                    (of_gy, of_gx), left, of_w * carry, scales, debt, i, grad_x, plane + y * width
                )
                left = of_gx
        found = of_before, of_sigma, of_gamma, of_after, of_lead, of_carry, of_lam
        for k, value in enumerate(found):
            sums[task, k] = total(value)


@kernel
def settle(out: Array, owed: Array) -> None:
    _, channels, height, width = out.shape
    bands = (height + BAND - 1) // BAND
    for task in range(len(owed)):
        plane, band = divmod(task, bands)
        row, debt = out[plane // channels, plane % channels, (band + 1) % bands * BAND], owed[task]
        for i in range(width):
            row[i] += debt[i]


@kernel
def forward(job: Any, *arguments: Any) -> int:
    return spread(_forward, job, arguments)


@kernel
def backward(job: Any, *arguments: Any) -> int:
    return spread(_backward, job, arguments)
