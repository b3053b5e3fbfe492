"""Contraction methods on a relaxed proximal point prediction (He, Fu and Jiang 2009)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from .. import _checks
from .._batch import added, along, constant, dot, squared_norm, tiny
from ..operators import Identity
from ..problems import Composite
from ..problems._subproblem import Subproblem
from ._base import POSITIVE, RELAXATION, Method, Residual, Setting, Step
from ._primal_dual import PDHG, PrimalDual, PrimalDualState
from ._schedule import Schedule, dual_residual, steady, term_sums

_GROWING_STEPS = 200


@dataclass(frozen=True, eq=False)
class Contraction(PrimalDual):
    """Predict with one step of the original PDHG, then correct along a descent direction.

    With a computed step length it converges if ``rs > ‖A‖²/4``, four times the room that `CPPA`
    has (``r = 1/τ``, ``s = 1/σ``). With the unit step it needs ``rs > ‖A‖²``.

    Args:
        primal_step: ``τ``. Self-chosen by default.
        dual_step: ``σ``: one number, or one per term. Self-chosen by default.
        relaxation: ``γ`` in ``(0, 2)``; it multiplies a computed step length.
        variant: ``"I"`` or ``"II"``, the two general methods, or ``"unit"``.
        adaptive: Need no bound on ``‖A‖``. A prediction that fails the method's test is dropped
            and both steps shrink; for the first 200 steps they also grow while it passes easily.
        order: ``"dual-primal"`` or ``"primal-dual"``.
    """

    relaxation: Setting = 1.5
    variant: str = "I"
    adaptive: bool = False

    ranges = {"primal_step": POSITIVE, "dual_step": POSITIVE, "relaxation": RELAXATION}

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.one_of("variant", self.variant, ("I", "II", "unit"))

    @property
    def _theta(self) -> float:
        return 0.0

    @property
    def _products(self) -> tuple[float, float]:
        return (0.99, 1.0) if self.variant == "unit" else (1 / 0.65, 4.0)

    def _require(self, holds: Tensor, condition: str) -> None:
        if not self.adaptive:
            super()._require(holds, condition)

    def configure(self, problem: Composite) -> Self:
        if self.adaptive and self.dual_step is None and problem._tuning is not None:
            return replace(self, dual_step=steady(problem)).configure(problem)
        return super().configure(problem)

    def stepper(self, problem: Composite) -> Step[PrimalDualState]:
        subproblem = Subproblem(problem.f, [Identity()], problem.x0)
        varying = self.adaptive or self._growing
        fixed = None if varying else subproblem.solver([1 / self._configured()[0]])
        gamma, terms = constant(self.relaxation, problem.x0), range(len(problem.terms))
        corrects_dual = (self.order == "dual-primal") != (self.variant == "II")

        def step(state: PrimalDualState) -> tuple[PrimalDualState, Residual]:
            tau, sigma = self._current(problem, state.schedule)
            prox = subproblem.solver([1 / tau]) if fixed is None else fixed
            predicted, duals, images = self._predict(problem, state, tau, sigma, prox)

            def length(x: Tensor, p: list[Tensor]) -> Tensor:
                return squared_norm(x) / tau + added(
                    squared_norm(p[i]) / sigma[:, i] for i in terms
                )

            dx, dp = state.x - predicted, [state.p[i] - duals[i] for i in terms]
            moved = [A(dx) for _, A in problem.terms]
            dual_part = [along(sigma[:, i], moved[i]) * moved[i] for i in terms]
            primal_part = along(tau, dx) * problem.pull(dp)
            along_x = dx if corrects_dual else dx - primal_part
            along_p = [dp[i] + dual_part[i] for i in terms] if corrects_dual else dp

            size, coupling = length(dx, dp), added(dot(dp[i], moved[i]) for i in terms)
            progress = size + coupling if self.order == "dual-primal" else size - coupling
            alpha = torch.ones_like(size)
            if self.variant != "unit":
                scale = length(along_x, along_p) if self.variant == "I" else size
                usable = scale > tiny(scale)
                alpha = gamma * torch.where(usable, progress / torch.where(usable, scale, 1.0), 0.5)
            schedule = Schedule(sigma, state.schedule.age + 1)
            recorded = schedule
            if self.adaptive:
                if self.variant != "unit":
                    strain = length(primal_part, dual_part) / 2
                else:
                    strain = (
                        length(
                            primal_part * (not corrects_dual),
                            [q * corrects_dual for q in dual_part],
                        )
                        / 0.95
                    )
                alpha = torch.where(strain > size, 0.0, alpha)
                easy = (strain < size / 4) & (schedule.age[:, 0] <= _GROWING_STEPS)
                factor = torch.where(strain > size, 0.7, torch.where(easy, 1.05, 1.0))
                recorded = schedule._replace(penalty=sigma * factor.unsqueeze(1))
            x = state.x - along(alpha, dx) * along_x
            p = tuple(state.p[i] - along(alpha, dp[i]) * along_p[i] for i in terms)

            def measure() -> Tensor:
                sums = term_sums(problem.terms, dp, duals, images)
                return dual_residual(problem, sums, schedule, squared_norm(dx) / tau)

            return PrimalDualState(x, p, predicted, recorded), measure

        return step

    def _current(self, problem: Composite, schedule: Schedule) -> tuple[Tensor, Tensor]:
        tau, sigma = self._steps(problem, schedule.age)
        if not self.adaptive:
            return tau, sigma
        reached = torch.where(schedule.age > 0, schedule.penalty, sigma)
        return tau * reached[:, 0] / sigma[:, 0], reached

    def settled(self, problem: Composite, state: PrimalDualState) -> Method[Composite, Any]:
        """The step length is 0/0 at a solution. PDHG has the same state and the same solutions."""
        return PDHG(dual_step=state.schedule.penalty, _norms=self._norms).configure(problem)
