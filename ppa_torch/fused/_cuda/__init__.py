"""The CUDA backend: Triton kernels, and cuFFT through torch.

Nothing here reads a value on the host. Torch's allocator recycles memory, so ``reuse`` is unused.
"""

from . import _planes as planes
from ._formulas import evaluated
from ._primal import Fourier as fourier  # noqa: N813
from ._primal import aliased, coupled, paired
from ._runs import runs
from ._terms import TV as tv  # noqa: N811
from ._terms import Groups, Pointwise, residual, slope_dot

__all__ = [
    "Groups",
    "Pointwise",
    "aliased",
    "coupled",
    "evaluated",
    "fourier",
    "paired",
    "planes",
    "residual",
    "runs",
    "slope_dot",
    "tv",
]
