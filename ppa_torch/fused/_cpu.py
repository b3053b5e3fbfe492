"""The CPU backend: hands tensors to the Numba kernels."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _cpu_pointwise, _cpu_spectral, _cpu_tv
from ._layout import COEFFICIENTS, Geometry
from ._threads import launch


def _view(x: Tensor, lead: int, ndim: int) -> Any:
    """``x`` as an array, with unit axes inserted after the first ``lead`` to make ``ndim``."""
    array = x.detach().numpy()
    return array.reshape(array.shape[:lead] + (1,) * (ndim - array.ndim) + array.shape[lead:])


def _image(x: Tensor) -> Any:
    return _view(x, 2, 5)


def _field(x: Tensor) -> Any:
    return _view(x, 3, 6)


def _flat(x: Tensor) -> Any:
    array = x.detach().numpy()
    return array.reshape(len(array), -1)


def _per_sample(sums: Any, x: Tensor) -> Tensor:
    return torch.from_numpy(sums).view(x.shape[0], -1, sums.shape[1]).sum(1)


def _tv_inputs(x: Tensor, s: Tensor, lam: Tensor, coef: Tensor, geometry: Geometry) -> tuple[Any, ...]:
    """The count of rows, then the arguments that both TV kernels begin with."""
    image = _image(x)
    rows = image.size // image.shape[4] // (image.shape[1] if geometry.joint else 1)
    return (
        rows,
        image,
        _field(s),
        _image(lam),
        _flat(coef),
        np.array(geometry.extent),
        np.array(geometry.scales, image.dtype),
        geometry.isotropic,
        geometry.joint,
        image.dtype.type(geometry.floor),
    )


def _pull(q: Tensor, x: Tensor, coef: Tensor, geometry: Geometry) -> Tensor:
    w, image = torch.empty_like(x), _image(x)
    arguments = _field(q), image, _flat(coef), np.array(geometry.scales, image.dtype), _image(w)
    launch(_cpu_tv.pull, image.size // image.shape[4], image.size, *arguments)
    return w


def tv_forward(
    x: Tensor, s: Tensor, lam: Tensor, coef: Tensor, geometry: Geometry, leads: bool
) -> tuple[Tensor, Tensor, Tensor]:
    rows, *inputs = _tv_inputs(x, s, lam, coef, geometry)
    s_new, sums = torch.empty_like(s), np.empty((rows, 3), inputs[0].dtype)
    q = torch.empty_like(s) if leads else s_new
    outputs = _field(s_new), _field(q)[: None if leads else 0], sums
    launch(_cpu_tv.forward, rows, s.numel(), *inputs, *outputs)
    return s_new, _pull(q, x, coef, geometry), _per_sample(sums, x)


def tv_backward(
    x: Tensor, s: Tensor, lam: Tensor, coef: Tensor, geometry: Geometry,
    grad_new: Tensor, grad_w: Tensor, lam_needs_grad: bool,
) -> tuple[Tensor, ...]:  # fmt: skip
    rows, *inputs = _tv_inputs(x, s, lam, coef, geometry)
    grad_s, grad_g = torch.empty_like(s), torch.empty_like(s)
    is_map = lam_needs_grad and lam[0].numel() > 1
    grad_lam = x.new_empty(len(x) * is_map, 1 if geometry.joint else x.shape[1], *x.shape[2:])
    sums = np.empty((rows, COEFFICIENTS + 1), inputs[0].dtype)
    outputs = _field(grad_s), _field(grad_g), _image(grad_lam), sums
    launch(_cpu_tv.backward, rows, s.numel(), *inputs, _field(grad_new), _image(grad_w), *outputs)
    totals = _per_sample(sums, x)
    if not is_map:
        grad_lam = totals[:, -1].reshape((-1,) + (1,) * (x.ndim - 1))
    return _pull(grad_g, grad_w, coef, geometry), grad_s, grad_lam, totals[:, :-1]


def _pointwise_rows(g: Any) -> int:
    return len(g) * -(-g.shape[1] // _cpu_pointwise.ROW)


def pointwise_forward(
    kind: int, g: Tensor, s: Tensor, data: Tensor, weight: Tensor, coef: Tensor, leads: bool
) -> tuple[Tensor, Tensor, Tensor]:
    inputs = [_flat(tensor) for tensor in (g, s, data, weight, coef)]
    rows = _pointwise_rows(inputs[0])
    s_new, sums = torch.empty_like(s), np.empty((rows, 3), inputs[0].dtype)
    q = torch.empty_like(s) if leads else s_new
    outputs = _flat(s_new), _flat(q)[: None if leads else 0], sums
    launch(_cpu_pointwise.forward, rows, g.numel(), kind, *inputs, *outputs)
    return s_new, q, _per_sample(sums, g)


def pointwise_backward(
    kind: int, g: Tensor, s: Tensor, data: Tensor, weight: Tensor, coef: Tensor,
    grad_new: Tensor, grad_q: Tensor,
) -> tuple[Tensor, ...]:  # fmt: skip
    inputs = [_flat(tensor) for tensor in (g, s, data, weight, coef, grad_new, grad_q)]
    rows = _pointwise_rows(inputs[0])
    grads, sums = g.new_empty(4, *g.shape), np.empty((rows, COEFFICIENTS), inputs[0].dtype)
    launch(_cpu_pointwise.backward, rows, g.numel(), kind, *inputs, grads.flatten(2).numpy(), sums)
    return *grads.unbind(), _per_sample(sums, g)


@functools.lru_cache(maxsize=32)
def _plan(shape: tuple[int, ...], dtype: Any) -> tuple[Any, Any]:
    """The pairs of mirrored rows, and the twiddle factors (none if the width is odd)."""
    rows = np.arange(math.prod(shape[:-1])).reshape((1, *shape[:-1]))
    mirror = np.roll(np.flip(rows), 1, range(rows.ndim))
    angle = 2 * np.pi * np.arange(shape[-1] // 2 + 1) / shape[-1]
    twiddle = np.array([np.cos(angle), np.sin(angle)], dtype)
    pairs = np.stack([rows[rows <= mirror], mirror[rows <= mirror]], 1)
    return pairs, twiddle[: 0 if shape[-1] % 2 else 2]


def _lines(spectrum: Tensor) -> Any:
    array = spectrum.detach().numpy()
    return array.reshape(*array.shape[:2], -1, array.shape[-1]).view(array.real.dtype)


def spectral_solve(
    w: Tensor, u: Tensor | None, blur: Tensor | None, offset: Tensor | None, symbol: Tensor
) -> tuple[Tensor, Tensor | None]:
    shape, axes, divisor = tuple(w.shape[2:]), tuple(range(2, w.ndim)), _lines(symbol)
    pairs, twiddle = _plan(shape, divisor.dtype)

    def transform(x: Tensor) -> Tensor:
        if len(twiddle) == 0:
            return torch.fft.rfftn(x, dim=axes).contiguous()
        x = x.clone() if x.storage_offset() % 2 else x
        return torch.fft.fftn(torch.view_as_complex(x.unflatten(-1, (-1, 2))), dim=axes).contiguous()

    def invert(spectrum: Tensor) -> Tensor:
        if len(twiddle) == 0:
            return torch.fft.irfftn(spectrum, shape, axes, norm="forward").contiguous()
        packed = torch.fft.ifftn(spectrum, dim=axes, norm="forward").contiguous()
        return torch.view_as_real(packed).flatten(-2).detach()

    w_hat, u_hat = transform(w), None if u is None else transform(u)
    nothing = np.zeros((1, 1, 1, 2 * divisor.shape[3]), divisor.dtype)
    launch(
        _cpu_spectral.solve,
        w.shape[0] * w.shape[1] * len(pairs),
        w.numel(),
        _lines(w_hat),
        nothing[:0] if u_hat is None else _lines(u_hat),
        nothing if blur is None else _lines(blur),
        nothing if offset is None else _lines(offset),
        divisor,
        pairs,
        twiddle,
        divisor.dtype.type(1 / math.prod(shape)),
    )
    return invert(w_hat), None if u_hat is None else invert(u_hat)
