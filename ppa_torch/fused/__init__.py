"""Tuned twins of the ADMM and primal-dual steps, for any composite problem.

`twin`, `across` and `linearised` are the solver's ways in, `on_planes` that of `planes`, and
`as_one_kernel` a formula's. Numba and Triton are imported when first needed.
"""

from .._formulas import shortcuts
from ._stages import across as across
from ._steps import Shared as Shared
from ._steps import linearised as linearised
from ._steps import twin as twin
from ._switch import are_on as are_on
from ._switch import as_in_forward as as_in_forward
from ._switch import as_one_kernel, fused_kernels
from ._switch import on_planes as on_planes
from ._switch import ran_on_kernels as ran_on_kernels
from ._switch import switched as switched

__all__ = ["fused_kernels"]

shortcuts.append(as_one_kernel)
