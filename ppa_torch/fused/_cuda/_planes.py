"""The Triton twin of `planes`. One program takes one plane through all its steps."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._batch import constant
from .. import _layout
from . import _large_plane_kernels, _plane_kernels

IN_REGISTERS = 4096 if hasattr(tl, "gather") else 0
"""Entries; a larger plane is kept in memory."""
LARGEST = 2**18
"""Entries. One program is too slow for a larger plane, which takes the plain path."""
LANES = 2048


def _run(name: str, arguments: Any, spare: int, values: Any, isotropic: bool, most: int) -> None:
    """A large plane needs ``spare`` times its own memory."""
    x = arguments[0]
    size, values = x[0].numel(), (0.25 / (x.ndim - 1), *values)
    kernels: Any
    kernels, block = _plane_kernels, triton.next_power_of_2(size)
    warps = min(max(block // 256, 2), 16)
    if size > IN_REGISTERS:
        kernels, block = _large_plane_kernels, min(block, LANES)
        arguments, warps = (
            (*arguments, x.new_empty(spare * x.numel())),
            min(max(block // 128, 1), 32),
        )
    flags = {"DEEP": x.ndim == 4, "ISOTROPIC": isotropic, "BLOCK": block, "num_warps": warps}
    with torch.cuda.device(x.device if x.is_cuda else -1):
        numbers = torch.cat([constant(v, x) for v in values])
        given = *arguments, numbers, *x.shape[-2:], size, most
        _layout.attempt(getattr(kernels, name)[len(x),], *given, **flags)


def _fits(x: Tensor) -> bool:
    return x.ndim > 2 and x[0].numel() <= LARGEST


def solve(
    y: Tensor, lam: Tensor, isotropic: bool, distance: float, objective: float, most: int,
    overrun: bool,
) -> tuple[Tensor, ...] | None:  # fmt: skip
    if not _fits(y):
        return None
    t, steps = y.new_empty(len(y), y.ndim - 1, *y.shape[1:]), y.new_empty(len(y), dtype=torch.int32)
    x, values = torch.empty_like(y), (distance**2, objective, torch.finfo(y.dtype).tiny, 1e-9)
    _run("forward", (y, lam, x, t, steps, int(overrun)), y.ndim + 1, values, isotropic, most)
    return x, t, steps


def derivative(
    grad: Tensor, t: Tensor, isotropic: bool, tol: float, most: int
) -> tuple[Tensor, ...] | None:
    if not _fits(grad):
        return None
    v, of_lam, limits = torch.empty_like(grad), grad.new_empty(len(grad)), torch.finfo(grad.dtype)
    steps = grad.new_empty(len(grad), dtype=torch.int32)
    values = (_layout.ADJOINT_MARGIN * tol) ** 2, (8 * limits.eps) ** 2, limits.tiny
    _run("backward", (grad, t, v, of_lam, steps), 2 * grad.ndim, values, isotropic, most)
    return v, of_lam, steps
