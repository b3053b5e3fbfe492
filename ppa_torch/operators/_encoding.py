"""``x ↦ after·F(before·x)``, its adjoint and its normal operator: the arithmetic of MRI."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch import added
from .._modes import differentiated
from ._opaque import kernel_for, linear

FORWARD, ADJOINT, NORMAL = range(3)


def times_in_place(fresh: Tensor, factor: Tensor) -> Tensor:
    """The product, in the memory of a ``fresh`` tensor if nothing else needs that."""
    if (
        differentiated(fresh)
        or differentiated(factor)
        or torch.result_type(fresh, factor) != fresh.dtype
        or any(a < b for a, b in zip(fresh.shape[::-1], factor.shape[::-1], strict=False))
    ):
        return fresh * factor
    return fresh.mul_(factor)


class Encoding(NamedTuple):
    """``F`` is the unitary FFT along ``axes``."""

    before: Tensor | None
    after: Tensor
    """For `NORMAL`, this is its squared modulus."""
    axes: tuple[int, ...]
    coil_axis: int | None
    """The axis along which ``before`` has coils, over which the adjoint sums."""

    def apply(self, way: int, v: Tensor) -> Tensor:
        before, after = self[:2]
        if before is None or not (v.ndim == 4 and self.coil_axis == -3 and v.is_complex()):
            return self._in_torch(way, v)
        if differentiated(before) or differentiated(after) or not kernel_for("encode", v.real):
            return self._in_torch(way, v)
        back = {FORWARD: ADJOINT, ADJOINT: FORWARD, NORMAL: NORMAL}[way]
        there, again = (partial(_by_kernel, each, self.axes) for each in (way, back))
        return linear(there, again, v, before, after)

    def _in_torch(self, way: int, v: Tensor) -> Tensor:
        before, after, axes, coil_axis = self
        if way == ADJOINT:
            v = v * after.conj()
        else:
            v = torch.fft.fftn(v if before is None else before * v, dim=axes, norm="ortho")
            v = times_in_place(v, after)
        if way == FORWARD:
            return v
        v = torch.fft.ifftn(v, dim=axes, norm="ortho")
        v = v if before is None else times_in_place(v, before.conj())
        return v if coil_axis is None else added(v.split(1, coil_axis))


def _by_kernel(way: int, axes: tuple[int, ...], v: Tensor, before: Tensor, after: Tensor) -> Tensor:
    kernel = kernel_for("encode", v.real)
    found = kernel and kernel(way, v, before, after, axes)
    return Encoding(before, after, axes, -3)._in_torch(way, v) if found is None else found
