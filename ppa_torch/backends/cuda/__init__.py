"""The CUDA backend: Triton kernels, and cuFFT through torch.

Nothing here reads a value on the host. Torch's allocator recycles memory, so ``reuse`` is unused.
"""

from . import _tgv as tgv
from . import _tv_prox as tv_prox
from ._formulas import evaluated
from ._prox import Prox
from ._rays import ray_sums
from ._runs import Run, why_not_runs
from ._terms import TV as tv
from ._terms import residual, slope_dot
from ._x_step import Fourier as fourier
from ._x_step import aliased, coupled, couples, paired

NAME = "Triton"
__all__ = [
    *("Prox", "Run", "aliased", "coupled", "couples", "evaluated", "fourier", "paired"),
    *("ray_sums", "residual", "slope_dot", "tgv", "tv", "tv_prox", "why_not_runs"),
]
