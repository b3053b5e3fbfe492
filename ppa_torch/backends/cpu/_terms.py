"""Hands tensors to the TV kernels.

What no step changes is converted once. With ``reuse``, a call overwrites the outputs of the last.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._batch import dot
from ...operators import Gradient
from .._layout import COEFFICIENTS, SUMS, Stencil, attempt
from . import _tv, _tv_2d
from ._numba import as_array
from ._threads import launch


def _padded(shape: Sequence[int], lead: int, ndim: int) -> tuple[int, ...]:
    """``shape`` with unit axes after the first ``lead``, to make ``ndim``."""
    return (*shape[:lead], *(1,) * (ndim - len(shape)), *shape[lead:])


class Outputs:
    """Tensors for a kernel to fill, and the same memory as arrays of the shapes that it takes."""

    def __init__(self, s: Tensor, shape: tuple[int, ...], rows: int, extrapolates: bool) -> None:
        self.s = torch.empty_like(s)
        self.q = torch.empty_like(s) if extrapolates else self.s
        self.sums = s.new_empty(len(s), rows // len(s), SUMS)
        self.s_array, self.q_array = self.s.numpy().reshape(shape), self.q.numpy().reshape(shape)
        self.arrays = (
            self.s_array,
            self.q_array[: None if extrapolates else 0],
            self.sums.numpy().reshape(rows, SUMS),
        )


def is_isotropic_2d(stencil: Stencil, like: Tensor) -> bool:
    flat = len(stencil.scales) == 2 and stencil.lam.shape[2:] == (1, 1)
    return flat and stencil.isotropic and not (stencil.joint and like.shape[1] > 1)


def tv(stencil: Stencil, like: Tensor, extrapolates: bool) -> Any:
    return (IsotropicTV if is_isotropic_2d(stencil, like) else _TV)(stencil, like, extrapolates)


def _bands(x: Tensor) -> int:
    """The number of bands of rows in each sample."""
    return x.shape[1] * -(-x.shape[2] // _tv_2d.BAND)


class IsotropicTV:
    def __init__(self, stencil: Stencil, like: Tensor, extrapolates: bool) -> None:
        lam = stencil.lam
        self.lam, self.size = as_array(lam).reshape(lam.shape[:2]), like.numel()
        self.bands = _bands(like)
        *scales, floor = np.array([*stencil.scales, stencil.floor], self.lam.dtype)
        simple = not extrapolates and scales == [1, 1]
        self.options = stencil.extent[1:], tuple(scales), floor, simple
        self.last: tuple[tuple[Tensor, ...], tuple[Any, ...]] | None = None

    def _outputs(self, x: Tensor, s: Tensor, count: int) -> Any:
        """A field, an image and ``count`` sums; then what a kernel takes to fill them."""
        tensors = torch.empty_like(s), torch.empty_like(x), x.new_empty(len(x), self.bands, count)
        field, image, sums = (t.numpy() for t in tensors)
        halos = np.empty((len(x) * self.bands, x.shape[3]), image.dtype)
        return tensors, (field, image, halos, sums.reshape(-1, count))

    def _run(self, kernel: Any, x: Tensor, s: Tensor, coef: Tensor, *rest: Any) -> None:
        inputs = as_array(x), as_array(s), self.lam, as_array(coef), *self.options
        launch(kernel, len(rest[-1]), 2 * self.size, *inputs, *rest)
        launch(_tv_2d.finish, len(rest[-1]), 0, *rest[-3:-1])

    def forward(self, x: Tensor, s: Tensor, coef: Tensor, reuse: bool) -> tuple[Tensor, ...]:
        tensors, arrays = made = (reuse and self.last) or self._outputs(x, s, SUMS)
        self.last = made if reuse else None
        self._run(_tv_2d.forward, x, s, coef, *arrays)
        return tensors

    def backward(
        self, x: Tensor, s: Tensor, coef: Tensor, grad_new: Tensor, grad_w: Tensor, wanted: Any
    ) -> tuple[Tensor, ...]:
        (grad_s, grad_x, _), arrays = self._outputs(x, s, COEFFICIENTS + 1)
        self._run(_tv_2d.backward, x, s, coef, as_array(grad_new), as_array(grad_w), *arrays)
        sums = arrays[-1].reshape(*x.shape[:2], -1, COEFFICIENTS + 1)
        shared = tuple(axis for axis in (0, 1) if self.lam.shape[axis] == 1)
        grad_lam, grad_coef = sums[..., -1:].sum((*shared, 2), keepdims=True), sums.sum((1, 2))
        return grad_x, grad_s, torch.from_numpy(grad_lam), torch.from_numpy(grad_coef[:, :-1])


class _TV:
    def __init__(self, stencil: Stencil, like: Tensor, extrapolates: bool) -> None:
        lam = stencil.lam
        self.image = _padded(like.shape, 2, 5)
        self.field = (self.image[0], len(stencil.scales), *self.image[1:])
        self.size, self.joint, self.extrapolates = like.numel(), stencil.joint, extrapolates
        self.done = np.empty(self.image[:4], bool)
        self.rows = self.done.size // (self.image[1] if stencil.joint else 1)
        self.lam = as_array(lam).reshape(_padded(lam.shape, 2, 5))
        self.scales = np.array(stencil.scales, self.lam.dtype)
        floor = self.lam.dtype.type(stencil.floor)
        self.options = np.array(stencil.extent), self.scales, stencil.isotropic, self.joint, floor
        self.last: tuple[Outputs, Tensor, Any] | None = None

    def forward(self, x: Tensor, s: Tensor, coef: Tensor, reuse: bool) -> tuple[Tensor, ...]:
        made = self.last if reuse else None
        if made is None:
            w = torch.empty_like(x)
            made = (
                Outputs(s, self.field, self.rows, self.extrapolates),
                w,
                w.numpy().reshape(self.image),
            )
            self.last = made if reuse else None
        out, w, w_array = made
        image, numbers = as_array(x).reshape(self.image), as_array(coef)
        old = out.s_array if s is out.s else as_array(s).reshape(self.field)
        inputs = image, old, self.lam, numbers, *self.options
        launch(_tv.forward, self.rows, 2 * self.size, *inputs, *out.arrays, w_array, self.done)
        attempt(_tv.finish, out.q_array, image, numbers, self.scales, w_array, self.done)
        return out.s, w, out.sums

    def backward(
        self, x: Tensor, s: Tensor, coef: Tensor, grad_new: Tensor, grad_w: Tensor, wanted: Any
    ) -> tuple[Tensor, ...]:
        grad_x, grad_s, grad_g = torch.empty_like(x), torch.empty_like(s), torch.empty_like(s)
        is_map = wanted[0] and self.lam[0].size > 1
        maps = max(1 if self.joint else x.shape[1], self.lam.shape[1])
        grad_lam = x.new_empty(len(x) * is_map, maps, *x.shape[2:])
        sums = x.new_empty(self.rows, COEFFICIENTS + 1)
        image, given_w, out_x = (as_array(t).reshape(self.image) for t in (x, grad_w, grad_x))
        old, given_s, out_s, out_g = (
            as_array(t).reshape(self.field) for t in (s, grad_new, grad_s, grad_g)
        )
        out_lam, numbers = grad_lam.numpy().reshape(_padded(grad_lam.shape, 2, 5)), as_array(coef)
        inputs = image, old, self.lam, numbers, *self.options, given_s, given_w
        done = np.empty_like(self.done)
        outputs = out_s, out_g, out_lam, sums.numpy(), out_x, done
        launch(_tv.backward, self.rows, 4 * self.size, *inputs, *outputs)
        attempt(_tv.finish, out_g, given_w, numbers, self.scales, out_x, done)
        totals = sums.view(len(x), -1, COEFFICIENTS + 1).sum(1)
        if not is_map:
            grad_lam = totals[:, -1].reshape((-1,) + (1,) * (x.ndim - 1))
        return grad_x, grad_s, grad_lam, totals[:, :-1]


def slope_dot(D: Gradient, a: Tensor, b: Tensor) -> Tensor:
    if D.ndim != 2:
        return dot(D(a), D(b))
    first, second = as_array(a), as_array(b)
    sums, scales = np.empty(len(a) * _bands(a), first.dtype), tuple(np.array(D.scales, first.dtype))
    launch(_tv_2d.slope_dot, len(sums), a.numel(), first, second, scales, sums)
    return torch.from_numpy(sums.reshape(len(a), -1).sum(1))
