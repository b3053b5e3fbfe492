"""Penalties that change during a run, and the residual that ADMM and C-PPA share."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch import squared_norm
from ..problems import Problem
from ._base import relative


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


def ramped(problem: Problem, first: Tensor, age: Tensor) -> Tensor:
    """The penalties at ``age``. Small ones move edges fast, and large ones settle flat regions."""
    tuning = problem._tuning
    assert tuning is not None
    return first * (1 + tuning.growth * age.clamp_max(tuning.ramp)) ** 2


def term_sums(changes: Sequence[Tensor], duals: Sequence[Tensor], images: Sequence[Tensor]) -> Tensor:
    """``(N, terms, 3)``: the squared norms of ``p̃ − p``, ``p̃`` and ``Ax``."""
    rows = zip(changes, duals, images, strict=True)
    return torch.stack([torch.stack([squared_norm(t) for t in row], 1) for row in rows], 1)


def dual_residual(
    problem: Problem, sums: Tensor, penalty: Tensor, primal_change: Tensor | None = None
) -> Tensor:
    """The length of the prediction step over the size of the iterate, both in the method's norm."""
    change, dual, image = sums.unbind(2)
    change = change / penalty
    if problem._tuning is not None and problem._tuning.rounding is not None:
        rounding = penalty * problem._tuning.rounding
    else:
        rounding = torch.zeros_like(change)
    change = (change - rounding).sum(1)
    if primal_change is not None:
        change = change + primal_change
    return relative(change.clamp_min(0), (dual / penalty + WEIGHT * penalty * image).sum(1))


WEIGHT = 1.0
