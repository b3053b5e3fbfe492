"""The CPU backend: Numba kernels, and the classes that hand tensors to them."""

from . import _planes as planes
from ._aliased import aliased
from ._coupled import coupled, paired
from ._fourier import fourier
from ._residual import residual
from ._runs import runs
from ._terms import Groups, Pointwise, slope_dot, tv
from ._threads import check

check()

__all__ = [
    "Groups",
    "Pointwise",
    "aliased",
    "coupled",
    "fourier",
    "paired",
    "planes",
    "residual",
    "runs",
    "slope_dot",
    "tv",
]
