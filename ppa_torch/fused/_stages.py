"""Steps with their own ``lam`` and step sizes, as ``per_iteration`` gives them, in one run."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import torch

from .._batch import constant
from .._tree import changed
from ..functions import TVNorm
from ..methods._admm import ADMM
from ..methods._base import Steps
from ..problems import Composite
from . import _switch
from ._sizes import AHEAD
from ._steps import Halves, Shared, admm_sizes, gains, in_runs


def _all_but_weights(problem: Any, method: Any) -> tuple[Any, ...] | None:
    if not (type(method) is ADMM and isinstance(problem, Composite)) or method.balance:
        return None
    (h, A), *others = problem.terms
    if others or type(h) is not TVNorm:
        return None
    return problem.f, A, vars(h) | {"weight": getattr(h.weight, "shape", ())}, method._ramp


def across(stages: Sequence[Any], shared: Shared) -> tuple[Steps[Any], int] | None:
    """One step of each of the first few stages, to be taken all at once, and how many those are."""
    stages = stages[:AHEAD]
    (problem, method), common = stages[-1], _all_but_weights(*stages[-1])
    if common is None or any(_all_but_weights(*stage) != common for stage in stages):
        return None
    if not (_switch.wanted(like := problem.x0) and gains(problem)):
        return None

    def fused(backend: ModuleType) -> Steps[Any] | None:
        halves = Halves(backend, problem, shared, problem.f, [problem.terms[0].A], leads=False)
        if (run := halves.run()) is None:
            return None
        rows = [(p.terms[0].h.weight, m.penalty, m.relaxation) for p, m in stages]
        lams, rhos, alphas = (
            torch.stack([constant(value, like) for value in column])
            for column in zip(*rows, strict=True)
        )
        sizes = admm_sizes(problem, changed(method, penalty=rhos, relaxation=alphas), len(stages))
        lams = lams.contiguous().view(-1, *run.lams.shape[1:])
        return in_runs(halves, run._replace(lams=lams), sizes)

    def plain(state: Any, count: int) -> Any:
        for each, own in stages:
            state, measure = own.stepper(each)(state)
        return state, measure

    steps = _switch.guarded(like, fused, lambda: plain)
    return steps and (steps, len(stages))
