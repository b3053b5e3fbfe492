"""Tuned twins of the ADMM and primal-dual steps, for the TV and LASSO problems.

`twin` is the only way in. Numba and Triton are imported when first needed.
"""

from ._steps import Shared, twin
from ._switch import fused_kernels

__all__ = ["Shared", "fused_kernels", "twin"]
