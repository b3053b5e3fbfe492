"""One loop for every method, and the ways to differentiate it."""

from ._solution import Progress, Solution
from ._solve import solve

__all__ = ["Progress", "Solution", "solve"]
