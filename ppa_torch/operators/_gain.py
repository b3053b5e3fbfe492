"""Operators of any size, brought to where floating point works well.

Step sizes go with the square of an operator's norm, and their own squares would leave the range of
single precision. Dividing the operator and the data by a power of two changes no digit of ``x``.
"""

import torch
from torch import Tensor

from .._modes import unusual
from ._base import Operator

_OCTAVES = 8
"""An operator is left as it is within so many octaves of 1."""


def _times(A: Operator, factor: float, y: Tensor) -> Operator:
    """``A`` times a factor. If one of its tensors can take that, it keeps its kernels too."""
    sources = A._source_tensors()
    if not (sources and A._holds_factors):
        return (factor * A)._simplest()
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
