"""Penalties that change during a run."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._batch import constant
from .._formulas import formula
from ..problems import Advice
from ._stacked import Stack

_BALANCING_STEPS = 200
PERIOD, _SWEEP, _MOST_PERIODS = 256, 96, 3
"""A period is two sweeps and a rest, in steps. One sweep alone would deceive the stop, since it
leaves only errors that move too slowly to be seen."""
_SPAN, _BELOW = 1e4, 0.38
"""A sweep's largest penalty over its least, and the share of its way that lies below the rest."""


class Schedule(NamedTuple):
    """The part of a state that records step sizes. It is no part of the fixed point."""

    penalty: Tensor
    """``(N, terms)``: the penalties of the last step."""
    age: Tensor
    """``(N, 1)``: the steps taken."""


def first_schedule(penalty: Tensor) -> Schedule:
    zero = constant(0.0, penalty)
    return Schedule(zero.expand_as(penalty), zero.expand(penalty.shape[0], 1))


@formula
def _grown(age: Tensor, first: Tensor, growth: Tensor, length: float) -> Tensor:
    return first * (1 + growth * age.clamp_max(length))


def _swept(age: Tensor, penalty: Tensor, growth: Tensor, end: float) -> Tensor:
    """From its rest the penalty falls to the least, jumps to the largest, and falls back."""
    phase = ((age + 1) % PERIOD / _SWEEP).clamp_max(2)
    active = (age < end) & (growth > 0)
    return penalty * _SPAN ** torch.where(active, (_BELOW - phase) % 1 - _BELOW, 0.0)


class Ramp(NamedTuple):
    """Penalties that grow for a while. Small ones move edges fast, and large ones settle flat
    regions. Geometric growth was no faster, and froze the iteration whenever it overshot.

    Each penalty damps one band of the error quickly, and the others slowly. So where ``x`` itself
    must converge, *sweeps* take the penalty through all bands, as the parameters of the alternating
    direction implicit method do (Wachspress 1962). They end too, so the usual theory applies.
    """

    growth: Tensor
    length: float
    periods: int = 0

    def grown(self, first: Tensor, age: Tensor) -> Tensor:
        penalty = _grown(age, first, self.growth, self.length)
        if not self.periods:
            return penalty
        return _swept(age, penalty, self.growth, PERIOD * self.periods)

    def sweeping(self, steps: int) -> "Ramp":
        """With the sweeps that fit into so many steps."""
        return self._replace(periods=min(steps // PERIOD, _MOST_PERIODS))


def ramp_of(advice: Advice) -> Ramp | None:
    return None if advice.growth is None else Ramp(advice.growth, advice.ramp)


def steady(advice: Advice) -> Tensor:
    """The advised penalties, for a method that keeps them constant."""
    first, ramp = advice.penalties, ramp_of(advice)
    assert first is not None
    return first if ramp is None else ramp.grown(first, first.new_full((), 30.0))


def balanced(schedule: Schedule, Ax: Stack, p: Stack, violation: Stack, move: Stack) -> Tensor:
    """The penalties, each doubled or halved if one of its residuals is ten times the other."""
    rho = schedule.penalty
    primal, dual = violation.dots(violation) / Ax.dots(Ax), rho**2 * move.dots(move) / p.dots(p)
    factor = torch.where(primal > 100 * dual, 2.0, torch.where(dual > 100 * primal, 0.5, 1.0))
    return rho * torch.where(schedule.age <= _BALANCING_STEPS, factor, 1.0)
