"""The only loop."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import fused
from .._batch import along
from .._modes import any_true, readable
from .._tree import mapped, select
from ..methods._base import Method, Residual, Step
from ..problems import Problem

_WORTH_DROPPING = 20_000
"""Entries; a smaller batch costs more to rebuild than to carry along."""
_DROP_BELOW = 0.75
"""Stopped samples leave the batch once the share still running is this small."""

Observer = Callable[[int, Any, Residual], bool | None]


class Stage(NamedTuple):
    """A problem and its configured method. Step ``k`` runs stage ``k``, or else the last."""

    problem: Problem
    method: Method[Any, Any]


class Run(NamedTuple):
    """Where each sample stands."""

    state: Any
    iterations: Tensor
    residual: Tensor
    running: Tensor


def begin(state: Any, like: Tensor) -> Run:
    iterations = torch.zeros(len(like), dtype=torch.int64, device=like.device)
    residual = torch.full_like(iterations, torch.inf, dtype=like.real.dtype)
    return Run(state, iterations, residual, iterations == 0)


def make_step(stage: Stage, shared: fused.Shared) -> Step[Any]:
    """The stage's step: its fused twin where there is one."""
    return fused.twin(*stage, shared) or stage.method.stepper(stage.problem)


def advance(
    stages: Sequence[Stage],
    run: Run,
    steps: range,
    tol: float,
    observer: Observer | None = None,
    prepared: fused.Shared | None = None,
) -> Run:
    """Take ``steps``. Each sample keeps the state at which its residual reached ``tol``."""
    state, size, shared = run.state, len(run.running), fused.Shared(observer is None, prepared)
    problem = stages[0].problem
    may_drop = tol > 0 and observer is None and problem._sliceable
    may_drop = may_drop and problem.like.numel() >= _WORTH_DROPPING and readable(run.residual)
    changed = steps.start > 0
    for k in steps:
        if may_drop and changed and int(run.running.sum()) <= _DROP_BELOW * size:
            index = run.running.nonzero()[:, 0]
            few = select((tuple(stages), run._replace(state=state)), index, size)
            rest = advance(*few, range(k, steps.stop), tol)
            return mapped(lambda whole, part, i=index: whole.index_copy(0, i, part), run, rest)
        if k == steps.start or k < len(stages):
            step = make_step(stages[min(k, len(stages) - 1)], shared)
        state, measure = step(state)
        halted = observer is not None and bool(observer(k + 1, state, measure))
        last = halted or k + 1 == steps.stop
        if not last and (tol == 0 or not is_measured(k + 1, problem)):
            changed = False
            continue
        with torch.no_grad():
            residual = measure().detach()
        if k == 0:  # A start, warm or cold, has not seen this problem's data: it proves nothing.
            residual = residual.clamp_min(1 + tol)
        if tol == 0:
            return Run(state, torch.full_like(run.iterations, k + 1), residual, run.running)
        going = residual > tol  # False for NaN, so a broken sample holds nobody up.
        stopping = run.running if last else run.running > going
        changed = any_true(stopping)
        if changed:
            now = Run(state, torch.full_like(run.iterations, k + 1), residual, going)
            run = _merged(stopping, now, run)
            if last or not any_true(run.running):
                break
    return run


def is_measured(count: int, problem: Problem) -> bool:
    """Whether to measure after so many steps. A test can cost as much as a step, so a long run
    spaces them out, which takes it at most a few percent past its stop."""
    spacing = 1 << min(max(count.bit_length() - 6, 0), 5)
    return count % (problem._check_every * -(-spacing // problem._check_every)) == 0


def _merged(chosen: Tensor, new: Run, old: Run) -> Run:
    if not any_true(~chosen):
        return new
    return mapped(lambda a, b: torch.where(along(chosen, a), a, b), new, old)
