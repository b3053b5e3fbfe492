"""Rechecks a sample whose residual has reached ``tol``, before it may stop.

A step can be short beside the iterate although the answer is far off: a tight constraint, or a
faint signal on a large offset, is small beside the iterate too.
"""

from typing import Any, NamedTuple

from torch import Tensor

from ..problems import Composite, constraints_of, violation
from ..tuning import hints_for, rechecked_residual

_PROMISED = 1e-3
"""The relative duality gap that a doubtful problem must reach, however small ``tol`` is."""


class Recheck(NamedTuple):
    reader: Any

    def __call__(self, state: Any, residual: Tensor) -> Tensor:
        """The residual, raised where a constraint is violated, an offset hid the step, or the
        duality gap of an ill-conditioned problem is still open."""
        problem, (posed, method) = self.reader.problem, self.reader.stage
        if _has_plain_residual(posed, state):
            x, p = method.result(posed, state)
            residual = rechecked_residual(residual, posed, x, p, state.schedule)
        if constraints_of(problem):
            residual = residual.maximum(violation(problem, self.reader.primal(state)).to(residual))
        if getattr(problem, "doubtful", False):
            error = problem._proved_error(self.reader.primal(state)).to(residual)
            residual = residual.maximum(error.where(error > _PROMISED, 0.0))
        return residual


def _has_plain_residual(problem: Any, state: Any) -> bool:
    if not (isinstance(problem, Composite) and problem.convex and hasattr(state, "schedule")):
        return False
    return hints_for(problem).stop is None


def recheck_of(reader: Any, state: Any) -> Recheck | None:
    """The recheck for this problem, if it needs one. A distributed solve gets none, since its
    processes must all stop at the same step.
    """
    posed, method = reader.stage
    if getattr(getattr(method, "method", method), "group", None) is not None:
        return None
    wanted = constraints_of(reader.problem) or _has_plain_residual(posed, state)
    return Recheck(reader) if wanted or getattr(reader.problem, "doubtful", False) else None
