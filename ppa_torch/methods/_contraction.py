"""Contraction methods on a relaxed proximal point prediction (He, Fu and Jiang 2009)."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from .. import _checks
from .._batch import along, constant, squared_norm, tiny
from ..problems import Composite, Operators, Stack, columns
from ..tuning import Schedule, hints_for, residual_of, steady
from ._base import POSITIVE, RELAXATION, Method, Residual, Setting, Step
from ._primal_dual import PDHG, PrimalDual, PrimalDualState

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

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.lasso(torch.eye(2), torch.tensor([3.0, -2.0]), lam=1.0)
        >>> ppa.solve(problem, ppa.methods.Contraction(variant="II"), tol=1e-6).x.round(decimals=2)
        tensor([ 2., -1.])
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
        advice = hints_for(problem)
        if self.adaptive and self.dual_step is None and advice.penalties is not None:
            return replace(self, dual_step=steady(advice)).configure(problem)
        return super().configure(problem)

    def stepper(self, problem: Composite) -> Step[PrimalDualState]:
        predict = self._predictor(problem, self.adaptive or self._ramp is not None)
        A, residual = Operators(problem.terms), residual_of(problem)
        gamma = constant(self.relaxation, problem.x0)
        corrects_dual = (self.order == "dual-primal") != (self.variant == "II")

        def step(state: PrimalDualState) -> tuple[PrimalDualState, Residual]:
            (tau, sigma), x, p = self._current(state.schedule), state.x, Stack(state.p)
            x_tilde, p_tilde, Ax = predict(x, p, tau, columns(sigma))

            def length(x: Tensor, p: Stack) -> Tensor:
                return squared_norm(x) / tau + (p.dots(p) / sigma).sum(1)

            dx, dp = x - x_tilde, p - p_tilde
            moved = A(dx)
            primal_part, dual_part = along(tau, dx) * A.adjoint(dp), columns(sigma) * moved
            along_x, along_p = (dx, dp + dual_part) if corrects_dual else (dx - primal_part, dp)

            size, coupling = length(dx, dp), dp.dots(moved).sum(1)
            progress = size + coupling if self.order == "dual-primal" else size - coupling
            alpha = torch.ones_like(size)
            if self.variant != "unit":
                scale = length(along_x, along_p) if self.variant == "I" else size
                usable = scale > tiny(scale)
                alpha = gamma * torch.where(usable, progress / torch.where(usable, scale, 1.0), 0.5)
            recorded = schedule = Schedule(sigma, state.schedule.age + 1)
            if self.adaptive:
                if self.variant != "unit":
                    strain = length(primal_part, dual_part) / 2
                else:
                    strain = (
                        length(primal_part * (not corrects_dual), dual_part * corrects_dual) / 0.95
                    )
                alpha = torch.where(strain > size, 0.0, alpha)
                easy = (strain < size / 4) & (schedule.age[:, 0] <= _GROWING_STEPS)
                factor = torch.where(strain > size, 0.7, torch.where(easy, 1.05, 1.0))
                recorded = schedule._replace(penalty=sigma * factor.unsqueeze(1))
            x, p = x - along(alpha, dx) * along_x, p - along_p * alpha
            new = PrimalDualState(x, p.parts, x_tilde, recorded)
            return new, lambda: residual(dp, p_tilde, Ax, schedule, squared_norm(dx) / tau, x_tilde)

        return step

    def _current(self, schedule: Schedule) -> tuple[Tensor, Tensor]:
        tau, sigma = self._steps(schedule.age)
        if not self.adaptive:
            return tau, sigma
        reached = torch.where(schedule.age > 0, schedule.penalty, sigma)
        return tau * reached[:, 0] / sigma[:, 0], reached

    def settled(self, problem: Composite, state: PrimalDualState) -> Method[Composite, Any]:
        """PDHG, which has the same state and solutions. This method's step length is 0/0 at one."""
        return PDHG(dual_step=state.schedule.penalty, _norms=self._norms).configure(problem)
