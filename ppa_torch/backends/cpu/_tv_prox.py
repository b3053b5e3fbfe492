"""Hands the tensors of the TV prox to its CPU kernels."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _tv_1d
from ._numba import as_array
from ._threads import launch, launch_haltable
from ._tv_prox_backward import derive_planes
from ._tv_prox_forward import solve_planes

Array = Any


def _geometry(like: Tensor) -> tuple[Array, tuple[Any, ...]]:
    """The step sizes; and where a row starts, its size, its pitch and the offsets."""
    space, size = like.shape[1:], math.prod(like.shape[1:])
    offsets = math.prod(space[-2:]) * (len(space) == 3), space[-1]
    start, length = (-(-count // 16) * 16 for count in (max(offsets), size))
    pitch = start + length + 16
    sizes = np.zeros((3, pitch), as_array(like).dtype)
    for axis in range(-len(space), 0):
        row = sizes[axis, :size].reshape(space)
        np.moveaxis(row, axis, 0)[:-1] = 0.25 / len(space)
    return sizes, (start, size, pitch, offsets)


def _rows(x: Tensor, lead: int = 1) -> Array:
    return as_array(x).reshape(*x.shape[:lead], -1)


def solve(
    y: Tensor, lam: Tensor, isotropic: bool, distance: float, objective: float, most: int,
    overrun: bool,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    x, t = torch.empty_like(y), y.new_empty(len(y), y.ndim - 1, *y.shape[1:])
    steps = y.new_zeros(len(y), dtype=torch.int32)
    if y.ndim == 2:
        tasks = len(y) * -(-y.shape[1] // _tv_1d.STRETCH)
        launch(_tv_1d.solve, tasks, 4 * y.numel(), _rows(y), as_array(lam), _rows(x), _rows(t))
        _rows(x)[~np.isfinite(as_array(y.detach().sum(1)))] = np.nan
    else:
        goals = float(distance), float(objective), most, overrun
        given = _rows(y), as_array(lam), goals, *_geometry(y), isotropic
        made = _rows(x), _rows(t, 2), steps.numpy()
        launch_haltable(solve_planes, len(y), 30 * y.numel(), most * y.numel(), *given, *made)
    return x, t, steps


def derivative(
    grad: Tensor, t: Tensor, isotropic: bool, tol: float, most: int
) -> tuple[Tensor, Tensor, Tensor]:
    v, grad_lam = torch.empty_like(grad), grad.new_empty(len(grad))
    steps = grad.new_zeros(len(grad), dtype=torch.int32)
    if grad.ndim == 2:
        launch(
            _tv_1d.derive, len(v), v.numel(), as_array(grad), _rows(t), v.numpy(), grad_lam.numpy()
        )
    else:
        given = _rows(grad), _rows(t, 2), (float(tol), most), *_geometry(grad), isotropic
        made = _rows(v), grad_lam.numpy(), steps.numpy()
        launch_haltable(derive_planes, len(v), 30 * v.numel(), most * v.numel(), *given, *made)
    return v, grad_lam, steps
