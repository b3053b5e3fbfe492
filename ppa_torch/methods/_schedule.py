"""Penalties that change during a run, and the residual that ADMM and C-PPA share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch import Scalar, dot, squared_norm
from ..functions import TVNorm
from ..problems import Problem, Term
from ._base import relative

_SHORT_RAMP = 8.0
HORIZON = 200.0
CALIBRATION = 0.08
"""Fitted so that a residual of 1e-3 leaves the objective within 1e-3 of its optimum."""
SLACK_LIMIT = 3.0
"""The slack counts for at most this many times the step, since rounding keeps it from zero."""


class Schedule(NamedTuple):
    """The part of a state that records step sizes. It is no part of the fixed point."""

    penalty: Tensor
    """``(N, terms)``: the penalties of the last step."""
    age: Tensor
    """``(N, 1)``: the steps taken."""


def first_schedule(penalty: Tensor) -> Schedule:
    return Schedule(torch.zeros_like(penalty), penalty.new_zeros(len(penalty), 1))


def grows(problem: Problem) -> bool:
    return problem._tuning is not None and problem._tuning.growth is not None


def ramped(problem: Problem, first: Tensor, age: Tensor, pace: float = 1.0) -> Tensor:
    """The penalties at ``age``. Small ones move edges fast, and large ones settle flat regions."""
    tuning = problem._tuning
    assert tuning is not None
    assert tuning.growth is not None
    return first * (1 + tuning.growth * (pace * age).clamp_max(tuning.ramp))


def for_fixed_point(problem: Problem) -> Problem:
    """``problem`` with a short ramp. Large penalties lower the objective soonest, but they hold
    back the detail that blur hides, on which the implicit gradient depends."""
    tuning = problem._tuning
    if tuning is None or tuning.ramp <= _SHORT_RAMP:
        return problem
    return replace(problem, _tuning=tuning._replace(ramp=_SHORT_RAMP))


def steady(problem: Problem) -> Tensor:
    """A tuned problem's penalties, for a method that keeps them constant."""
    assert problem._tuning is not None
    first = problem._tuning.penalties
    return ramped(problem, first, first.new_full((), 30.0)) if grows(problem) else first


def term_sums(
    terms: Sequence[Term],
    changes: Sequence[Tensor],
    duals: Sequence[Tensor],
    images: Sequence[Tensor],
) -> Tensor:
    """``(N, terms, 4)``: the squared norms of ``p̃ − p``, ``p̃`` and ``Ax``, and the *slack*.

    That is ``h(Ax) − ⟨p̃, Ax⟩`` for TV, which vanishes at a solution, and zero for the others.
    """
    rows = []
    for (h, _), change, p, image in zip(terms, changes, duals, images, strict=True):
        norms = [squared_norm(t) for t in (change, p, image)]
        is_tv = isinstance(h, TVNorm)
        slack = h.value(image) - dot(p, image) if is_tv else torch.zeros_like(norms[0])
        rows.append(torch.stack([*norms, slack], 1))
    return torch.stack(rows, 1)


def relative_rounding(like: Tensor) -> float:
    """The squared relative error of ``Ax``; it counts where ``x`` has outgrown the data."""
    return float(32 * torch.finfo(like.dtype).eps) ** 2


def plain_residual(sums: Tensor, penalty: Tensor, primal_change: Scalar = 0.0) -> Tensor:
    """The length of the prediction step over the size of the iterate, both in the method's norm."""
    change, dual, image, _ = sums.unbind(2)
    size = (dual / penalty + penalty * image).sum(1)
    return relative((change / penalty).sum(1) + primal_change, size)


def dual_residual(
    problem: Problem, sums: Tensor, schedule: Schedule, primal_change: Scalar = 0.0
) -> Tensor:
    """The residual of ADMM and the primal-dual methods.

    A squared step has the units of the objective, and about ``k`` such steps remain after ``k``
    have been taken. Where a model can estimate its objective, the residual compares the two.
    Nearly flat regions add error but hardly move; the slack reveals those.
    """
    penalty, age = schedule.penalty, schedule.age[:, 0]
    if problem._tuning is None or problem._tuning.yardstick is None:
        return plain_residual(sums, penalty, primal_change)
    misfit, compliance, rounding, (patience, least, most), weight = problem._tuning.yardstick
    change, dual, image, slack = sums.unbind(2)
    rounding = rounding + relative_rounding(image) * image
    change = (change / penalty - penalty * rounding).sum(1) + primal_change
    objective = misfit + dual[:, 0].sqrt() * image[:, 0].sqrt() + (compliance * dual).sum(1)
    caution = CALIBRATION * (age / patience).clamp(least, most)
    moving = caution * relative(age.clamp_max(HORIZON) * change.clamp_min(0), objective)
    loose = weight * relative(slack.sum(1).clamp_min(0), objective) ** 2
    return moving.hypot(loose.minimum(SLACK_LIMIT * moving))
