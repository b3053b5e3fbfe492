"""The usual TV term in one pass: 2-D, isotropic, and one ``lam`` to a plane. `_tv` does the rest.

Images are ``(N, C, Y, X)`` and fields ``(N, 2, C, Y, X)``. A task is a band of rows in one plane.
A pixel's vertical and horizontal entries are held as one complex value. The field under ``Dᵀ`` is
never stored: each row passes its share of the next row's result down through ``owed``, and `settle`
adds what the bands' last rows have left there.
"""

from typing import Any

from .._layout import AFTER, BEFORE, CARRY, GAMMA, LEAD, SIGMA
from ._lanes import above, inverse_root, lanes_of, leading, paired, parts, shifted, total
from ._memory import load, pointer, store
from ._numba import inner, kernel
from ._threads import spread

Array = Any
BAND = 32
"""Rows."""


@inner
def _band(task: int, x: Array) -> Any:
    """The sample, the channel, the rows, and where the plane begins in an image and in a field."""
    _, channels, height, width = x.shape
    plane, band = divmod(task, (height + BAND - 1) // BAND)
    n, c = divmod(plane, channels)
    rows, area = range(band * BAND, min(band * BAND + BAND, height)), height * width
    return n, c, rows, plane * area, (plane + n * channels) * area


@inner
def _dot(a: Any, b: Any) -> Any:
    (a_y, a_x), (b_y, b_x) = parts(a), parts(b)
    return a_y * b_y + a_x * b_x


@inner
def _read(field: Array, at: int, apart: int, count: int) -> Any:
    return paired(load(field, at, count), load(field, at + apart, count))


@inner
def _write(field: Array, at: int, apart: int, count: int, value: Any) -> None:
    down, across = parts(value)
    store(field, at, count, down)
    store(field, at + apart, count, across)


@inner
def _slopes(x: Array, plane: int, y: int, i: int, scales: Any) -> Any:
    """A laneful of pixels, and their differences."""
    height, width = x.shape[2:]
    row, count = plane + y * width, width - i
    here, right = load(x, row + i, count), load(x, row + i + 1, count - 1)
    if count <= lanes_of(x):  # The row's last pixel has the first on its right.
        right = right + (leading(here, count) - leading(here, count - 1)) * x.flat[row]
    below = load(x, (row + width if y + 1 < height else plane) + i, count)
    return here, paired((below - here) * scales[0], (right - here) * scales[1])


@inner
def _counted(value: Any, y: int, i: int, extent: Any) -> Any:
    """``value``, with zero for the differences that do not count."""
    (down, across), (height, width) = parts(value), extent
    if y + 1 < height and i + lanes_of(down) < width:
        return value
    down = down * leading(down, (width - i) * (y + 1 < height))
    return paired(down, across * leading(across, (width - 1 - i) * (y < height)))


@inner
def _pull(
    q: Any, left: Any, extra: Any, scales: Any, owed: Array, i: int, out: Array, row: int
) -> Any:
    """Write a laneful of ``Dᵀq + extra``, and return the next laneful's ``left``."""
    down, across = parts(q)
    count, down, across = len(owed) - i, down * scales[0], across * scales[1]
    store(out, row + i, count, load(owed, i, count) - down + shifted(left, across) - across + extra)
    store(owed, i, count, down)
    if count <= lanes_of(out):
        out.flat[row] += total(across - across * leading(across, count - 1))
    return across


@inner
def _forward(
    first: int, end: int, x: Array, s: Array, lam: Array, coef: Array, extent: Any, scales: Any,
    floor: Any, s_new: Array, w: Array, owed: Array, sums: Array,
) -> None:  # fmt: skip
    """``s_new`` may be ``s``, and ``sums`` a null pointer if they are not wanted."""
    measured = sums.ctypes.data != 0
    width, apart, zero = x.shape[3], x.size // len(x), load(x, 0, 0)
    for task in range(first, end):
        n, c, rows, plane, field = _band(task, x)
        radius = lam[min(n, len(lam) - 1), min(c, lam.shape[1] - 1)]
        before, sigma, gamma = coef[n, BEFORE], coef[n, SIGMA], coef[n, GAMMA]
        after, lead, carry, debt = coef[n, AFTER], coef[n, LEAD], coef[n, CARRY], owed[task]
        changes = duals = images = pairing = norm = zero
        debt[:] = 0
        for y in rows:
            left, row = zero, plane + y * width
            for i in range(0, width, lanes_of(x)):
                at, count = field + y * width + i, width - i
                here, g = _slopes(x, plane, y, i, scales)
                p = _read(s, at, apart, count) + g * before
                t = _counted(p + g * sigma, y, i, extent)
                square = _dot(t, t)
                r = t * above(square, radius * radius + floor, inverse_root(square) * radius, 1)
                change = r - p
                new = p + change * gamma - g * after
                _write(s_new, at, apart, count, new)
                left = _pull(new + change * lead, left, here * carry, scales, debt, i, w, row)
                if not measured:
                    continue

                steep = _dot(g, _counted(g, y, i, extent))
                length = above(steep, floor, steep * inverse_root(steep), 0)
                changes, duals = changes + _dot(change, change), duals + _dot(r, r)
                images, pairing, norm = images + _dot(g, g), pairing + _dot(r, g), norm + length
        found = changes, duals, images, norm * radius - pairing, norm * radius
        for k in range(len(found) * measured):
            sums[task, k] = total(found[k])


@inner
def _backward(
    first: int, end: int, x: Array, s: Array, lam: Array, coef: Array, extent: Any, scales: Any,
    floor: Any, grad_new: Array, grad_w: Array, grad_s: Array, grad_x: Array, owed: Array,
    sums: Array,
) -> None:  # fmt: skip
    """``of_a`` is the gradient of ``a``; ``sums`` gets the coefficients', then ``lam``'s."""
    width, apart, zero = x.shape[3], x.size // len(x), load(x, 0, 0)
    for task in range(first, end):
        n, c, rows, plane, field = _band(task, x)
        radius = lam[min(n, len(lam) - 1), min(c, lam.shape[1] - 1)]
        before, sigma, gamma = coef[n, BEFORE], coef[n, SIGMA], coef[n, GAMMA]
        after, lead, carry, debt = coef[n, AFTER], coef[n, LEAD], coef[n, CARRY], owed[task]
        of_before = of_sigma = of_gamma = of_after = of_lead = of_carry = of_lam = zero
        debt[:] = 0
        for y in rows:
            left, row = zero, plane + y * width
            for i in range(0, width, lanes_of(x)):
                at, count = field + y * width + i, width - i
                here, g = _slopes(x, plane, y, i, scales)
                p = _read(s, at, apart, count) + g * before
                t = _counted(p + g * sigma, y, i, extent)
                square, limit = _dot(t, t), radius * radius + floor
                inverse = above(square, limit, inverse_root(square), 0)
                factor = above(square, limit, inverse * radius, 1)
                change = t * factor - p

                of_w, of_q = _slopes(grad_w, plane, y, i, scales)
                of_new = _read(grad_new, at, apart, count) + of_q
                of_r = of_new * gamma + of_q * lead
                radial = _dot(of_r, t) * inverse
                of_t = _counted((of_r - t * (inverse * radial)) * factor, y, i, extent)
                of_p = of_new - of_r + of_t
                of_g = of_p * before + of_t * sigma - of_new * after
                _write(grad_s, at, apart, count, of_p)
                left = _pull(of_g, left, of_w * carry, scales, debt, i, grad_x, row)

                of_before, of_sigma = of_before + _dot(of_p, g), of_sigma + _dot(of_t, g)
                of_gamma, of_after = of_gamma + _dot(of_new, change), of_after - _dot(of_new, g)
                of_lead, of_carry = of_lead + _dot(of_q, change), of_carry + here * of_w
                of_lam = of_lam + radial
        found = of_before, of_sigma, of_gamma, of_after, of_lead, of_carry, of_lam
        for k, value in enumerate(found):
            sums[task, k] = total(value)


@inner
def _slope_dot(first: int, end: int, a: Array, b: Array, scales: Any, sums: Array) -> None:
    """Each band's share of ``⟨Da, Db⟩``."""
    for task in range(first, end):
        (_, _, rows, plane, _), found = _band(task, a), load(a, 0, 0)
        for y in rows:
            for i in range(0, a.shape[3], lanes_of(a)):
                one, other = _slopes(a, plane, y, i, scales), _slopes(b, plane, y, i, scales)
                found = found + _dot(one[1], other[1])
        sums[task] = total(found)


@inner
def _settle(first: int, end: int, out: Array, owed: Array) -> None:
    _, _, height, width = out.shape
    for task in range(first, end):
        _, _, rows, plane, _ = _band(task, out)
        row, debt = pointer(out, plane + rows.stop % height * width), pointer(owed, task * width)
        for i in range(width):
            row[i] += debt[i]


@kernel
def slope_dot(job: Any, *arguments: Any) -> int:
    return spread(_slope_dot, job, arguments)


@kernel
def settle(job: Any, *arguments: Any) -> int:
    return spread(_settle, job, arguments)


@kernel
def forward(job: Any, *arguments: Any) -> int:
    return spread(_forward, job, arguments)


@kernel
def backward(job: Any, *arguments: Any) -> int:
    return spread(_backward, job, arguments)
