"""Penalties that change during a run."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._batch import constant, relative, squared_norm
from .._formulas import formula
from ..problems import Advice, Stack

_BALANCING_STEPS = 200
_FIRST_SWEEP, _LAST_SWEEP = 64, 4096
"""The lengths of the first and the last sweep, in steps. A sweep starts after a power of two, is as
long again, and ends with a pause. It must be slow for its span: one of 96 steps over four decades
amplifies errors, and repeating it never converges.
"""
FIRST_PAUSE = 2 * _FIRST_SWEEP
_BELOW, _ABOVE = 0.55, 1.22
"""A sweep of ``n`` steps scales the penalty from ``n**-_BELOW`` to ``n**_ABOVE``."""
_MOVING = 7 / 8
"""The share of a sweep in which the penalty moves. The rest is the pause."""
_RELIABLE_AGE = 512
"""From this step on, the last sweep's change in ``x`` is a fair bound on the error left."""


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


def _swept(age: Tensor, penalty: Tensor, growth: Tensor, end: int) -> Tensor:
    """The penalty in a sweep. It falls to its least value, jumps to its largest, and falls back."""
    length = torch.exp2((age + 0.5).log2().floor()).round()
    phase, span = (age / length - 1) / _MOVING, _BELOW + _ABOVE
    active = (age >= _FIRST_SWEEP) & (age < end) & (phase < 1) & (growth > 0)
    return penalty * length ** torch.where(active, (_BELOW - span * phase) % span - _BELOW, 0.0)


def left_by_sweep(x: Tensor, earlier: Tensor | None, age: int) -> Tensor:
    """The relative error of ``x`` after a sweep, judged by how far that moved it. A sweep leaves
    only errors that move too slowly for the residual to see; a longer one leaves less."""
    if earlier is None:
        return constant(1.0, x)
    moved = relative(squared_norm(x - earlier), squared_norm(x))
    return (moved - 4 * torch.finfo(x.dtype).eps) * (_RELIABLE_AGE / age) ** 2


class Ramp(NamedTuple):
    """Penalties that grow for a while. Small ones move edges fast, and large ones settle flat
    regions. Geometric growth was no faster, and froze the iteration whenever it overshot.

    Each penalty damps one band of the error quickly, and the others slowly. So where ``x`` itself
    must converge, *sweeps* take the penalty through all bands, as the parameters of the alternating
    direction implicit method do (Wachspress 1962). They end too, so the usual theory applies.
    """

    growth: Tensor
    length: float
    swept: int = 0
    """The step at which the sweeps end."""

    def grown(self, first: Tensor, age: Tensor) -> Tensor:
        penalty = _grown(age, first, self.growth, self.length)
        return _swept(age, penalty, self.growth, self.swept) if self.swept else penalty

    def sweeping(self, steps: int) -> "Ramp":
        """This ramp, with as many sweeps as fit into so many steps."""
        end = min(1 << steps.bit_length() - 1, 2 * _LAST_SWEEP)
        return self._replace(swept=end if end > FIRST_PAUSE else 0)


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
