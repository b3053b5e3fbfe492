"""Decides the route of a solve, and runs its steps on fused kernels where there are any.

`Route` is the way in. Numba and Triton are imported only when they are first needed.
"""

from .._formulas import shortcuts
from ..operators import kernel_finders
from ._plan import Plan
from ._planner import Stage, plane_weights
from ._route import Route
from ._switch import (
    are_on,
    as_in_forward,
    as_one_kernel,
    backend_for,
    fused_kernels,
    operator_kernel,
    ran_on_kernels,
    switched,
    why_not_kernels,
)
from ._tv_prox import Accuracy, tv_prox
from ._x_step import exact_data_step

__all__ = ["Plan", "fused_kernels"]

shortcuts.append(as_one_kernel)
kernel_finders.append(operator_kernel)
