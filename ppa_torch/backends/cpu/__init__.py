"""The CPU backend: Numba kernels, and the classes that hand tensors to them."""

from . import _tgv as tgv
from . import _tv_prox as tv_prox
from ._active_set import active_set, on_support
from ._aliased import aliased
from ._coupled import coupled, couples, paired
from ._encoding import encode
from ._fourier import fourier
from ._prox import Prox
from ._rays import ray_sums
from ._residual import residual
from ._runs import Run, why_not_runs
from ._terms import slope_dot, tv
from ._threads import check

NAME = "Numba"
__all__ = [
    *("Prox", "Run", "aliased", "coupled", "couples", "fourier", "paired", "residual"),
    *("active_set", "on_support"),
    *("encode", "ray_sums", "slope_dot", "tgv", "tv", "tv_prox", "why_not_runs"),
]

check()
