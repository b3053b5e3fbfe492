"""One loop for every method, and the ways to differentiate it."""

from ._data_step import DataStep, data_step, has_direct_solve
from ._precision import full_precision, keep_exact_backward
from ._solution import Progress, Solution
from ._solve import AT_FIXED_POINT, MAX_ITER, Callback, Options, solve, solve_stages
from ._watching import watched

__all__ = ["Progress", "Solution", "solve"]
