"""The alternating direction method of multipliers, for ``f(x) + Σ hᵢ(Aᵢx)``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._batch import along, constant, squared_norm
from ..functions import Zero
from ..problems import (
    Composite,
    Functions,
    Operators,
    Problem,
    Recast,
    Separable,
    Stack,
    Subproblem,
    Term,
    columns,
    for_other_terms,
    is_easy,
    proximal_composite,
    scale_of,
    squared_norms,
)
from ..tuning import (
    Ramp,
    Schedule,
    balanced,
    first_schedule,
    hints_for,
    ramp_of,
    residual_of,
    steady,
)
from ._base import POSITIVE, RELAXATION, Method, Penalty, Residual, Setting, Step, per_term
from ._blocks import BlockADMM
from ._fusion import Fusion
from ._warm_up import discernible, warm_up


class ADMMState(NamedTuple):
    x: Tensor
    s: tuple[Tensor, ...]
    """Per term, ``p − ρ·Ax``: multiplier and split variable in one tensor."""
    schedule: Schedule

    def multipliers(self, Ax: Stack) -> Stack:
        return Stack(self.s) + columns(self.schedule.penalty) * Ax

    def with_penalties(self, Ax: Stack, rho: Tensor) -> ADMMState:
        """The state with the same ``x`` and multipliers, for other penalties."""
        s = self.multipliers(Ax) - columns(rho) * Ax
        return ADMMState(self.x, s.parts, Schedule(rho, self.schedule.age))


@dataclass(frozen=True, eq=False)
class ADMM(Method[Composite, ADMMState]):
    """Over-relaxed ADMM on the splitting ``zᵢ = Aᵢx`` (Eckstein and Bertsekas 1992).

    With the augmented Lagrangian ``L = f(x) + h(z) + ⟨p, Ax − z⟩ + ρ/2·‖Ax − z‖²``, a step
    minimises over ``z``, then over ``x``, and raises ``p`` by ``ρ(Ax − z)``. Over-relaxation by
    ``α`` also raises ``p`` between the two, by ``α − 1`` times as much.

    A problem with several blocks goes to `BlockADMM`, which also has the dual step ``τ`` and the
    linearised form.

    Args:
        penalty: ``ρ > 0``: one number, or one per term. Self-chosen by default.
        relaxation: In ``(0, 2)``.
        balance: For the first 200 steps, double or halve a penalty whenever one of its primal and
            dual residuals is ten times the other (He, Yang and Wang 2000).

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.lasso(torch.eye(2), torch.tensor([3.0, -2.0]), lam=1.0)
        >>> ppa.solve(problem, ppa.ADMM(relaxation=1.5), tol=1e-6).x.round(decimals=2)
        tensor([ 2., -1.])
    """

    penalty: Penalty = None
    relaxation: Setting = 1.8
    balance: bool = False
    _ramp: Ramp | None = field(default=None, repr=False, kw_only=True)

    ranges = {"penalty": POSITIVE, "relaxation": RELAXATION}

    def _choose(self, problem: Problem) -> Method[Any, Any]:
        if not isinstance(problem, Separable) or len(problem.blocks) == 1:
            return self
        return BlockADMM(self.penalty, self.relaxation, unchecked=self.unchecked)._choose(problem)

    def _recast(self, problem: Problem) -> Recast:
        return proximal_composite(problem).then(with_easy_subproblem)

    def configure(self, problem: Composite) -> Self:
        advice = hints_for(problem)
        if self.balance and self.penalty is None and advice.penalties is not None:
            return replace(self, penalty=steady(advice))
        penalty, ramp = first_penalties(problem, self.penalty, lambda rho: ADMM(rho, 1.0))
        return replace(self, penalty=penalty, _ramp=ramp)

    def init(self, problem: Composite) -> ADMMState:
        assert isinstance(self.penalty, Tensor)
        s = problem.zero_duals()
        return ADMMState(problem.x0, s, first_schedule(self.penalty))

    def _penalties(self, schedule: Schedule) -> Tensor:
        """The ``(N, terms)`` penalties of the step after ``schedule``."""
        assert isinstance(self.penalty, Tensor)
        if self.balance:
            return schedule.penalty.where(schedule.age > 0, self.penalty)
        return self.penalty if self._ramp is None else self._ramp.grown(self.penalty, schedule.age)

    def stepper(self, problem: Composite) -> Step[ADMMState]:
        h, A, residual = Functions(problem.terms), Operators(problem.terms), residual_of(problem)
        fixed = None if self._ramp is not None or self.balance else self.penalty
        minimise = Subproblem(problem.f, A.parts, problem.x0).minimiser(fixed)
        alpha = constant(self.relaxation, problem.x0)

        def step(state: ADMMState) -> tuple[ADMMState, Residual]:
            schedule = Schedule(self._penalties(state.schedule), state.schedule.age + 1)
            rho, Ax = columns(schedule.penalty), A(state.x)
            p = state.multipliers(Ax)

            z = h.prox(Ax + p / rho, rho.reciprocal())
            ascent = rho * (Ax - z)
            s = p + ascent.times(alpha - 1) - rho * z
            x = minimise(A.adjoint(s), schedule.penalty)  # The next p is s + ρ·Ax.

            new = ADMMState(x, s.parts, schedule)
            if self.balance:
                new = _rebalanced(new, A(x), Ax, z)
            return new, lambda: residual(ascent, p + ascent, Ax, schedule, 0.0, x)

        return step

    def result(self, problem: Composite, state: ADMMState) -> tuple[Tensor, tuple[Tensor, ...]]:
        x, penalty = state.x, state.schedule.penalty
        p = state.multipliers(Operators(problem.terms)(x)).parts
        return feasible(problem, x, p, penalty), p

    def settled(self, problem: Composite, state: ADMMState) -> Self:
        return replace(self, penalty=state.schedule.penalty.clone(), balance=False, _ramp=None)

    def _fusion(self, problem: Composite) -> Fusion | str:
        if self.balance:
            return "With balance=True each penalty depends on the last step, so no step is fused."
        alpha, zero = constant(self.relaxation, problem.x0).unsqueeze(-1), constant(0, problem.x0)

        def table(schedule: Schedule, ages: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
            rho = self._penalties(Schedule(schedule.penalty, ages)).expand(len(ages), -1, -1)
            before = torch.cat([schedule.penalty.unsqueeze(0), rho[:-1]])
            return rho, [before, rho, alpha, rho, zero, zero], rho

        operators = [A for _, A in problem.terms]
        return Fusion("admm", problem.f, operators, table, self.relaxation, self._ramp is None)


def primal_of(method: Method[Any, Any], problem: Problem, state: Any) -> Any:
    """The first half of ``method.result``. ADMM has it at hand, without the multipliers."""
    if isinstance(method, ADMM) and not isinstance(problem, _Rearranged):
        return state.x
    return method.result(problem, state)[0]


class _Rearranged(Composite):
    """A problem whose ``f`` has been made its last term."""


def f_as_term(problem: Composite) -> Recast:
    terms = [*problem.terms, Term(problem.f)]
    moved = _Rearranged(Zero(), terms, problem.x0, advice=for_other_terms(problem))
    return Recast(moved, lambda x, p: (x, p[:-1]))


def feasible(problem: Composite, x: Tensor, p: tuple[Tensor, ...], penalty: Tensor) -> Tensor:
    """``x``, or if ``f`` has become a term, the copy of it that meets ``f``'s constraints."""
    if not isinstance(problem, _Rearranged):
        return x
    step = along(1 / penalty[:, -1], x)
    return problem.terms[-1].h.prox(x + step * p[-1], step)


