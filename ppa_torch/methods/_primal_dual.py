"""PDHG and the customised proximal point algorithm: two presets of one primal-dual step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .. import _checks
from .._batch import added, along, constant, squared_norm
from .._capture import on_tape
from .._modes import capturing, readable, unusual
from ..operators import Identity
from ..problems import (
    Composite,
    Functions,
    Operators,
    Stack,
    Subproblem,
    columns,
    signal_of,
    squared_norms,
)
from ..tuning import Ramp, Schedule, first_schedule, hints_for, ramp_of, residual_of, steady
from ._base import POSITIVE, RELAXATION, Method, Penalty, Residual, Setting, Step, per_term
from ._fusion import Fusion
from ._learning import moved
from ._warm_up import warm_up

_IDENTITY = Identity()
_START, _PACE = 0.7, 0.3
"""Factors on ADMM's first penalty and its growth. These methods take more steps, so they start
lower and grow more slowly.
"""


class PrimalDualState(NamedTuple):
    x: Tensor
    p: tuple[Tensor, ...]
    predicted: Tensor
    """The last output of ``f``'s proximal map. It is the answer, since it meets ``f``'s limits."""
    schedule: Schedule


class Prediction(NamedTuple):
    x: Tensor
    p: Stack
    images: Stack
    """The ``Aᵢx`` that the dual step used."""


def dual_steps(problem: Composite, norms: Tensor | None, steady_state: bool = False) -> Tensor:
    """``(N, terms)`` steps that balance the primal and the dual distance to the solution."""
    advice = hints_for(problem)
    if advice.penalties is not None:
        return (
            steady(advice) if steady_state or advice.growth is None else _START * advice.penalties
        )
    bounds = squared_norms(problem) if norms is None else norms
    centres = problem.convex and not advice.fixed_steps

    def ratio(x: Tensor, p: tuple[Tensor, ...]) -> Tensor:
        dual = added(bounds[:, i] * squared_norm(q) for i, q in enumerate(p))
        primal = signal_of(Identity(), x) ** 2 if centres else squared_norm(x)
        return (dual / primal).sqrt().unsqueeze(1) / bounds

    def trial(sigma: Tensor) -> PDHG:
        return PDHG(dual_step=sigma, _norms=bounds)

    return warm_up(problem, bounds.rsqrt(), trial, ratio)


@dataclass(frozen=True, eq=False)
class PrimalDual(Method[Composite, PrimalDualState]):
    """A proximal step on the dual and one on the primal, with steps ``σᵢ`` and ``τ``."""

    primal_step: Setting | None = None
    dual_step: Penalty = None
    order: str = field(default="dual-primal", kw_only=True)
    _norms: Tensor | None = field(default=None, repr=False, kw_only=True)
    _ramp: Ramp | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.one_of("order", self.order, ("dual-primal", "primal-dual"))

    @property
    def _theta(self) -> float:
        """The extrapolation between the two half-steps."""
        return 1.0

    @property
    def _gamma(self) -> Setting:
        """The relaxation of the correction."""
        return 1.0

    @property
    def _products(self) -> tuple[float, float]:
        """The self-chosen value of ``τ Σσᵢ‖Aᵢ‖²``, and the limit that it must stay under."""
        return 0.99, 1.0

    def configure(self, problem: Composite) -> Self:
        norms = squared_norms(problem) if self._norms is None else self._norms
        (product, limit), like, ramp = self._products, problem.x0, None
        if self.dual_step is None:
            sigma = dual_steps(problem, norms)
            ramp = ramp_of(hints_for(problem)) if self.primal_step is None else None
        else:
            sigma = per_term(self.dual_step, len(problem.terms), like)
        load = (sigma * norms).sum(1)
        tau = product / load if self.primal_step is None else constant(self.primal_step, like)
        if self.dual_step is None and self.primal_step is not None:
            sigma = sigma * (product / (tau * load)).unsqueeze(1)
        elif self.primal_step is not None:
            self._require(~(tau * load >= limit), f"primal_step · dual_step · ‖A‖² < {limit:g}")
        tau = tau.expand(like.shape[0])
        return replace(self, primal_step=tau, dual_step=sigma, _norms=norms, _ramp=ramp)

    def _require(self, holds: Tensor, condition: str) -> None:
        """Check a convergence condition that depends on the problem."""
        if self.unchecked:
            return
        message = (
            f"{type(self).__name__} converges only if {condition}; leave a step out to have it "
            "chosen, or pass unchecked=True"
        )
        if readable(holds) and (on_tape() or not capturing(holds)):
            if unusual(~holds):
                raise ValueError(message)
        elif holds.is_cpu:  # On a GPU, a failed assertion would destroy the context.
            torch._assert_async(holds.all(), message)

    @classmethod
    def _perturbed(cls, steps: Sequence[Self], raw: Tensor) -> list[Self]:
        """The first two entries move the product of the steps and the dual step."""
        free = super()._perturbed(steps, raw)
        tau, sigma, norms = map(torch.stack, zip(*(m._configured() for m in steps), strict=True))
        product = moved(tau * (sigma * norms).sum(2), raw[:, :1], 0.0, steps[0]._products[1])
        taus = product / (torch.stack([m._configured()[1] for m in free]) * norms).sum(2)
        return [replace(m, primal_step=own) for m, own in zip(free, taus.unbind(), strict=True)]

    def _configured(self) -> tuple[Tensor, Tensor, Tensor]:
        assert isinstance(self.primal_step, Tensor)
        assert isinstance(self.dual_step, Tensor)
        assert self._norms is not None
        return self.primal_step, self.dual_step, self._norms

    def _steps(self, age: Tensor) -> tuple[Tensor, Tensor]:
        """``τ`` and ``σ`` at ``age``; their product does not change."""
        tau, first, norms = self._configured()
        if self._ramp is None:
            return tau, first
        sigma = self._ramp.grown(first, _PACE * age)
        return tau * (first * norms).sum(-1) / (sigma * norms).sum(-1), sigma

    def init(self, problem: Composite) -> PrimalDualState:
        p = problem.zero_duals()
        return PrimalDualState(problem.x0, p, problem.x0, first_schedule(self._configured()[1]))

    def _predictor(self, problem: Composite, varying: bool) -> Callable[..., Prediction]:
        """``(x, p, τ, σ) ↦ (x̃, p̃)``: two proximal steps, the second at an extrapolated point."""
        h, A, theta = Functions(problem.terms), Operators(problem.terms), self._theta
        fixed = None if varying else 1 / self._configured()[0].unsqueeze(1)
        minimise = Subproblem(problem.f, [Identity()], problem.x0).minimiser(fixed)

        def descend(x: Tensor, p: Stack, tau: Tensor) -> Tensor:
            """``argmin f(u) + ⟨p, Au⟩ + ‖u − x‖² / (2τ)``."""
            return minimise(A.adjoint(p) - x / along(tau, x), 1 / tau.unsqueeze(1))

        def dual_primal(x: Tensor, p: Stack, tau: Tensor, sigma: Stack) -> Prediction:
            Ax = A(x)
            p_tilde = h.prox_conjugate(p + sigma * Ax, sigma)
            x_tilde = descend(x, p_tilde + (p_tilde - p) * theta, tau)
            return Prediction(x_tilde, p_tilde, Ax)

        def primal_dual(x: Tensor, p: Stack, tau: Tensor, sigma: Stack) -> Prediction:
            x_tilde = descend(x, p, tau)
            Ax = A(x_tilde + (x_tilde - x) * theta)
            p_tilde = h.prox_conjugate(p + sigma * Ax, sigma)
            return Prediction(x_tilde, p_tilde, Ax)

        return dual_primal if self.order == "dual-primal" else primal_dual

    def stepper(self, problem: Composite) -> Step[PrimalDualState]:
        predict, residual = self._predictor(problem, self._ramp is not None), residual_of(problem)
        gamma = constant(self._gamma, problem.x0)

        def step(state: PrimalDualState) -> tuple[PrimalDualState, Residual]:
            tau, sigma = self._steps(state.schedule.age)
            x, p, schedule = state.x, Stack(state.p), Schedule(sigma, state.schedule.age + 1)

            x_tilde, p_tilde, Ax = predict(x, p, tau, columns(sigma))
            dx, dp = x - x_tilde, p - p_tilde
            x, p = x - along(gamma, x) * dx, p - dp.times(gamma)  # The correction.

            new = PrimalDualState(x, p.parts, x_tilde, schedule)
            return new, lambda: residual(dp, p_tilde, Ax, schedule, squared_norm(dx) / tau, x_tilde)

        return step

    def _fusion(self, problem: Composite) -> Fusion | str:
        if self.order != "dual-primal":
            return 'Only order="dual-primal" has a fused form.'
        gamma, zero = constant(self._gamma, problem.x0).unsqueeze(1), constant(0.0, problem.x0)

        def table(schedule: Schedule, ages: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
            tau, sigma = self._steps(ages)
            shift = 1 / tau.unsqueeze(-1)
            return sigma, [zero, sigma, gamma, zero, 1 + self._theta - gamma, -shift], shift

        fixed = self._ramp is None
        return Fusion("primal-dual", problem.f, [_IDENTITY], table, self._gamma, fixed)

    def result(
        self, problem: Composite, state: PrimalDualState
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        return state.predicted, state.p

    def settled(self, problem: Composite, state: PrimalDualState) -> Method[Composite, Any]:
        tau, sigma = self._steps(state.schedule.age - 1)
        return replace(self, primal_step=tau, dual_step=sigma, _ramp=None)


@dataclass(frozen=True, eq=False)
class PDHG(PrimalDual):
    """The primal-dual hybrid gradient method (Chambolle and Pock 2011).

    It converges if ``τ Σσᵢ‖Aᵢ‖² < 1``.

    Args:
        primal_step: ``τ``. Self-chosen by default.
        dual_step: ``σ``: one number, or one per term. Self-chosen by default.
        extrapolation: 1, or 0 for the original method (Zhu and Chan 2008), which has no guarantee.
        order: ``"dual-primal"`` or ``"primal-dual"``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.lasso(torch.eye(2), torch.tensor([3.0, -2.0]), lam=1.0)
        >>> ppa.solve(problem, ppa.PDHG(order="primal-dual"), tol=1e-6).x.round(decimals=2)
        tensor([ 2., -1.])
    """

    extrapolation: float = 1.0

    ranges = {"primal_step": POSITIVE, "dual_step": POSITIVE}

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.number("extrapolation", self.extrapolation, closed=True)

    @property
    def _theta(self) -> float:
        return self.extrapolation

    def caveat(self, problem: Composite) -> str | None:
        if self.extrapolation != 1:
            return "unless extrapolation is 1 it can cycle, even on a linear program"
        return super().caveat(problem)


@dataclass(frozen=True, eq=False)
class CPPA(PrimalDual):
    """The customised proximal point algorithm (He and Yuan 2012), relaxed by ``γ``.

    In the papers' terms ``r = 1/τ`` and ``s = 1/σ``; it converges if ``rs > ‖A‖²``.

    Args:
        primal_step: ``τ``. Self-chosen by default.
        dual_step: ``σ``: one number, or one per term. Self-chosen by default.
        relaxation: ``γ`` in ``(0, 2)``. At 1 this is `PDHG`.
        order: ``"dual-primal"`` or ``"primal-dual"``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.lasso(torch.eye(2), torch.tensor([3.0, -2.0]), lam=1.0)
        >>> ppa.solve(problem, ppa.CPPA(relaxation=1.5), tol=1e-6).x.round(decimals=2)
        tensor([ 2., -1.])
    """

    relaxation: Setting = 1.8

    ranges = {"primal_step": POSITIVE, "dual_step": POSITIVE, "relaxation": RELAXATION}

    @property
    def _gamma(self) -> Setting:
        return self.relaxation
