"""One loop for every method, and the ways to differentiate it."""

from ._precision import full_precision
from ._solution import Progress, Solution
from ._solve import AT_FIXED_POINT, MAX_ITER, Callback, Options, solve, solve_stages
from ._watching import watched

__all__ = ["Progress", "Solution", "solve"]
