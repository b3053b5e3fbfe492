"""Samples of a spectrum at any points: the operator of radial and spiral MRI."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._batch import as_complex, complex_dtype, with_axes
from .._extras import optional
from .._modes import perturbation, varies
from ._base import Operator, Solver
from ._encoding import NORMAL, Encoding
from ._fourier import last_axes, pad_end
from ._opaque import PROJECTIONS, projected

_ACCURACY = {torch.complex64: 2e-5, torch.complex128: 1e-12}


def _transform(v: Tensor, points: Tensor, size: Sequence[int], adjoint: bool) -> Tensor:
    """The sums themselves, without a factor. Both ways spread with one kernel, so each is the exact
    adjoint of the other."""
    plan = optional("finufft", "mri", "NUFFT").Plan(
        1 if adjoint else 2, tuple(size), len(v), _ACCURACY[v.dtype], 1 if adjoint else -1,
        str(v.dtype).removeprefix("torch."), nthreads=torch.get_num_threads(), upsampfac=2.0,
    )  # fmt: skip
    plan.setpts(*points.mT.contiguous().numpy(force=True))
    result = torch.from_numpy(plan.execute(v.numpy(force=True))).to(v.device)
    return result.view(len(v), *(size if adjoint else [len(points)]))


PROJECTIONS["points"] = _transform


class NUFFT(Operator):
    """The non-uniform Fourier transform: ``Σ x[n]·exp(−i·point·(n − shape // 2)) / √pixels``.

    On the grid it equals the centred `MaskedFourier`. It needs the extra ``mri``, which brings
    finufft. That runs on the CPU, so on a GPU only `gram_product` stays on the device.

    Args:
        points: ``(M, ndim)``, in radians per pixel and in the order of the axes. They can be
            learned.
        shape: The image's size, in one to three dimensions.
        sensitivities: The coil maps, ``(coils, *shape)`` or ``(N, coils, *shape)``.

    Shape:
        ``(N, C, *shape)`` to ``(N, C, M)``, or with coils ``(N, 1, *shape)`` to ``(N, coils, M)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> scan = ppa.operators.NUFFT(torch.pi * (2 * torch.rand(100, 2) - 1), (16, 16))
        >>> scan(torch.rand(2, 1, 16, 16)).shape
        torch.Size([2, 1, 100])
    """

    _sources = ("points", "sensitivities")
    _batch_first = _holds_factors = False
    _complex_data = True
    _data_axes = 1

    def __init__(
        self, points: Tensor, shape: Sequence[int], sensitivities: Tensor | None = None
    ) -> None:
        _checks.floating("points", points)
        self.shape = _checks.sizes("shape", shape)
        self.points, self.sensitivities, self.ndim = points, sensitivities, len(self.shape)
        if points.ndim != 2 or points.shape[1] != self.ndim or self.ndim > 3 or not len(points):
            raise ValueError(
                f"points has shape {tuple(points.shape)}; expected (M, ndim), with one column for "
                f"each of the one to three axes of shape={self.shape}"
            )
        if sensitivities is not None:
            _checks.floating("sensitivities", sensitivities, or_complex=True)
            if sensitivities.ndim - self.ndim not in (1, 2):
                raise ValueError(
                    f"sensitivities has shape {tuple(sensitivities.shape)}; expected "
                    "(coils, *shape) or (N, coils, *shape)"
                )
            _checks.last_axes("sensitivities", sensitivities, self.shape)
        _checks.finite("points", points)

    def _channels_of(self, count: int) -> int:
        return count if self.sensitivities is None else self.sensitivities.shape[-self.ndim - 1]

    def _behind(self, size: list[int], is_complex: bool) -> tuple[list[int], bool]:
        lead = size[:-1] if self.sensitivities is None else [*size[:-2], 1]
        return [*lead, *self.shape], True

    def _doubt(self, y: Tensor) -> str:
        reach = float(self.points.detach().abs().max())
        if 0.51 < reach <= 2.01 * math.pi:
            return ""
        return (
            f"points reach {reach:.3g}; expected radians per pixel, in which the edge of k-space "
            "is π (multiply cycles per pixel by 2π, and grid indices by 2π / size)"
        )

    def _sums(self, v: Tensor, size: Sequence[int], adjoint: bool) -> Tensor:
        lead = v.shape[: -1 if adjoint else -self.ndim]
        planes = v.reshape(-1, *v.shape[len(lead) :]) / math.prod(self.shape) ** 0.5
        result = projected("points", planes, self.points.to(v.real), size, adjoint)
        return result.reshape(*lead, *result.shape[1:])

    def _moves(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each axis, ``i`` times each pixel's position, and a zero that carries the points'
        derivatives. There are none if the points are fixed."""
        if not varies(self.points):
            return []
        shifts = perturbation(self.points.to(like.real)).unbind(1)
        return [
            (
                1j * (torch.arange(size).to(like.real) - size // 2).view(-1, *[1] * (-1 - axis)),
                shift,
            )
            for axis, size, shift in zip(last_axes(self.ndim), self.shape, shifts, strict=True)
        ]

    def __call__(self, x: Tensor) -> Tensor:
        coils = self.sensitivities
        _checks.last_axes("x", x, self.shape if coils is None else (1, *self.shape))
        x = as_complex(x)
        x = x if coils is None else coils.to(x.dtype) * x
        y = self._sums(x, self.shape, False)
        for position, shift in self._moves(x):
            y = y - shift * self._sums(position * x, self.shape, False)
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        coils, count = self.sensitivities, self.points.shape[0]
        _checks.last_axes("y", y, (count,) if coils is None else (self._channels_of(1), count))
        y = as_complex(y)
        x = self._sums(y, self.shape, True)
        for position, shift in self._moves(y):
            x = x + position * self._sums(shift * y, self.shape, True)
        if coils is None:
            return x
        return (coils.to(x.dtype).conj() * x).sum(-self.ndim - 1, keepdim=True)

    def gram_product(self, like: Tensor) -> Solver:
        """``AᵀA`` is a Toeplitz matrix for each coil, so it takes two FFTs of twice the size."""
        if varies(self.points):
            return super().gram_product(like)
        axes, double = last_axes(self.ndim), [2 * size for size in self.shape]
        ones = like.new_ones(self.points.shape[0], dtype=complex_dtype(like.dtype))
        spread = self._sums(ones, double, True) / math.prod(self.shape) ** 0.5
        power = torch.fft.fftn(torch.fft.ifftshift(spread, axes), dim=axes).real.to(ones.dtype)
        encoding = Encoding(None, power, axes, None)
        if self.sensitivities is not None:
            coils = with_axes(pad_end(self.sensitivities.to(ones.dtype), double), self.ndim + 2)
            encoding = Encoding(coils, power, axes, -self.ndim - 1)
        window: Any = (..., *[slice(size) for size in self.shape])
        return lambda x: encoding.apply(NORMAL, pad_end(x.to(ones.dtype), double))[window]
