"""Gradient methods on the dual of a strongly convex problem."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._batch import added, along, constant, dot
from ..problems import Composite, Problem
from ..problems._convert import Misfit, Recast, proximal_composite
from ._base import Method, Residual, Setting, Step
from ._primal_dual import squared_norms
from ._schedule import Schedule, plain_residual, term_sums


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
    """

    step: Setting = 0.99
    accelerated: bool = False
    _unit: Tensor | None = field(default=None, repr=False, kw_only=True)

    ranges = {"step": (0.0, 1.0)}

    def _recast(self, problem: Problem) -> Recast:
        recast = proximal_composite(problem)
        if recast.problem.f.strong_convexity(recast.problem.x0) is None:
            raise Misfit("it needs a strongly convex f")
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
        sizes, terms = self._sizes(), range(len(problem.terms))

        def step(state: DualState) -> tuple[DualState, Residual]:
            x = problem.f.conjugate_gradient(-problem.pull(state.ahead))
            images, p = [A(x) for _, A in problem.terms], []
            for i, (h, _) in enumerate(problem.terms):
                t = along(sizes[:, i], images[i])
                p.append(h.prox_conjugate(state.ahead[i] + t * images[i], t))
            changes, age, ahead = [p[i] - state.ahead[i] for i in terms], state.schedule.age, p
            if self.accelerated:
                moves = [p[i] - state.p[i] for i in terms]
                agreement = added(dot(changes[i], moves[i]) / sizes[:, i] for i in terms)
                age = torch.where(agreement.unsqueeze(1) < 0, 0.0, age)
                ahead = [p[i] + along(age / (age + 3), p[i]) * moves[i] for i in terms]
            new = DualState(tuple(p), tuple(ahead), Schedule(sizes, age + 1))
            return new, lambda: plain_residual(term_sums(problem.terms, changes, p, images), sizes)

        return step

    def result(self, problem: Composite, state: DualState) -> tuple[Tensor, tuple[Tensor, ...]]:
        return problem.f.conjugate_gradient(-problem.pull(state.p)), state.p

    def settled(self, problem: Composite, state: DualState) -> Self:
        return replace(self, accelerated=False)
