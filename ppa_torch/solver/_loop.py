"""The only loop."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _modes, fused
from .._batch import along, constant
from .._capture import on_tape
from .._modes import any_true, readable
from .._tree import T, mapped, select
from ..methods._base import Method, Residual, Steps, repeated
from ..methods._schedule import left_by_sweep
from ..problems import Problem, advice_for
from ._scrutiny import Scrutiny
from ._spacing import Spacing
from ._trouble import FIRST_LOOK, MANY_STEPS, Growth, warn_of_memory
from ._watching import report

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
    growth: Growth
    paused: Tensor | None = None
    """The iterate after the last sweep of the penalty."""


@_modes.kept
def _unstarted(like: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor, Growth]:
    iterations = torch.zeros(size, dtype=torch.int64, device=like.device)
    residual, *growth = (constant(v, like).expand(size) for v in (torch.inf, 0.0, 1.0))
    return iterations, residual, iterations == 0, Growth(*growth)


def begin(state: Any, like: Tensor) -> Run:
    return Run(state, *_unstarted(like, like.shape[0]))


def make_steps(stage: Stage, shared: fused.Shared, count: int) -> Steps[Any]:
    """The stage's steps, of which up to ``count`` will be taken; fused where they can be."""
    return fused.twin(*stage, shared, count) or repeated(stage.method.stepper(stage.problem))


def _supply(
    stages: Sequence[Stage], steps: range, shared: fused.Shared, unwatched: bool
) -> Iterator[tuple[Stage, Steps[Any], int]]:
    """Each stage in turn, with its steps and the count at which they end. If nothing looks at the
    states between them, several stages may share one run."""
    k, last = steps.start, min(len(stages), steps.stop) - 1
    while unwatched and k < last and (run := fused.across(stages[k : steps.stop], shared)):
        k += run[1]
        yield stages[k - 1], run[0], k
    for each in range(k, last):
        yield stages[each], make_steps(stages[each], shared, 1), each + 1
    yield stages[last], make_steps(stages[last], shared, steps.stop - max(k, last)), steps.stop


def advance(
    stages: Sequence[Stage],
    run: Run,
    steps: range,
    tol: float,
    observer: Observer | None = None,
    prepared: fused.Shared | None = None,
    scrutiny: Scrutiny | None = None,
) -> Run:
    """Take ``steps``. Each sample keeps the state at which its residual reached ``tol``."""
    state, size, shared = run.state, run.running.shape[0], fused.Shared(observer is None, prepared)
    problem, spacing = stages[0].problem, Spacing.of(*stages[0])
    may_drop = tol > 0 and observer is None and not scrutiny and advice_for(problem).divisible
    may_drop = may_drop and problem.like.numel() >= _WORTH_DROPPING and readable(run.residual)
    taped = on_tape()  # Then nothing is read, and a block runs only while some sample does.
    alive = size if steps.start == 0 or (taped and size == 1) else _count(run.running)
    unrecorded, on_host = torch.no_grad(), _modes.free_to_read(run.residual)
    k = until = steps.start  # The steps at hand serve until then.
    supply = _supply(stages, steps, shared, unwatched=tol == 0 and observer is None)
    while k < steps.stop:
        if may_drop and alive is not None and alive <= _DROP_BELOW * size:
            index = run.running.nonzero()[:, 0]
            few = select((tuple(stages), run._replace(state=state)), index, size)
            rest = advance(*few, range(k, steps.stop), tol)
            return mapped(lambda whole, part, i=index: whole.index_copy(0, i, part), run, rest)
        if k == until:
            stage, take, until = next(supply)
        test = min(spacing.following(k), steps.stop) if tol > 0 else steps.stop
        count = 1 if observer else min(test, until) - k
        if k <= MANY_STEPS < k + count and tol > 0 and prepared is None:
            warn_of_memory(state, steps.stop)
        (state, measure), k = take(state, count), k + count
        last = (observer is not None and bool(observer(k, state, measure))) or k == steps.stop
        if not last and k < test:
            continue
        with unrecorded:
            residual = measure().detach()
            if tol > 0 and k >= FIRST_LOOK:
                if spacing.is_first_since_doubling(k):
                    growth = run.growth.seen(*stage, state)
                    growth = growth if alive == size else _merged(run.running, growth, run.growth)
                    run = run._replace(growth=growth)
                residual = run.growth.judged(residual, k, tol)
            if k < spacing.swept and spacing.hides:
                x = stage.method._primal(stage.problem, state)
                residual = residual.maximum(left_by_sweep(x, run.paused, k).to(residual))
                run = run._replace(paused=x.clone())
            if scrutiny and tol > 0 and (taped or any_true(run.running & (residual <= tol))):
                residual = scrutiny(state, residual).detach().where(residual <= tol, residual)
        if k == 1:  # A start, warm or cold, has not seen this problem's data: it proves nothing.
            residual = residual.clamp_min(1 + tol)
        if tol == 0:
            return Run(state, torch.full_like(run.iterations, k), residual, run.running, run.growth)
        if not taped:
            report(residual, tol)
        if on_host and alive == size and not last and _all_short(residual.tolist(), tol):
            continue
        going = residual.nan_to_num(0.0, 0.0) > tol  # A broken sample holds nobody up.
        before, alive = (
            alive,
            0 if last else _count(going if alive == size else going & run.running),
        )
        if alive is None or alive != before:
            taken = torch.full_like(run.iterations, k)
            now = Run(state, taken, residual, going, run.growth, run.paused)
            stopping = run.running if last else run.running > going
            run = now if (before, alive) == (size, 0) else _merged(stopping, now, run)
            if alive == 0 or (alive is None and not any_true(run.running)):
                break
    return run


def _all_short(residuals: list[float], tol: float) -> bool:
    """The usual outcome of a test, found with no tensor operation."""
    return min(residuals) > tol and sum(residuals) < math.inf


def _count(flags: Tensor) -> int | None:
    """One read on the host, or ``None`` under a transform, which may hide further samples,
    and in a capture."""
    return int(flags.count_nonzero()) if readable(flags) and not on_tape() else None


def _merged(chosen: Tensor, new: T, old: T) -> T:
    return mapped(lambda a, b: torch.where(along(chosen, a), a, b), new, old)
