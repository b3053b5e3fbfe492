"""The CPU backend: Numba kernels, and the classes that hand tensors to them."""

from ._fourier import fourier
from ._residual import residual
from ._terms import Pointwise, slope_dot, tv

__all__ = ["Pointwise", "fourier", "residual", "slope_dot", "tv"]
