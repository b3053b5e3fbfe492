"""The CPU backend: Numba kernels, and the classes that hand tensors to them."""

from ._fourier import fourier
from ._terms import Pointwise, residual, slope_dot, tv
from ._threads import check

check()

__all__ = ["Pointwise", "fourier", "residual", "slope_dot", "tv"]
