"""Detects a run that will not converge, and warns with the cause."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._batch import added, squared_norm
from .._modes import any_true, readable, unusual
from .._tree import tensors
from ..backends import Stage
from ..methods import end_of_sweeps
from ..tuning import Spacing

MANY_STEPS = 1000

_EXPLOSION = 100.0
"""Growth by this factor between two checks is divergence. A non-expansive step adds at most its
first length each time, which only doubles the size.
"""
_DRIFT = 1.8


def first_check(tol: float) -> int:
    """The size of the iterates is checked after this many steps, and at each doubling of that. A
    check costs several steps, but two must come before a drift could pass ``tol``."""
    return 32 if 256 * tol > 1 else 64


class Growth(NamedTuple):
    """The size of each sample's iterates at the last check, and its ratio to the one before."""

    size: Tensor
    ratio: Tensor

    def seen(self, problem: Any, method: Any, state: Any) -> "Growth":
        parts = tensors(method.result(problem, state))
        size = method._combine(added(squared_norm(part) for part in parts)).sqrt().to(self.size)
        return Growth(size.detach(), torch.where(self.size > 0, size.detach() / self.size, 1.0))

    def judged(self, residual: Tensor, count: int, tol: float) -> Tensor:
        """``residual``, but infinite after an explosion, and above ``tol`` during a drift.

        Iterates that move on at constant speed take relative steps of ``1 / count``, and so would
        pass any tolerance in the end.
        """
        if count * tol > 0.25:
            residual = torch.where(self.ratio > _DRIFT, residual.clamp_min(2 * tol), residual)
        return torch.where(self.ratio > _EXPLOSION, torch.inf, residual)


def spacing_of(stage: Stage) -> Spacing:
    return Spacing.of(stage.problem, end_of_sweeps(stage.method))


def warn_of_memory(state: Any, max_iter: int) -> None:
    """Warn if the graph is growing large. It is called after `MANY_STEPS` steps."""
    if any(part.requires_grad for part in tensors(state)):
        _checks.warn(
            f"{MANY_STEPS} steps are kept for the backward pass, and up to max_iter={max_iter} "
            "may follow; a learned weight may have run to an extreme. Lower max_iter, raise tol, "
            'or use backward="checkpoint" or "implicit"',
            RuntimeWarning,
        )


def _cause(problem: Any, method: Any) -> str:
    if not problem.convex:
        return "a denoiser, or another function that is not convex, amplifies its input"
    if method.unchecked:
        return "the steps break the convergence condition, which unchecked=True lets pass"
    return "an operator's adjoint or norm is wrong, or the problem is infeasible or unbounded"


def warn_unless_converged(
    problem: Any, method: Any, run: Any, max_iter: int, tol: float, unfinished: bool
) -> None:
    """Give one warning for each kind of failure. With ``unfinished``, missing ``tol`` is one."""
    if not unusual(~(run.residual <= (tol if unfinished else torch.finfo(run.residual.dtype).max))):
        return
    broken = ~run.residual.isfinite()
    short = ~broken & (run.residual > tol) & unfinished
    # Bad input shows at the first test. With tol=0 there is none, and the cause is not known.
    early = max(spacing_of(Stage(problem, method)).following(0), 4)
    at_once = run.residual.isnan() & ((run.iterations <= early) | (tol == 0))
    drifting = short & (run.growth.ratio > _DRIFT)
    cause = _cause(problem, method)
    for samples, message in [
        (
            at_once,
            "the iterates are not finite; check the input for NaN or infinite values, and for "
            f"values whose squares overflow {run.residual.dtype}"
            + (f"; or else {cause}" if tol == 0 and not problem.convex else ""),
        ),
        (broken & ~at_once, f"the iterates diverged; the likely cause is that {cause}"),
        (drifting, f"the iterates still grow at max_iter={max_iter}; it may be that {cause}"),
        (
            short & ~drifting,
            f"stopped at max_iter={max_iter}, short of tol={tol:g}; raise one of them",
        ),
    ]:
        if any_true(samples):
            if readable(samples):
                count, worst = int(samples.sum()), float(run.residual[samples].max())
                message = f"{count} of {len(samples)} samples (residual {worst:.1e}): {message}"
            _checks.warn(message, _checks.ConvergenceWarning)
