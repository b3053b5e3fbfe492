"""Tuned twins of the ADMM and primal-dual steps, for any composite problem.

`twin` is the solver's only way in, and `on_planes` that of `planes`.
Numba and Triton are imported when first needed.
"""

from ._steps import Shared as Shared
from ._steps import twin as twin
from ._switch import fused_kernels
from ._switch import on_planes as on_planes

__all__ = ["fused_kernels"]
