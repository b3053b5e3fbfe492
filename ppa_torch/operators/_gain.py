"""Operators of any size, brought to where floating point works well.

Step sizes go with the square of an operator's norm, and their own squares would leave the range of
single precision. Dividing the operator and the data by a power of two changes no digit of ``x``.
"""

import torch
from torch import Tensor

from .._modes import unusual
from ._base import Identity, Operator
from ._bound import rank_of

_OCTAVES = 8
"""An operator is left as it is within so many octaves of 1."""


class _Multiple(Operator):
    def __init__(self, A: Operator, factor: float) -> None:
        self.A, self.factor, self.ndim = A, factor, rank_of(A)

    def __call__(self, x: Tensor) -> Tensor:
        return self.factor * self.A(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.factor * self.A.adjoint(y)


def _times(A: Operator, factor: float, y: Tensor) -> Operator:
    """``A`` times a factor. A built-in operator keeps its structure, as it is linear in each
    tensor.
    """
    if type(A) is Identity:
        return Identity(factor * A.scale)
    sources = {name: t for name in A._sources if (t := getattr(A, name)) is not None}
    if not sources:
        return _Multiple(A, factor)
    name = list(sources)[-1]
    return A._rebuilt(y, **sources | {name: factor * sources[name]})


def with_unit_gain(A: Operator, y: Tensor) -> tuple[Operator, Tensor, float]:
    """``A`` and its data ``y``, each divided by the third result. It reads a number on the host."""
    seen = y.detach().nan_to_num(0.0, 0.0, 0.0)
    with torch.no_grad():
        powers = A.adjoint(seen / seen.abs().amax()).abs().amax().log2().nan_to_num(0.0, 0.0, 0.0)
    if not unusual(powers.abs() > _OCTAVES + 0.5):
        return A, y, 1.0
    octaves = round(float(powers))
    return _times(A, 2.0**-octaves, y), y * 2.0**-octaves, 2.0**octaves
