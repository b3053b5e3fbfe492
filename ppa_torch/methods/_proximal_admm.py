"""ADMM without an inner loop, for operators whose normal equations have no direct solve."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from .._batch import along, constant, dot
from ..functions import LeastSquares, Zero
from ..operators import Operator, bound_of, is_circulant, rank_of
from ..problems import (
    Composite,
    Functions,
    Operators,
    Problem,
    Recast,
    Stack,
    Subproblem,
    columns,
    proximal_composite,
    without_smooth,
)
from ..tuning import Ramp, Schedule, first_schedule, residual_of
from ._admm import f_as_term, feasible, first_penalties
from ._base import POSITIVE, RELAXATION, Method, Penalty, Residual, Setting, Step
from ._fusion import Fusion
from ._primal_dual import PrimalDualState

_ZERO = Zero()


def _rank(problem: Composite) -> int:
    operators = [getattr(problem.f, "operator", None), *(A for _, A in problem.terms)]
    return max(rank_of(A) for A in operators if A is not None)


def _with_circulant_f(problem: Composite) -> Recast:
    f = problem.f
    if not isinstance(f, (Zero, LeastSquares)):
        return f_as_term(problem)
    if isinstance(f, Zero) or is_circulant(f.operator, problem.x0, _rank(problem)):
        return Recast(problem)
    return without_smooth(Composite(Zero(), problem.terms, problem.x0, f, advice=problem.advice))


@dataclass(frozen=True, eq=False)
class ProximalADMM(Method[Composite, PrimalDualState]):
    """ADMM in which a circulant ``M ⪰ Σρᵢ AᵢᵀAᵢ`` stands in for the sum in the x-step.

    A step takes one product with each operator, one with its adjoint, and one FFT solve. Terms
    that the FFT diagonalises enter ``M`` exactly. This is ADMM with a proximal term (He, Liao, Han
    and Yang 2002), and also `CPPA` in the norm of ``M``, which is how it is written here.

    Args:
        penalty: ``ρ > 0``: one number, or one per term. Self-chosen by default.
        relaxation: In ``(0, 2)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.lasso(torch.eye(2), torch.tensor([3.0, -2.0]), lam=1.0)
        >>> ppa.solve(problem, ppa.methods.ProximalADMM(), tol=1e-6).x.round(decimals=2)
        tensor([ 2., -1.])
    """

    penalty: Penalty = None
    relaxation: Setting = 1.8
    _ramp: Ramp | None = field(default=None, repr=False, kw_only=True)
    _bounds: tuple[Operator, ...] = field(default=(), repr=False, kw_only=True)

    ranges = {"penalty": POSITIVE, "relaxation": RELAXATION}

    def _recast(self, problem: Problem) -> Recast:
        return proximal_composite(problem).then(_with_circulant_f)

    def configure(self, problem: Composite) -> Self:
        ndim = _rank(problem)
        bounds = self._bounds or tuple(bound_of(A, problem.x0, ndim) for _, A in problem.terms)
        penalty, ramp = first_penalties(
            problem, self.penalty, lambda rho: ProximalADMM(rho, 1.0, _bounds=bounds)
        )
        return replace(self, penalty=penalty, _ramp=ramp, _bounds=bounds)

    def init(self, problem: Composite) -> PrimalDualState:
        assert isinstance(self.penalty, Tensor)
        p = problem.zero_duals()
        return PrimalDualState(problem.x0, p, problem.x0, first_schedule(self.penalty))

    def _penalties(self, age: Tensor) -> Tensor:
        assert isinstance(self.penalty, Tensor)
        return self.penalty if self._ramp is None else self._ramp.grown(self.penalty, age)

    def _metric(self, problem: Composite) -> list[Operator]:
        """The operators of ``M``, and then that of ``f``, whose weight is one."""
        f = problem.f
        return [*self._bounds, f.operator] if isinstance(f, LeastSquares) else list(self._bounds)

    def _weights(self, problem: Composite, penalty: Tensor) -> Tensor:
        if isinstance(problem.f, LeastSquares):
            return torch.cat([penalty, torch.ones_like(penalty[..., :1])], -1)
        return penalty

    def stepper(self, problem: Composite) -> Step[PrimalDualState]:
        h, A, residual = Functions(problem.terms), Operators(problem.terms), residual_of(problem)
        f, gamma = problem.f, constant(self.relaxation, problem.x0)
        descent = Subproblem(Zero(), self._metric(problem), problem.x0).minimiser(None)

        def step(state: PrimalDualState) -> tuple[PrimalDualState, Residual]:
            schedule = Schedule(self._penalties(state.schedule.age), state.schedule.age + 1)
            x, p, rho, Ax = state.x, Stack(state.p), columns(schedule.penalty), A(state.x)

            p_tilde = h.prox_conjugate(p + rho * Ax, rho)
            slope = A.adjoint(p_tilde * 2 - p)
            slope = slope + f.gradient(x) if isinstance(f, LeastSquares) else slope
            dx, dp = descent(slope, self._weights(problem, schedule.penalty)), p_tilde - p

            new = PrimalDualState(
                x + along(gamma, x) * dx, (p + dp * gamma).parts, x + dx, schedule
            )
            return new, lambda: residual(dp, p_tilde, Ax, schedule, -dot(slope, dx), new.predicted)

        return step

    def _fusion(self, problem: Composite) -> Fusion:
        gamma, zero = constant(self.relaxation, problem.x0).unsqueeze(1), constant(0.0, problem.x0)

        def table(schedule: Schedule, ages: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
            rho = self._penalties(ages).expand(len(ages), -1, -1)
            return rho, [zero, rho, gamma, zero, 2 - gamma, zero], self._weights(problem, rho)

        metric, fixed = self._metric(problem), self._ramp is None
        return Fusion("proximal-admm", _ZERO, metric, table, self.relaxation, fixed)

    def result(
        self, problem: Composite, state: PrimalDualState
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        return feasible(problem, state.predicted, state.p, state.schedule.penalty), state.p

    def settled(self, problem: Composite, state: PrimalDualState) -> Self:
        return replace(self, penalty=state.schedule.penalty, _ramp=None)
