"""Hands tensors to the kernels of the terms.

What no step changes is converted once. With ``reuse``, a call overwrites the outputs of the last.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._batch import along, dot
from ...operators import Gradient
from .._layout import COEFFICIENTS, SUMS, Geometry, attempt
from . import _groups, _pointwise, _tv, _tv_usual
from ._numba import as_array
from ._threads import launch


def _padded(shape: Sequence[int], lead: int, ndim: int) -> tuple[int, ...]:
    """``shape`` with unit axes after the first ``lead``, to make ``ndim``."""
    return (*shape[:lead], *(1,) * (ndim - len(shape)), *shape[lead:])


class _Outputs:
    """Tensors for a kernel to fill, and the same memory as arrays of the shapes that it takes."""

    def __init__(self, s: Tensor, shape: tuple[int, ...], rows: int, leads: bool) -> None:
        self.s = torch.empty_like(s)
        self.q = torch.empty_like(s) if leads else self.s
        self.sums = s.new_empty(len(s), rows // len(s), SUMS)
        self.s_array, self.q_array = self.s.numpy().reshape(shape), self.q.numpy().reshape(shape)
        self.arrays = (
            self.s_array,
            self.q_array[: None if leads else 0],
            self.sums.numpy().reshape(rows, SUMS),
        )


def tv(lam: Tensor, geometry: Geometry, like: Tensor, leads: bool) -> Any:
    usual = len(geometry.scales) == 2 and geometry.isotropic and lam.shape[2:] == (1, 1)
    if usual and not (geometry.joint and like.shape[1] > 1):
        return UsualTV(lam, geometry, like, leads)
    return _TV(lam, geometry, like, leads)


def _bands(x: Tensor) -> int:
    """Of each sample."""
    return x.shape[1] * -(-x.shape[2] // _tv_usual.BAND)


class UsualTV:
    def __init__(self, lam: Tensor, geometry: Geometry, like: Tensor, leads: bool) -> None:
        self.lam, self.size = as_array(lam).reshape(lam.shape[:2]), like.numel()
        self.bands = _bands(like)
        *scales, floor = np.array([*geometry.scales, geometry.floor], self.lam.dtype)
        simple = not leads and scales == [1, 1]
        self.options = geometry.extent[1:], tuple(scales), floor, simple
        self.last: tuple[tuple[Tensor, ...], tuple[Any, ...]] | None = None

    def _outputs(self, x: Tensor, s: Tensor, count: int) -> Any:
        """A field, an image and ``count`` sums; then what a kernel takes to fill them."""
        tensors = torch.empty_like(s), torch.empty_like(x), x.new_empty(len(x), self.bands, count)
        field, image, sums = (t.numpy() for t in tensors)
        owed = np.empty((len(x) * self.bands, x.shape[3]), image.dtype)
        return tensors, (field, image, owed, sums.reshape(-1, count))

    def _run(self, kernel: Any, x: Tensor, s: Tensor, coef: Tensor, *rest: Any) -> None:
        inputs = as_array(x), as_array(s), self.lam, as_array(coef), *self.options
        launch(kernel, len(rest[-1]), 2 * self.size, *inputs, *rest)
        launch(_tv_usual.settle, len(rest[-1]), 0, *rest[-3:-1])

    def forward(self, x: Tensor, s: Tensor, coef: Tensor, reuse: bool) -> tuple[Tensor, ...]:
        tensors, arrays = kept = (reuse and self.last) or self._outputs(x, s, SUMS)
        self.last = kept if reuse else None
        self._run(_tv_usual.forward, x, s, coef, *arrays)
        return tensors

    def backward(
        self, x: Tensor, s: Tensor, coef: Tensor, grad_new: Tensor, grad_w: Tensor, of_lam: bool
    ) -> tuple[Tensor, ...]:
        (grad_s, grad_x, _), arrays = self._outputs(x, s, COEFFICIENTS + 1)
        self._run(_tv_usual.backward, x, s, coef, as_array(grad_new), as_array(grad_w), *arrays)
        sums = arrays[-1].reshape(*x.shape[:2], -1, COEFFICIENTS + 1)
        shared = tuple(axis for axis in (0, 1) if self.lam.shape[axis] == 1)
        grad_lam, grad_coef = sums[..., -1:].sum((*shared, 2), keepdims=True), sums.sum((1, 2))
        return grad_x, grad_s, torch.from_numpy(grad_lam), torch.from_numpy(grad_coef[:, :-1])


class _TV:
    def __init__(self, lam: Tensor, geometry: Geometry, like: Tensor, leads: bool) -> None:
        self.image = _padded(like.shape, 2, 5)
        self.field = (self.image[0], len(geometry.scales), *self.image[1:])
        self.size, self.joint, self.leads = like.numel(), geometry.joint, leads
        self.pulled = np.empty(self.image[:4], bool)
        self.rows = self.pulled.size // (self.image[1] if geometry.joint else 1)
        self.lam = as_array(lam).reshape(_padded(lam.shape, 2, 5))
        self.scales = np.array(geometry.scales, self.lam.dtype)
        floor = self.lam.dtype.type(geometry.floor)
        self.options = np.array(geometry.extent), self.scales, geometry.isotropic, self.joint, floor
        self.last: tuple[_Outputs, Tensor, Any] | None = None

    def forward(self, x: Tensor, s: Tensor, coef: Tensor, reuse: bool) -> tuple[Tensor, ...]:
        kept = self.last if reuse else None
        if kept is None:
            w = torch.empty_like(x)
            kept = _Outputs(s, self.field, self.rows, self.leads), w, w.numpy().reshape(self.image)
            self.last = kept if reuse else None
        out, w, w_array = kept
        image, numbers = as_array(x).reshape(self.image), as_array(coef)
        old = out.s_array if s is out.s else as_array(s).reshape(self.field)
        inputs = image, old, self.lam, numbers, *self.options
        launch(_tv.forward, self.rows, 2 * self.size, *inputs, *out.arrays, w_array, self.pulled)
        attempt(_tv.pull, out.q_array, image, numbers, self.scales, w_array, self.pulled)
        return out.s, w, out.sums

    def backward(
        self, x: Tensor, s: Tensor, coef: Tensor, grad_new: Tensor, grad_w: Tensor, of_lam: bool
    ) -> tuple[Tensor, ...]:
        grad_x, grad_s, grad_g = torch.empty_like(x), torch.empty_like(s), torch.empty_like(s)
        is_map = of_lam and self.lam[0].size > 1
        grad_lam = x.new_empty(len(x) * is_map, 1 if self.joint else x.shape[1], *x.shape[2:])
        sums = x.new_empty(self.rows, COEFFICIENTS + 1)
        image, given_w, out_x = (as_array(t).reshape(self.image) for t in (x, grad_w, grad_x))
        old, given_s, out_s, out_g = (
            as_array(t).reshape(self.field) for t in (s, grad_new, grad_s, grad_g)
        )
        out_lam, numbers = grad_lam.numpy().reshape(_padded(grad_lam.shape, 2, 5)), as_array(coef)
        inputs = image, old, self.lam, numbers, *self.options, given_s, given_w
        pulled = np.empty_like(self.pulled)
        outputs = out_s, out_g, out_lam, sums.numpy(), out_x, pulled
        launch(_tv.backward, self.rows, 4 * self.size, *inputs, *outputs)
        attempt(_tv.pull, out_g, given_w, numbers, self.scales, out_x, pulled)
        totals = sums.view(len(x), -1, COEFFICIENTS + 1).sum(1)
        if not is_map:
            grad_lam = totals[:, -1].reshape((-1,) + (1,) * (x.ndim - 1))
        return grad_x, grad_s, grad_lam, totals[:, :-1]


def slope_dot(D: Gradient, a: Tensor, b: Tensor) -> Tensor:
    if D.ndim != 2:
        return dot(D(a), D(b))
    first, second = as_array(a), as_array(b)
    sums, scales = np.empty(len(a) * _bands(a), first.dtype), tuple(np.array(D.scales, first.dtype))
    launch(_tv_usual.slope_dot, len(sums), a.numel(), first, second, scales, sums)
    return torch.from_numpy(sums.reshape(len(a), -1).sum(1))


class Pointwise:
    def __init__(self, kind: int, data: Tensor, weight: Tensor, like: Tensor, leads: bool) -> None:
        self.kind, self.leads, self.size = kind, leads, like.numel()
        self.flat = len(like), self.size // len(like)
        self.rows = self.flat[0] * -(-self.flat[1] // _pointwise.ROW)
        self.parameters = [as_array(t).reshape(len(t), -1) for t in (data, weight)]
        self.last: _Outputs | None = None

    def forward(self, g: Tensor, s: Tensor, coef: Tensor, reuse: bool) -> tuple[Tensor, ...]:
        out = self.last if reuse else None
        if out is None:  # Autograd needs two distinct outputs.
            out = _Outputs(s, self.flat, self.rows, self.leads or not reuse)
            self.last = out if reuse else None
        old = out.s_array if s is out.s else as_array(s).reshape(self.flat)
        inputs = self.kind, as_array(g).reshape(self.flat), old, *self.parameters, as_array(coef)
        launch(_pointwise.forward, self.rows, self.size, *inputs, *out.arrays)
        return out.s, out.q, out.sums

    def backward(
        self, g: Tensor, s: Tensor, coef: Tensor, grad_new: Tensor, grad_q: Tensor, _: bool
    ) -> tuple[Tensor, ...]:
        image, old, *given = (as_array(t).reshape(self.flat) for t in (g, s, grad_new, grad_q))
        grads, sums = g.new_empty(4, *g.shape), g.new_empty(self.rows, COEFFICIENTS)
        inputs = self.kind, image, old, *self.parameters, as_array(coef), *given
        outputs = grads.numpy().reshape(4, *self.flat), sums.numpy()
        launch(_pointwise.backward, self.rows, 2 * self.size, *inputs, *outputs)
        return *grads.unbind(), sums.view(len(g), -1, COEFFICIENTS).sum(1)


class Groups:
    def __init__(
        self, shape: tuple[int, ...], groups: tuple[int, ...], knee: Tensor, weight: Tensor,
        counted: Tensor | None, floor: float, leads: bool,
    ) -> None:  # fmt: skip
        self.shape, self.groups, self.leads, self.size = shape, groups, leads, math.prod(shape)
        self.rows = shape[0] * shape[1] * -(-shape[3] // _groups.ROW)
        table = as_array(weight).reshape(
            len(weight), *((1, 1) if weight[0].numel() == 1 else shape[1::2])
        )
        mask = (
            np.empty((0, 0, 0), table.dtype)
            if counted is None
            else counted.numpy().reshape(shape[1:])
        )
        self.parameters, self.floor = (as_array(knee).ravel(), table, mask), table.dtype.type(floor)
        self.last: _Outputs | None = None

    def _inputs(self, g: Tensor, s: Tensor, coef: Tensor) -> tuple[Any, ...]:
        fields = (as_array(t).reshape(self.shape) for t in (g, s))
        return *fields, *self.parameters, as_array(coef), self.floor

    def forward(self, g: Tensor, s: Tensor, coef: Tensor, reuse: bool) -> tuple[Tensor, ...]:
        out = (reuse and self.last) or _Outputs(s, self.shape, self.rows, self.leads or not reuse)
        self.last = out if reuse else None
        launch(_groups.forward, self.rows, self.size, *self._inputs(g, s, coef), *out.arrays)
        return out.s, out.q, out.sums

    def backward(
        self, g: Tensor, s: Tensor, coef: Tensor, grad_new: Tensor, grad_q: Tensor, _: bool
    ) -> tuple[Tensor, ...]:
        grads, grad_weight = g.new_empty(2, *g.shape), g.new_empty(self.groups)
        sums = g.new_empty(self.rows, COEFFICIENTS + 1)
        given = (as_array(t).reshape(self.shape) for t in (grad_new, grad_q))
        outputs = (
            grads.numpy().reshape(2, *self.shape),
            grad_weight.numpy().reshape(len(g), self.shape[1], -1),
        )
        launch(
            _groups.backward,
            self.rows,
            2 * self.size,
            *self._inputs(g, s, coef),
            *given,
            *outputs,
            sums.numpy(),
        )
        totals = sums.view(len(g), -1, COEFFICIENTS + 1).sum(1)
        return *grads.unbind(), along(totals[:, -1], g), grad_weight, totals[:, :-1]
