"""Gradient methods on the dual of a strongly convex problem."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._batch import constant
from ..problems import (
    Composite,
    Functions,
    Operators,
    Problem,
    Recast,
    Stack,
    UnsuitableError,
    columns,
    proximal_composite,
    squared_norms,
)
from ..tuning import Schedule, plain_residual, term_sums
from ._base import Method, Residual, Setting, Step


class DualState(NamedTuple):
    p: tuple[Tensor, ...]
    ahead: tuple[Tensor, ...]
    """Where the next gradient is taken: ``p`` plus momentum."""
    schedule: Schedule


@dataclass(frozen=True, eq=False)
class DualGradient(Method[Composite, DualState]):
    """The proximal gradient method on the dual (Beck and Teboulle 2014).

    ``f`` must be strongly convex, with modulus ``μ``. On a `Separable` problem this is dual ascent,
    and with several blocks dual decomposition.

    Args:
        step: The step in units of ``μ/‖A‖²``, in ``(0, 1)``.
        accelerated: Add Nesterov's momentum, dropped whenever it opposes the step (O'Donoghue and
            Candès 2015).

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.trend_filter(torch.tensor([0.0, 4.0]), lam=1.0, order=1)
        >>> ppa.solve(problem, ppa.methods.DualGradient(accelerated=True)).x.round(decimals=2)
        tensor([1., 3.])
    """

    step: Setting = 0.99
    accelerated: bool = False
    _unit: Tensor | None = field(default=None, repr=False, kw_only=True)

    ranges = {"step": (0.0, 1.0)}

    def _recast(self, problem: Problem) -> Recast:
        recast = proximal_composite(problem)
        if recast.problem.f.strong_convexity(recast.problem.x0) is None:
            raise UnsuitableError("it needs a strongly convex f")
        return recast

    def configure(self, problem: Composite) -> Self:
        modulus = problem.f.strong_convexity(problem.x0)
        assert modulus is not None
        return replace(
            self, _unit=modulus.unsqueeze(1) / (len(problem.terms) * squared_norms(problem))
        )

    def _sizes(self) -> Tensor:
        assert self._unit is not None
        return constant(self.step, self._unit).unsqueeze(1) * self._unit

    def init(self, problem: Composite) -> DualState:
        p, sizes = problem.zero_duals(), self._sizes()
        return DualState(p, p, Schedule(sizes, sizes.new_zeros(len(sizes), 1)))

    def stepper(self, problem: Composite) -> Step[DualState]:
        h, A, sizes = Functions(problem.terms), Operators(problem.terms), self._sizes()
        t = columns(sizes)

        def step(state: DualState) -> tuple[DualState, Residual]:
            old, age = Stack(state.ahead), state.schedule.age
            Ax = A(problem.f.conjugate_gradient(-A.adjoint(old)))
            ahead = p = h.prox_conjugate(old + t * Ax, t)
            change = p - old
            if self.accelerated:
                move = p - Stack(state.p)
                age = torch.where((change.dots(move) / sizes).sum(1, keepdim=True) < 0, 0.0, age)
                ahead = p + move * (age / (age + 3))[:, 0]
            new = DualState(p.parts, ahead.parts, Schedule(sizes, age + 1))
            return new, lambda: plain_residual(
                term_sums(problem.terms, change, p, Ax, False), sizes
            )

        return step

    def result(self, problem: Composite, state: DualState) -> tuple[Tensor, tuple[Tensor, ...]]:
        return problem.f.conjugate_gradient(-problem.pull(state.p)), state.p

    def settled(self, problem: Composite, state: DualState) -> Self:
        return replace(self, accelerated=False)
