"""Sums along straight rays by Joseph's method (1982), and their exact adjoint.

A ray crosses each row of the image, or each column if it is nearer to horizontal, and takes the
linear interpolation of the two pixels there. So that all rays are alike, the image and its
transpose are laid out as two *sheets* ``(2, side, side + 3)``, with zeros at both ends of a row.
A ray is then four numbers: its sheet, its position in row 0, its slope, and its length per row.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._modes import varies
from ._opaque import PROJECTIONS, kernel_for, projected

_AT_ONCE = 2**21
"""The crossings that the plain version holds in memory, summed over the planes."""


def rays_through(point: Sequence[Tensor], direction: Sequence[Tensor]) -> Tensor:
    """The table of the rays that pass ``point``. Each argument is a row and a column."""
    flat = direction[1].abs() > direction[0].abs()
    major, minor = (torch.where(flat, point[1 - k], point[k]) for k in (0, 1))
    slope = torch.where(flat, direction[0], direction[1])
    slope = slope / torch.where(flat, direction[1], direction[0])
    columns = flat.to(slope.dtype), 1 + minor - slope * major, slope, (1 + slope * slope).sqrt()
    return torch.stack(torch.broadcast_tensors(*columns), -1).view(-1, 4)


def _crossings(rays: Tensor, side: int, planes: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For some rays at a time: the left pixel at each crossing, and the right pixel's share."""
    rows, count = torch.arange(side, device=rays.device), max(_AT_ONCE // (side * planes), 1)
    for first in range(0, rays.shape[0], count):
        sheet, start, slope, _ = rays[first : first + count, :, None].unbind(1)
        position = (start + slope * rows).clamp(0, side + 1)
        left = position.detach().nan_to_num().floor()
        index = (sheet.long() * side + rows) * (side + 3) + left.long()
        yield slice(first, first + count), index, position - left


def _in_torch(v: Tensor, rays: Tensor, size: Sequence[int], adjoint: bool) -> Tensor:
    planes, side = v.shape[0], size[1]
    if not adjoint:
        pixels = v.flatten(1)
        sums = [
            torch.lerp(pixels[:, index], pixels[:, index + 1], share).sum(-1)
            for _, index, share in _crossings(rays, side, planes)
        ]
        return torch.cat(sums, 1) * rays[:, 3]
    pixels, v = v.new_zeros(planes, 2 * side * (side + 3)), v * rays[:, 3]
    for some, index, share in _crossings(rays, side, planes):
        for offset, part in enumerate((1 - share, share)):
            spread = (v[:, some, None] * part).flatten(1)
            pixels = pixels.index_add(1, index.flatten() + offset, spread)
    return pixels.view(planes, *size)


def _sums(v: Tensor, rays: Tensor, size: Sequence[int], adjoint: bool) -> Tensor:
    kernel = kernel_for("ray_sums", v)
    found = kernel and kernel(v, rays, size[1], adjoint)
    return _in_torch(v, rays, size, adjoint) if found is None else found


PROJECTIONS["rays"] = _sums


def along_rays(v: Tensor, rays: Tensor, shape: Sequence[int], adjoint: bool) -> Tensor:
    """Takes real planes ``(P, *shape)`` to ``(P, rays)``, or back if ``adjoint``."""
    (height, width), side = shape, max(shape)
    size = 2, side, side + 3
    if not adjoint:
        sheets = [pad(t, (1, side + 2 - t.shape[2], 0, side - t.shape[1])) for t in (v, v.mT)]
        v = torch.stack(sheets, 1)
    if varies(rays):
        v = _in_torch(v, rays, size, adjoint)
    else:
        v = projected("rays", v, rays, size, adjoint)
    return v[:, 0, :height, 1 : width + 1] + v[:, 1, :width, 1 : height + 1].mT if adjoint else v
