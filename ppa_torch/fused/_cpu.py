"""The CPU backend: hands tensors to the Numba kernels.

What no step changes is converted once. With ``reuse``, a call overwrites the outputs of the last.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from .._batch import tiny
from ..methods._schedule import CALIBRATION, HORIZON, Schedule, relative_rounding
from ..operators import Gradient
from ..problems import Problem
from . import _cpu_pointwise, _cpu_residual, _cpu_spectral, _cpu_tv
from ._layout import COEFFICIENTS, Geometry
from ._threads import launch, workers


def _array(x: Tensor) -> Any:
    return (x.detach() if x.requires_grad else x).numpy()


def _padded(shape: Sequence[int], lead: int, ndim: int) -> tuple[int, ...]:
    """``shape`` with unit axes after the first ``lead``, to make ``ndim``."""
    return (*shape[:lead], *(1,) * (ndim - len(shape)), *shape[lead:])


class _Outputs:
    """Tensors for a kernel to fill, and the same memory as arrays of the shapes that it takes."""

    def __init__(self, s: Tensor, shape: tuple[int, ...], rows: int, leads: bool) -> None:
        self.s = torch.empty_like(s)
        self.q = torch.empty_like(s) if leads else self.s
        self.sums = s.new_empty(len(s), rows // len(s), 3)
        self.s_array, self.q_array = self.s.numpy().reshape(shape), self.q.numpy().reshape(shape)
        self.arrays = (
            self.s_array,
            self.q_array[: None if leads else 0],
            self.sums.numpy().reshape(rows, 3),
        )


class TV:
    def __init__(self, lam: Tensor, geometry: Geometry, like: Tensor, leads: bool) -> None:
        self.image = _padded(like.shape, 2, 5)
        self.field = (self.image[0], len(geometry.scales), *self.image[1:])
        self.size, self.joint, self.leads = like.numel(), geometry.joint, leads
        self.pulled = np.empty(self.image[:4], bool)
        self.rows = self.pulled.size // (self.image[1] if geometry.joint else 1)
        self.lam = _array(lam).reshape(_padded(lam.shape, 2, 5))
        self.scales = np.array(geometry.scales, self.lam.dtype)
        floor = self.lam.dtype.type(geometry.floor)
        usual = len(self.scales) == 2 and geometry.isotropic and self.lam.shape[4] == 1
        usual = usual and not leads and (not self.joint or self.image[1] == 1)
        self.options = (
            np.array(geometry.extent),
            self.scales,
            geometry.isotropic,
            self.joint,
            floor,
            usual,
        )
        self.last: tuple[_Outputs, Tensor, Any] | None = None

    def forward(self, x: Tensor, s: Tensor, coef: Tensor, reuse: bool) -> tuple[Tensor, ...]:
        kept = self.last if reuse else None
        if kept is None:
            w = torch.empty_like(x)
            kept = _Outputs(s, self.field, self.rows, self.leads), w, w.numpy().reshape(self.image)
            self.last = kept if reuse else None
        out, w, w_array = kept
        image, numbers = _array(x).reshape(self.image), _array(coef)
        old = out.s_array if s is out.s else _array(s).reshape(self.field)
        inputs = image, old, self.lam, numbers, *self.options
        launch(
            _cpu_tv.forward, self.rows, 2 * self.size, *inputs, *out.arrays, w_array, self.pulled
        )
        _cpu_tv.pull(out.q_array, image, numbers, self.scales, w_array, self.pulled)
        return out.s, w, out.sums

    def backward(
        self, x: Tensor, s: Tensor, coef: Tensor, grad_new: Tensor, grad_w: Tensor, of_lam: bool
    ) -> tuple[Tensor, ...]:
        grad_x, grad_s, grad_g = torch.empty_like(x), torch.empty_like(s), torch.empty_like(s)
        is_map = of_lam and self.lam[0].size > 1
        grad_lam = x.new_empty(len(x) * is_map, 1 if self.joint else x.shape[1], *x.shape[2:])
        sums = x.new_empty(self.rows, COEFFICIENTS + 1)
        image, given_w, out_x = (_array(t).reshape(self.image) for t in (x, grad_w, grad_x))
        old, given_s, out_s, out_g = (
            _array(t).reshape(self.field) for t in (s, grad_new, grad_s, grad_g)
        )
        out_lam, numbers = grad_lam.numpy().reshape(_padded(grad_lam.shape, 2, 5)), _array(coef)
        inputs = image, old, self.lam, numbers, *self.options, given_s, given_w
        pulled = np.empty_like(self.pulled)
        outputs = out_s, out_g, out_lam, sums.numpy(), out_x, pulled
        launch(_cpu_tv.backward, self.rows, 4 * self.size, *inputs, *outputs)
        _cpu_tv.pull(out_g, given_w, numbers, self.scales, out_x, pulled)
        totals = sums.view(len(x), -1, COEFFICIENTS + 1).sum(1)
        if not is_map:
            grad_lam = totals[:, -1].reshape((-1,) + (1,) * (x.ndim - 1))
        return grad_x, grad_s, grad_lam, totals[:, :-1]


def slope_dot(D: Gradient, a: Tensor, b: Tensor) -> Tensor:
    first, second = (_array(t).reshape(_padded(t.shape, 2, 5)) for t in (a, b))
    sums, scales = a.new_empty(a.numel() // a.shape[-1]), np.array(D.scales, first.dtype)
    launch(_cpu_tv.slope_dot, len(sums), a.numel(), first, second, scales, sums.numpy())
    return sums.view(len(a), -1).sum(1)


class Pointwise:
    def __init__(self, kind: int, data: Tensor, weight: Tensor, like: Tensor, leads: bool) -> None:
        self.kind, self.leads, self.size = kind, leads, like.numel()
        self.flat = len(like), self.size // len(like)
        self.rows = self.flat[0] * -(-self.flat[1] // _cpu_pointwise.ROW)
        self.parameters = [_array(t).reshape(len(t), -1) for t in (data, weight)]
        self.last: _Outputs | None = None

    def forward(self, g: Tensor, s: Tensor, coef: Tensor, reuse: bool) -> tuple[Tensor, ...]:
        out = self.last if reuse else None
        if out is None:  # Autograd needs two distinct outputs.
            out = _Outputs(s, self.flat, self.rows, self.leads or not reuse)
            self.last = out if reuse else None
        old = out.s_array if s is out.s else _array(s).reshape(self.flat)
        inputs = self.kind, _array(g).reshape(self.flat), old, *self.parameters, _array(coef)
        launch(_cpu_pointwise.forward, self.rows, self.size, *inputs, *out.arrays)
        return out.s, out.q, out.sums

    def backward(
        self, g: Tensor, s: Tensor, coef: Tensor, grad_new: Tensor, grad_q: Tensor, _: bool
    ) -> tuple[Tensor, ...]:
        image, old, *given = (_array(t).reshape(self.flat) for t in (g, s, grad_new, grad_q))
        grads, sums = g.new_empty(4, *g.shape), g.new_empty(self.rows, COEFFICIENTS)
        inputs = self.kind, image, old, *self.parameters, _array(coef), *given
        outputs = grads.numpy().reshape(4, *self.flat), sums.numpy()
        launch(_cpu_pointwise.backward, self.rows, 2 * self.size, *inputs, *outputs)
        return *grads.unbind(), sums.view(len(g), -1, COEFFICIENTS).sum(1)


@functools.lru_cache(maxsize=32)
def _plan(shape: tuple[int, ...], dtype: Any) -> tuple[Any, Any]:
    """The pairs of mirrored rows, and the twiddle factors (none if the width is odd)."""
    rows = np.arange(math.prod(shape[:-1])).reshape((1, *shape[:-1]))
    mirror = np.roll(np.flip(rows), 1, range(rows.ndim))
    angle = 2 * np.pi * np.arange(shape[-1] // 2 + 1) / shape[-1]
    twiddle = np.array([np.cos(angle), np.sin(angle)], dtype)
    pairs = np.stack([rows[rows <= mirror], mirror[rows <= mirror]], 1)
    return pairs, twiddle[: 0 if shape[-1] % 2 else 2]


def _lines(spectrum: Tensor, lead: int = 2) -> Any:
    array = _array(spectrum)
    return array.reshape(*array.shape[:lead], -1, array.shape[-1])


class Fourier:
    def __init__(
        self, blur: Tensor | None, offset: Tensor | None, symbols: Tensor, like: Tensor
    ) -> None:
        self.shape, self.axes = tuple(like.shape[2:]), tuple(range(2, like.ndim))
        self.symbols = _lines(symbols, 3)
        real = self.symbols.dtype
        self.zero = np.zeros((1, 1, 1, self.symbols.shape[-1]), np.result_type(real, np.complex64))
        self.blur, self.offset = (self.zero if t is None else _lines(t) for t in (blur, offset))
        self.plan = *_plan(self.shape, real), real.type(1 / math.prod(self.shape))
        self.tasks, self.size = like.shape[0] * like.shape[1] * len(self.plan[0]), like.numel()
        self.packed = like.shape[-1] % 2 == 0  # On odd widths SciPy's FFT is faster than torch's.

    def _transform(self, x: Tensor) -> Tensor:
        if not self.packed:
            return torch.from_numpy(scipy.fft.rfftn(_array(x), axes=self.axes, workers=workers()))
        pairs = torch.from_numpy(_array(x).view(self.zero.dtype))
        return torch.fft.fftn(pairs, dim=self.axes).contiguous()

    def _invert(self, spectrum: Tensor) -> Tensor:
        if not self.packed:
            options = {"norm": "forward", "overwrite_x": True, "workers": workers()}
            return torch.from_numpy(
                scipy.fft.irfftn(spectrum.numpy(), self.shape, self.axes, **options)
            )
        pairs = torch.fft.ifftn(spectrum, dim=self.axes, norm="forward").contiguous()
        return pairs.view(pairs.dtype.to_real())

    def solve(
        self, w: Tensor, u: Tensor | None, weights: Tensor, with_offset: bool
    ) -> tuple[Tensor, Tensor | None]:
        w_hat, u_hat = self._transform(w), None if u is None else self._transform(u)
        spectra = _lines(w_hat), self.zero[:0] if u_hat is None else _lines(u_hat)
        known = self.blur, self.offset if with_offset else self.zero, self.symbols, _array(weights)
        launch(_cpu_spectral.solve, self.tasks, 2 * self.size, *spectra, *known, *self.plan)
        return self._invert(w_hat), None if u_hat is None else self._invert(u_hat)


def residual(problem: Problem) -> Callable[..., Tensor]:
    assert problem._tuning is not None
    assert problem._tuning.yardstick is not None
    yardstick = problem._tuning.yardstick
    misfit, compliance, rounding = (_array(t.contiguous()) for t in yardstick[:3])
    relative = relative_rounding(problem.like)
    constants = HORIZON, CALIBRATION, *yardstick.caution
    start = np.array([np.zeros_like(misfit), misfit + tiny(problem.like) ** 1.9], np.float64)

    def measure(sums: Sequence[Tensor], schedule: Schedule, primal: Tensor | None) -> Tensor:
        totals, out, penalty = start.copy(), np.empty_like(misfit), _array(schedule.penalty)
        if primal is not None:
            totals[0] = _array(primal)
        for term, rows in enumerate(sums):
            _cpu_residual.accumulate(
                rows.numpy(), term, penalty, compliance, rounding, relative, totals
            )
        _cpu_residual.finish(totals, _array(schedule.age), constants, out)
        return torch.from_numpy(out)

    return measure
