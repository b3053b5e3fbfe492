"""The alternating direction method of multipliers, for ``f(x) + Σ hᵢ(Aᵢx)``."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._batch import along, constant, squared_norm
from ..functions import Zero
from ..problems import Composite, Problem, Separable, Term
from ..problems._convert import Recast, proximal_composite
from ..problems._subproblem import Subproblem, is_easy
from ._base import POSITIVE, RELAXATION, Method, Penalty, Residual, Setting, Step, per_term
from ._blocks import BlockADMM
from ._pilot import pilot
from ._schedule import Schedule, dual_residual, first_schedule, grows, ramped, steady, term_sums

_BALANCING_STEPS = 200


class ADMMState(NamedTuple):
    x: Tensor
    s: tuple[Tensor, ...]
    """Per term, ``p − ρ·Ax``: multiplier and split variable in one tensor."""
    schedule: Schedule


@dataclass(frozen=True, eq=False)
class ADMM(Method[Composite, ADMMState]):
    """Over-relaxed ADMM on the splitting ``zᵢ = Aᵢx`` (Eckstein and Bertsekas 1992).

    A problem with several blocks goes to `BlockADMM`, which also has the dual step ``τ`` and the
    linearised form.

    Args:
        penalty: ``ρ > 0``: one number, or one per term. Self-chosen by default.
        relaxation: In ``(0, 2)``.
        balance: For the first 200 steps, double or halve a penalty whenever one of its primal and
            dual residuals is ten times the other (He, Yang and Wang 2000).
    """

    penalty: Penalty = None
    relaxation: Setting = 1.8
    balance: bool = False
    _growing: bool = field(default=False, repr=False, kw_only=True)

    ranges = {"penalty": POSITIVE, "relaxation": RELAXATION}

    def _choose(self, problem: Problem) -> Method[Any, Any]:
        if not isinstance(problem, Separable) or len(problem.blocks) == 1:
            return self
        return BlockADMM(self.penalty, self.relaxation, unchecked=self.unchecked)._choose(problem)

    def _recast(self, problem: Problem) -> Recast:
        return proximal_composite(problem).then(with_easy_subproblem)

    def configure(self, problem: Composite) -> Self:
        if self.penalty is not None:
            return replace(self, penalty=per_term(self.penalty, len(problem.terms), problem.x0))
        if problem._tuning is not None:
            growing = grows(problem) and not self.balance
            first = problem._tuning.penalties if growing else steady(problem)
            return replace(self, penalty=first, _growing=growing)

        def ratio(x: Tensor, p: tuple[Tensor, ...]) -> Tensor:
            pairs = zip(problem.terms, p, strict=True)
            return torch.stack(
                [squared_norm(q) / squared_norm(A(x)) for (_, A), q in pairs], 1
            ).sqrt()

        first = per_term(1.0, len(problem.terms), problem.x0)
        return replace(self, penalty=pilot(problem, first, lambda rho: ADMM(rho, 1.0), ratio))

    def init(self, problem: Composite) -> ADMMState:
        assert isinstance(self.penalty, Tensor)
        s = problem.zero_duals()
        return ADMMState(problem.x0, s, first_schedule(self.penalty))

    def _penalties(self, problem: Composite, schedule: Schedule) -> Tensor:
        """The ``(N, terms)`` penalties of the step after ``schedule``."""
        assert isinstance(self.penalty, Tensor)
        if self.balance:
            return torch.where(schedule.age > 0, schedule.penalty, self.penalty)
        return ramped(problem, self.penalty, schedule.age) if self._growing else self.penalty

    def stepper(self, problem: Composite) -> Step[ADMMState]:
        assert isinstance(self.penalty, Tensor)
        subproblem = Subproblem(problem.f, [A for _, A in problem.terms], problem.x0)
        fixed = None if self._growing or self.balance else subproblem.solver(self.penalty.unbind(1))
        alpha = constant(self.relaxation, problem.x0)

        def step(state: ADMMState) -> tuple[ADMMState, Residual]:
            penalty = self._penalties(problem, state.schedule)
            images, duals, changes, s = [], [], [], []
            for i, (h, A) in enumerate(problem.terms):
                Ax = A(state.x)
                rho = along(penalty[:, i], Ax)
                p = state.s[i] + along(state.schedule.penalty[:, i], Ax) * Ax
                predicted = h.prox_conjugate(p + rho * Ax, rho)  # The z-step, by Moreau's identity.
                change = predicted - p
                s.append(p + along(alpha, Ax) * change - rho * Ax)
                images.append(Ax)
                duals.append(predicted)
                changes.append(change)
            solve = subproblem.solver(penalty.unbind(1)) if fixed is None else fixed
            new = ADMMState(
                solve(problem.pull(s)), tuple(s), Schedule(penalty, state.schedule.age + 1)
            )
            if self.balance:
                new = _balanced(problem, new, images, changes)
            return new, lambda: dual_residual(
                problem, term_sums(problem.terms, changes, duals, images), new.schedule
            )

        return step

    def result(self, problem: Composite, state: ADMMState) -> tuple[Tensor, tuple[Tensor, ...]]:
        x, penalty = state.x, state.schedule.penalty
        p = tuple(
            s + along(penalty[:, i], s) * A(x)
            for i, (s, (_, A)) in enumerate(zip(state.s, problem.terms, strict=True))
        )
        if isinstance(problem, _Rearranged):  # Report the copy of x that meets f's constraints.
            step = along(1 / penalty[:, -1], x)
            x = problem.terms[-1].h.prox(x + step * p[-1], step)
        return x, p

    def _primal(self, problem: Composite, state: ADMMState) -> Tensor:
        return super()._primal(problem, state) if isinstance(problem, _Rearranged) else state.x

    def settled(self, problem: Composite, state: ADMMState) -> Self:
        return replace(self, penalty=state.schedule.penalty, balance=False, _growing=False)


class _Rearranged(Composite):
    """A problem whose last term was once ``f``."""


def with_easy_subproblem(problem: Composite) -> Recast:
    """Make the x-step a linear system, if it is not a proximal map, by making ``f`` a term."""
    if is_easy(problem.f, [A for _, A in problem.terms]):
        return Recast(problem)
    moved = _Rearranged(Zero(), [*problem.terms, Term(problem.f)], problem.x0)
    return Recast(moved, lambda x, p: (x, p[:-1]))


def _balanced(
    problem: Composite, state: ADMMState, images: list[Tensor], changes: list[Tensor]
) -> ADMMState:
    """Rescale each penalty, keeping the multiplier that ``state`` stands for."""
    s, penalties = [], []
    for i, (_, A) in enumerate(problem.terms):
        Ax, rho = A(state.x), state.schedule.penalty[:, i]
        p = state.s[i] + along(rho, Ax) * Ax
        primal = squared_norm(changes[i]) / (rho**2 * squared_norm(Ax))
        dual = rho**2 * squared_norm(Ax - images[i]) / squared_norm(p)
        factor = torch.where(primal > 100 * dual, 2.0, torch.where(dual > 100 * primal, 0.5, 1.0))
        rho = rho * torch.where(state.schedule.age[:, 0] <= _BALANCING_STEPS, factor, 1.0)
        s.append(p - along(rho, Ax) * Ax)
        penalties.append(rho)
    return ADMMState(state.x, tuple(s), Schedule(torch.stack(penalties, 1), state.schedule.age))
