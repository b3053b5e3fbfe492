"""What ADMM does differently for an implicit gradient, which needs ``x`` itself to converge."""

from dataclasses import replace
from typing import Any

from ..functions import LeastSquares
from ..problems import Operators
from ..tuning import Ramp
from ._admm import ADMM
from ._anderson import Anderson
from ._base import Method

_STIFFER = 10
"""The gradient's linear solve takes so many times the usual penalty. At that penalty itself, a
small residual can hide errors of several percent where an image is almost flat."""


def _ramp(method: Method[Any, Any]) -> Ramp | None:
    return method._ramp if isinstance(method, ADMM) else None


def with_sweeps(method: Any, problem: Any, max_iter: int, tol: float) -> Method[Any, Any]:
    """``method`` for a cold start, with the sweeps of the penalty that `Ramp` describes. Without a
    squared misfit in the x-step, they pay only in a long run to a tight tolerance."""
    if (ramp := _ramp(method)) is None or not problem.convex:
        return method
    pays = isinstance(problem.f, LeastSquares) or (max_iter >= 2048 and tol <= 1e-5)
    return replace(method, _ramp=ramp.sweeping(max_iter)) if pays else method


def end_of_sweeps(method: Method[Any, Any]) -> int:
    """Up to so many steps, the residual can be trusted only at powers of two."""
    return 0 if (ramp := _ramp(method)) is None else ramp.swept


def at_rest(
    method: Method[Any, Any], problem: Any, state: Any, converged: bool
) -> tuple[Method[Any, Any], Any]:
    """The method and the state whose fixed point is differentiated. Once the run has ``converged``,
    the penalty may change to suit the linear solve."""
    if isinstance(method, Anderson):
        return at_rest(method.method, problem, state.latest, converged)
    if isinstance(method, ADMM) and not (problem.convex or method.balance or method._ramp):
        # The penalty selects the fixed point, so it keeps its gradient.
        return method, state._replace(schedule=state.schedule._replace(penalty=method.penalty))
    if converged and _ramp(method) is not None and problem.convex:
        Ax = Operators(problem.terms)(state.x)
        state = state.with_penalties(Ax, _STIFFER * state.schedule.penalty)
    return method.settled(problem, state), state
