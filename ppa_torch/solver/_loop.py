"""The loop that takes any method's steps until each sample has stopped."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _modes
from .._batch import along, constant
from .._capture import on_tape
from .._modes import any_true, readable
from .._tree import T, mapped, select
from ..backends import Route
from ..methods import Residual, primal_of
from ..tuning import hints_for, left_by_sweep
from ._recheck import Recheck
from ._trouble import MANY_STEPS, Growth, first_check, spacing_of, warn_of_memory
from ._watching import report

_WORTH_DROPPING = 20_000
"""A batch of fewer entries than this costs more to rebuild than to carry along."""
_DROP_BELOW = 0.75
"""Stopped samples leave the batch once the share still running is this small."""

Observer = Callable[[int, Any, Residual], bool | None]


class Run(NamedTuple):
    """Where each sample stands."""

    state: Any
    iterations: Tensor
    residual: Tensor
    running: Tensor
    growth: Growth
    paused: Tensor | None = None
    """The iterate after the last sweep of the penalty."""


@_modes.cached
def _unstarted(like: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor, Growth]:
    iterations = torch.zeros(size, dtype=torch.int64, device=like.device)
    residual, *growth = (constant(v, like).expand(size) for v in (torch.inf, 0.0, 1.0))
    return iterations, residual, iterations == 0, Growth(*growth)


def begin(state: Any, like: Tensor) -> Run:
    return Run(state, *_unstarted(like, like.shape[0]))


def advance(
    route: Route,
    run: Run,
    steps: range,
    tol: float,
    observer: Observer | None = None,
    recheck: Recheck | None = None,
    whole: bool = True,
) -> Run:
    """Take ``steps``. Each sample keeps the state at which its residual reached ``tol``.

    If they are the ``whole`` rest of the solve, this also warns of a graph that grows too large.
    """
    state, size, k = run.state, run.running.shape[0], steps.start
    problem, spacing, take = route.stage(0).problem, spacing_of(route.stage(0)), route.steps(steps)
    may_drop = tol > 0 and observer is None and not recheck and hints_for(problem).divisible
    may_drop = may_drop and problem.like.numel() >= _WORTH_DROPPING and readable(run.residual)
    taped = on_tape()  # Then nothing is read, and a block runs only while some sample does.
    alive = size if k == 0 or (taped and size == 1) else _count(run.running)
    while k < steps.stop:
        if may_drop and alive is not None and alive <= _DROP_BELOW * size:
            index = run.running.nonzero()[:, 0]
            stages, few = select((tuple(route.stages), run._replace(state=state)), index, size)
            rest = advance(Route(stages, route.reuse), few, range(k, steps.stop), tol, whole=whole)
            return mapped(lambda every, part, i=index: every.index_copy(0, i, part), run, rest)
        test = min(spacing.following(k), steps.stop) if tol > 0 else steps.stop
        count = 1 if observer else test - k
        if k <= MANY_STEPS < k + count and tol > 0 and whole:
            warn_of_memory(state, steps.stop)
        (state, measure), k = take(state, count), k + count
        last = (observer is not None and bool(observer(k, state, measure))) or k == steps.stop
        if not last and k < test:
            continue
        with torch.no_grad():
            residual, stage = measure().detach(), route.stage(k - 1)
            if tol > 0 and k >= first_check(tol):
                if spacing.is_first_since_doubling(k):
                    growth = run.growth.seen(*stage, state)
                    growth = growth if alive == size else _merged(run.running, growth, run.growth)
                    run = run._replace(growth=growth)
                residual = run.growth.judged(residual, k, tol)
            if k < spacing.swept and spacing.ill_conditioned:
                x = primal_of(stage.method, stage.problem, state)
                residual = residual.maximum(left_by_sweep(x, run.paused, k).to(residual))
                run = run._replace(paused=x.clone())
            if recheck and tol > 0 and (taped or any_true(run.running & (residual <= tol))):
                residual = recheck(state, residual).detach().where(residual <= tol, residual)
        # The first step's residual proves nothing, since the start may be from other data.
        if k == 1:
            residual = residual.clamp_min(1 + tol)
        if tol == 0:
            return Run(state, torch.full_like(run.iterations, k), residual, run.running, run.growth)
        if not taped:
            report(residual, tol)
        # A sample that is not finite stops too, so that the others need not wait for it.
        going = residual.nan_to_num(0.0, 0.0) > tol
        before = alive
        alive = 0 if last else _count(going if alive == size else going & run.running)
        if alive is None or alive != before:
            taken = torch.full_like(run.iterations, k)
            now = Run(state, taken, residual, going, run.growth, run.paused)
            stopping = run.running if last else run.running > going
            run = now if (before, alive) == (size, 0) else _merged(stopping, now, run)
            if alive == 0 or (alive is None and not any_true(run.running)):
                break
    return run


def _count(flags: Tensor) -> int | None:
    """The number of true entries, by one read on the host. It is ``None`` in a capture, and under a
    transform, which may hide further samples.
    """
    return int(flags.count_nonzero()) if readable(flags) and not on_tape() else None


def _merged(chosen: Tensor, new: T, old: T) -> T:
    return mapped(lambda a, b: torch.where(along(chosen, a), a, b), new, old)
