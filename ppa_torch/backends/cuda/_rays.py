"""The CUDA kernel for sums along rays; `operators/_rays.py` describes the sheets and the rays."""

import torch
import triton.language as tl
from torch import Tensor

from . import _launch
from ._launch import kernel, own_block

_RAYS = 128
"""Neighbouring rays read neighbouring pixels of a row, so a program takes this many."""


@kernel("side")
def along_rays(
    sheets: tl.tensor, rays: tl.tensor, sums: tl.tensor, side: tl.tensor, size: tl.tensor,
    blocks: tl.tensor, ADJOINT: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    plane, ray, exists = own_block(size, blocks, BLOCK)
    sheet = (tl.load(rays + 4 * ray, exists, 0) > 0).to(tl.int64)
    start, slope = tl.load(rays + 4 * ray + 1, exists, 0), tl.load(rays + 4 * ray + 2, exists, 0)
    length = tl.load(rays + 4 * ray + 3, exists, 0)
    value = tl.load(sums + plane * size + ray, exists, 0) * length if ADJOINT else 0 * length
    line, row = sheets + (2 * plane + sheet) * side * (side + 3), 0
    while row < side:
        position = start + slope * row
        inside = exists & (position > 0) & (position < side + 1)
        left = tl.where(inside, position, 0).to(tl.int32)
        share = position - left
        if ADJOINT:
            tl.atomic_add(line + left, value - share * value, inside, sem="relaxed")
            tl.atomic_add(line + left + 1, share * value, inside, sem="relaxed")
        else:
            a, b = tl.load(line + left, inside, 0), tl.load(line + left + 1, inside, 0)
            value += a + share * (b - a)
        line += side + 3
        row += 1
    if not ADJOINT:
        tl.store(sums + plane * size + ray, value * length, exists)


def ray_sums(v: Tensor, rays: Tensor, side: int, adjoint: bool) -> Tensor | None:
    if adjoint and torch.are_deterministic_algorithms_enabled():
        return None  # The order of the atomic additions varies.
    out = v.new_zeros(len(v), 2, side, side + 3) if adjoint else v.new_empty(len(v), len(rays))
    sheets, sums = (out, v) if adjoint else (v, out)
    _launch.launch(along_rays, v, len(rays), sheets, rays, sums, side, ADJOINT=adjoint, BLOCK=_RAYS)
    return out
