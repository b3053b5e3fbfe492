"""Isotropic 2-D TV with one ``lam`` to a plane, in one pass. `_tv` does every other TV term.

Images are ``(N, C, Y, X)`` and fields ``(N, 2, C, Y, X)``. A task is a band of rows in one plane.
A pixel's vertical and horizontal entries are held as one complex value. The field under ``Dᵀ`` is
never stored: each row leaves its share of the next row's result in the band's *halo*. When all
bands are done, `add_halos` adds each halo to the first row of the band below.
"""

from typing import Any

import numpy as np

from .._layout import AFTER, BEFORE, CARRY, COEFFICIENTS, GAMMA, LEAD, SIGMA
from ._lanes import above, inverse_root, lanes_of, leading, paired, parts, shifted, total
from ._memory import load, pointer, store
from ._numba import inner, kernel
from ._threads import spread

Array = Any
BAND = 32
"""The rows in one task."""
GENERAL, COUNT, DOWN, ACROSS = range(4)
"""``where`` a laneful is: whether it may need ``scales``, ``lead`` or ``carry``, which a *simple*
term never does; how many pixels its row has left; and how many differences count on each axis."""


@inner
def _band(task: int, x: Array) -> Any:
    """The sample, the channel, the rows, and where the plane begins in an image and in a field."""
    _, channels, height, width = x.shape
    plane, band = divmod(task, (height + BAND - 1) // BAND)
    n, c = divmod(plane, channels)
    rows, area = range(band * BAND, min(band * BAND + BAND, height)), height * width
    return n, c, rows, plane * area, (plane + n * channels) * area


@inner
def _cleared(halos: Array, task: int) -> Any:
    halo = pointer(halos, task * halos.shape[1])
    for i in range(halos.shape[1]):
        halo[i] = 0
    return halo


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
def _rows(x: Array, plane: int, y: int) -> Any:
    """A row, and the one below it."""
    height, width = x.shape[2:]
    return pointer(x, plane + y * width), pointer(x, plane + (y + 1) * (y + 1 < height) * width)


@inner
def _scaled(value: Any, scales: Any, where: Any) -> Any:
    down, across = parts(value)
    return paired(down * scales[0], across * scales[1]) if where[GENERAL] else value


@inner
def _slopes(rows: Any, i: int, where: Any, scales: Any) -> Any:
    """A laneful of pixels, and their differences."""
    (row, below), count = rows, where[COUNT]
    here, right = load(row, i, count), load(row, i + 1, count - 1)
    if count <= lanes_of(row):  # The row's last pixel has the first on its right.
        right = right + (leading(here, count) - leading(here, count - 1)) * row[0]
    return here, _scaled(paired(load(below, i, count) - here, right - here), scales, where)


@inner
def _counted(value: Any, where: Any) -> Any:
    """``value``, with zero for the differences that do not count."""
    down, across = parts(value)
    if min(where[DOWN], where[ACROSS]) >= lanes_of(down):
        return value
    return paired(down * leading(down, where[DOWN]), across * leading(across, where[ACROSS]))


@inner
def _adjoint(
    q: Any, left: Any, extra: Any, scales: Any, halos: Array, out: Array, i: int, where: Any
) -> Any:
    """Write a laneful of ``Dᵀq + extra``, and return the next laneful's ``left``."""
    (down, across), count = parts(_scaled(q, scales, where)), where[COUNT]
    store(out, i, count, load(halos, i, count) + extra - down - across + shifted(left, across))
    store(halos, i, count, down)
    if count <= lanes_of(out):
        out[0] += total(across - across * leading(across, count - 1))
    return across


@inner
def _walk(work: Any, x: Array, y: int, extent: Any, simple: bool, given: Any, sums: Any) -> Any:
    """Hand each laneful of a row to ``work``, which is compiled twice: with a constant ``where``
    it has no branches and half the arithmetic."""
    width, lanes, left = x.shape[3], lanes_of(x), load(x, 0, 0)
    inside = (min(width, extent[1]) - 1) // lanes * lanes * (simple & (y + 1 < extent[0]))
    for i in range(0, inside, lanes):
        left, sums = work(i, (np.int64(0), 2 * lanes, lanes, lanes), left, sums, given)
    for i in range(inside, width, lanes):
        down, across = (extent[1] - i) * (y + 1 < extent[0]), (extent[1] - 1 - i) * (y < extent[0])
        left, sums = work(i, (np.int64(1), width - i, down, across), left, sums, given)
    return sums


@inner
def _numbers(coef: Array, lam: Array, n: int, c: int) -> Any:
    """Regrouped, so that ``r = prox(s + ahead·g)`` and ``s' = gamma·r + stay·s + back·g``."""
    own = pointer(coef, n * COEFFICIENTS)
    radius = lam[min(n, len(lam) - 1), min(c, lam.shape[1] - 1)]
    before, gamma = own[BEFORE], own[GAMMA]
    ahead, stay = before + own[SIGMA], coef.dtype.type(1) - gamma
    return before, ahead, gamma, stay, stay * before - own[AFTER], own[LEAD], own[CARRY], radius


@inner
def _forward_lanes(i: int, where: Any, left: Any, sums: Any, given: Any) -> Any:
    rows, old, new, apart, w, halos, numbers, scales, floor, measured = given
    before, ahead, gamma, stay, back, lead, carry, radius = numbers
    (here, g), s = _slopes(rows, i, where, scales), _read(old, i, apart, where[COUNT])
    t = _counted(s + g * ahead, where)
    square = _dot(t, t)
    factor = above(square, radius * radius + floor, inverse_root(square) * radius, 1)
    q, extra = s * stay + g * back + t * (factor * gamma), load(w, 0, 0)
    _write(new, i, apart, where[COUNT], q)
    r = t * factor
    change = r - (s + g * before)
    if where[GENERAL]:
        q, extra = q + change * lead, here * carry
    left = _adjoint(q, left, extra, scales, halos, w, i, where)
    if not measured:
        return left, sums
    changes, duals, images, pairing, norm = sums
    steep = _dot(g, _counted(g, where))
    length = above(steep, floor, steep * inverse_root(steep), 0)
    changes, duals = changes + _dot(change, change), duals + _dot(r, r)
    return left, (changes, duals, images + _dot(g, g), pairing + _dot(r, g), norm + length)


@inner
def update(
    first: int, end: int, x: Array, s: Array, lam: Array, coef: Array, extent: Any, scales: Any,
    floor: Any, simple: bool, s_new: Array, w: Array, halos: Array, sums: Array,
) -> None:  # fmt: skip
    """``s_new`` may be ``s``, and ``sums`` has no rows if they are not wanted."""
    measured = len(sums) > 0
    width, apart, zero = x.shape[3], x.size // len(x), load(x, 0, 0)
    for task in range(first, end):
        n, c, rows, plane, field = _band(task, x)
        numbers, halo = _numbers(coef, lam, n, c), _cleared(halos, task)
        found = zero, zero, zero, zero, zero
        for y in rows:
            at, out = field + y * width, pointer(w, plane + y * width)
            near, old, new = _rows(x, plane, y), pointer(s, at), pointer(s_new, at)
            given = near, old, new, apart, out, halo, numbers, scales, floor, measured
            found = _walk(_forward_lanes, x, y, extent, simple, given, found)
        (changes, duals, images, pairing, norm), radius = found, numbers[-1]
        found = changes, duals, images, norm * radius - pairing, norm * radius
        for k in range(len(found) * measured):
            sums[task, k] = total(found[k])


@inner
def _backward_lanes(i: int, where: Any, left: Any, sums: Any, given: Any) -> Any:
    rows, grad_rows, old, grads_new, grads_s, apart, grads_x, halos, numbers, scales, floor = given
    before, ahead, gamma, stay, back, lead, carry, radius = numbers
    grad_ahead, grad_gamma, grad_back, grad_lam, grad_before, grad_lead, grad_carry = sums
    (here, g), s = _slopes(rows, i, where, scales), _read(old, i, apart, where[COUNT])
    t = _counted(s + g * ahead, where)
    square = _dot(t, t)
    inverse = above(square, radius * radius + floor, inverse_root(square), 0)
    factor = above(square, radius * radius + floor, inverse * radius, 1)

    grad_w, grad_q = _slopes(grad_rows, i, where, scales)
    grad_new = _read(grads_new, i, apart, where[COUNT]) + grad_q
    along = _dot(grad_new, t)
    grad_r, grad_s, grad_g, radial, extra = (
        grad_new * gamma,
        grad_new * stay,
        grad_new * back,
        along * gamma,
        load(halos, 0, 0),
    )
    if where[GENERAL]:
        led, extra = grad_q * lead, grad_w * carry
        grad_r, grad_s, grad_g, radial = (
            grad_r + led,
            grad_s - led,
            grad_g - led * before,
            radial + _dot(led, t),
        )
        grad_lead = grad_lead + _dot(grad_q, t * factor - (s + g * before))
        grad_before, grad_carry = grad_before - _dot(led, g), grad_carry + here * grad_w
    radial = radial * inverse
    grad_t = _counted((grad_r - t * (inverse * radial)) * factor, where)
    _write(grads_s, i, apart, where[COUNT], grad_s + grad_t)
    left = _adjoint(grad_g + grad_t * ahead, left, extra, scales, halos, grads_x, i, where)
    grad_ahead, grad_back = grad_ahead + _dot(grad_t, g), grad_back + _dot(grad_new, g)
    grad_gamma = grad_gamma + (along * factor - _dot(grad_new, s))
    return left, (
        grad_ahead,
        grad_gamma,
        grad_back,
        grad_lam + radial,
        grad_before,
        grad_lead,
        grad_carry,
    )


@inner
def update_backward(
    first: int, end: int, x: Array, s: Array, lam: Array, coef: Array, extent: Any, scales: Any,
    floor: Any, simple: bool, grads_new: Array, grads_w: Array, grads_s: Array, grads_x: Array,
    halos: Array, sums: Array,
) -> None:  # fmt: skip
    """``sums`` gets the gradients of the coefficients, and then that of ``lam``."""
    width, apart, zero = x.shape[3], x.size // len(x), load(x, 0, 0)
    for task in range(first, end):
        n, c, rows, plane, field = _band(task, x)
        numbers, halo = _numbers(coef, lam, n, c), _cleared(halos, task)
        found = zero, zero, zero, zero, zero, zero, zero
        for y in rows:
            at, out = field + y * width, pointer(grads_x, plane + y * width)
            old, grad_new, grad_old = pointer(s, at), pointer(grads_new, at), pointer(grads_s, at)
            near, grad_near = _rows(x, plane, y), _rows(grads_w, plane, y)
            given = (
                near,
                grad_near,
                old,
                grad_new,
                grad_old,
                apart,
                out,
                halo,
                numbers,
                scales,
                floor,
            )
            found = _walk(_backward_lanes, x, y, extent, simple, given, found)
        grad_ahead, grad_gamma, grad_back, grad_lam, grad_before, grad_lead, grad_carry = found
        before, _, _, stay, _, _, _, _ = numbers
        grad_before, grad_gamma = (
            grad_before + grad_ahead + grad_back * stay,
            grad_gamma - grad_back * before,
        )
        found = (
            grad_before,
            grad_ahead,
            grad_gamma,
            zero - grad_back,
            grad_lead,
            grad_carry,
            grad_lam,
        )
        for k, value in enumerate(found):
            sums[task, k] = total(value)


@inner
def _multiply(i: int, where: Any, left: Any, found: Any, given: Any) -> Any:
    a, b, scales = given
    return left, found + _dot(_slopes(a, i, where, scales)[1], _slopes(b, i, where, scales)[1])


@inner
def slope_dots(first: int, end: int, a: Array, b: Array, scales: Any, sums: Array) -> None:
    """Each band's share of ``⟨Da, Db⟩``."""
    extent, simple = (a.shape[2] + 1, a.shape[3] + 1), (scales[0] == 1) & (scales[1] == 1)
    for task in range(first, end):
        (_, _, rows, plane, _), found = _band(task, a), load(a, 0, 0)
        for y in rows:
            given = _rows(a, plane, y), _rows(b, plane, y), scales
            found = _walk(_multiply, a, y, extent, simple, given, found)
        sums[task] = total(found)


@inner
def add_halos(first: int, end: int, out: Array, halos: Array) -> None:
    _, _, height, width = out.shape
    for task in range(first, end):
        _, _, rows, plane, _ = _band(task, out)
        row, halo = pointer(out, plane + rows.stop % height * width), pointer(halos, task * width)
        for i in range(width):
            row[i] += halo[i]


@kernel
def slope_dot(job: Any, *arguments: Any) -> int:
    return spread(slope_dots, job, arguments)


@kernel
def finish(job: Any, *arguments: Any) -> int:
    return spread(add_halos, job, arguments)


@kernel
def forward(job: Any, *arguments: Any) -> int:
    return spread(update, job, arguments)


@kernel
def backward(job: Any, *arguments: Any) -> int:
    return spread(update_backward, job, arguments)
