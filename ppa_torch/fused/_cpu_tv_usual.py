"""The usual TV row in one pass: ADMM, 2-D, isotropic, and one ``lam`` along the row.

`_cpu_tv` handles every case, in several passes, and explains the layout.
"""

from typing import Any

import numpy as np

from ._layout import BEFORE, GAMMA, SIGMA
from ._numba import inner, use_wide_vectors

Array = Any
Place = tuple[int, int, int, int]


@inner
def shifted(row: Array, out: Array) -> None:
    """Each pixel's right-hand neighbour, around the edge. Loops can then cover the whole row."""
    rest = row[1:]
    for i in range(len(rest)):
        out[i] = rest[i]
    out[len(rest)] = row[0]


@inner
def _numbers(place: Place, lam: Array, coef: Array, scales: Array, floor: Any) -> Any:
    n, c, _, y = place
    radius = lam[min(n, len(lam) - 1), min(c, lam.shape[1] - 1), 0, min(y, lam.shape[3] - 1), 0]
    return coef[n, BEFORE], coef[n, SIGMA], coef[n, GAMMA], radius, floor, scales[0], scales[1]


@inner
def _limits(extent: Array, y: int) -> Any:
    """How many of the row's vertical, and of its horizontal, differences count."""
    return np.int32(extent[2] * (y + 1 < extent[1])), np.int32((extent[2] - 1) * (y < extent[1]))


@inner
def forward_row(
    place: Place, x: Array, s: Array, lam: Array, coef: Array, extent: Array, scales: Array,
    floor: Any, right: Array, sums: Array,
) -> None:  # fmt: skip
    """Updates ``s`` in place."""
    use_wide_vectors()
    n, c, _, y = place
    here, below = x[n, c, 0, y], x[n, c, 0, y + 1 if y + 1 < x.shape[3] else 0]
    down, across, zero, one = s[n, 0, c, 0, y], s[n, 1, c, 0, y], x.dtype.type(0), x.dtype.type(1)
    before, sigma, gamma, radius, floor, scale_y, scale_x = _numbers(
        place, lam, coef, scales, floor
    )
    in_y, in_x = _limits(extent, y)
    shifted(here, right)
    changes = duals = images = zero
    for i in range(len(here)):
        g_y, g_x = scale_y * (below[i] - here[i]), scale_x * (right[i] - here[i])
        p_y, p_x = down[i] + before * g_y, across[i] + before * g_x
        t_y = p_y + sigma * g_y if np.int32(i) < in_y else zero
        t_x = p_x + sigma * g_x if np.int32(i) < in_x else zero
        square = t_y * t_y + t_x * t_x
        factor = radius / np.sqrt(square) if square > radius * radius + floor else one
        change_y, change_x = t_y * factor - p_y, t_x * factor - p_x
        changes += change_y * change_y + change_x * change_x
        duals += square * factor * factor
        images += g_y * g_y + g_x * g_x
        down[i] = p_y + gamma * change_y - sigma * g_y
        across[i] = p_x + gamma * change_x - sigma * g_x
    sums[0], sums[1], sums[2] = changes, duals, images


@inner
def backward_row(
    place: Place, x: Array, s: Array, lam: Array, coef: Array, extent: Array, scales: Array,
    floor: Any, scratch: Array, grad_new: Array, grad_w: Array, grad_s: Array, grad_g: Array,
    sums: Array,
) -> None:  # fmt: skip
    use_wide_vectors()
    n, c, _, y = place
    lower, zero, one = y + 1 if y + 1 < x.shape[3] else 0, x.dtype.type(0), x.dtype.type(1)
    here, below, right = x[n, c, 0, y], x[n, c, 0, lower], scratch[0, 0]
    w_here, w_below, w_right = grad_w[n, c, 0, y], grad_w[n, c, 0, lower], scratch[1, 0]
    down, across = s[n, 0, c, 0, y], s[n, 1, c, 0, y]
    given_y, given_x = grad_new[n, 0, c, 0, y], grad_new[n, 1, c, 0, y]
    s_y, s_x = grad_s[n, 0, c, 0, y], grad_s[n, 1, c, 0, y]
    out_y, out_x = grad_g[n, 0, c, 0, y], grad_g[n, 1, c, 0, y]
    before, sigma, gamma, radius, floor, scale_y, scale_x = _numbers(
        place, lam, coef, scales, floor
    )
    in_y, in_x = _limits(extent, y)
    shifted(here, right)
    shifted(w_here, w_right)
    of_before = of_sigma = of_gamma = of_after = of_lam = zero
    for i in range(len(here)):
        g_y, g_x = scale_y * (below[i] - here[i]), scale_x * (right[i] - here[i])
        p_y, p_x = down[i] + before * g_y, across[i] + before * g_x
        on_y, on_x = one if np.int32(i) < in_y else zero, one if np.int32(i) < in_x else zero
        t_y, t_x = on_y * (p_y + sigma * g_y), on_x * (p_x + sigma * g_x)
        square = t_y * t_y + t_x * t_x
        cut = square > radius * radius + floor
        inverse = one / np.sqrt(square) if cut else zero
        factor = radius * inverse if cut else one
        new_y = given_y[i] + scale_y * (w_below[i] - w_here[i])
        new_x = given_x[i] + scale_x * (w_right[i] - w_here[i])
        radial = gamma * (new_y * t_y + new_x * t_x) * inverse
        of_ty = on_y * factor * (gamma * new_y - t_y * inverse * radial)
        of_tx = on_x * factor * (gamma * new_x - t_x * inverse * radial)
        of_py, of_px = (one - gamma) * new_y + of_ty, (one - gamma) * new_x + of_tx
        of_before += of_py * g_y + of_px * g_x
        of_sigma += of_ty * g_y + of_tx * g_x
        of_gamma += new_y * (t_y * factor - p_y) + new_x * (t_x * factor - p_x)
        of_after -= new_y * g_y + new_x * g_x
        of_lam += radial
        s_y[i], out_y[i] = of_py, before * of_py + sigma * (of_ty - new_y)
        s_x[i], out_x[i] = of_px, before * of_px + sigma * (of_tx - new_x)
    for k, value in enumerate((of_before, of_sigma, of_gamma, of_after, zero, zero, of_lam)):
        sums[k] = value