def with_easy_subproblem(problem: Composite) -> Recast:
    """Make the x-step a linear system, if it is not a proximal map."""
    return (
        Recast(problem) if is_easy(problem.f, [A for _, A in problem.terms]) else f_as_term(problem)
    )


def first_penalties(
    problem: Composite, given: Penalty, trial: Callable[[Tensor], Method[Any, Any]]
) -> tuple[Tensor, Ramp | None]:
    """The ``given`` penalties, or else the advised ones and their ramp, or else a warm-up run's."""
    if given is not None:
        return per_term(given, len(problem.terms), problem.x0), None
    advice = hints_for(problem)
    if advice.penalties is not None:
        return advice.penalties, ramp_of(advice)

    norms = squared_norms(problem).detach()

    def ratio(x: Tensor, duals: tuple[Tensor, ...]) -> Tensor:
        p, Ax = Stack(duals), Operators(problem.terms)(x)
        sizes = Ax.dots(Ax)
        if problem.convex and not advice.fixed_steps:
            sizes = torch.stack([scale_of(term, x) for term in problem.terms], 1) ** 2
        return (p.dots(p) / discernible(sizes, norms * squared_norm(x).unsqueeze(1))).sqrt()

    return warm_up(problem, per_term(1.0, len(problem.terms), problem.x0), trial, ratio), None


def _rebalanced(state: ADMMState, Ax: Stack, before: Stack, z: Stack) -> ADMMState:
    """``state`` with balanced penalties, and the same multipliers."""
    rho = balanced(state.schedule, Ax, state.multipliers(Ax), before - z, Ax - before)
    return state.with_penalties(Ax, rho)
