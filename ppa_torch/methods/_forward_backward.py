"""Methods that take a step on the data and then the prior's prox, with no multiplier."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from torch import Tensor

from .. import _checks
from .._batch import along, constant, relative, squared_norm
from ..functions import Function
from ..operators import is_identity
from ..problems import Composite, Problem, Recast, UnsuitableError, proximal_composite
from ..tuning import Schedule, first_schedule, hints_for
from ._base import POSITIVE, Method, Residual, Setting, Step


class ForwardBackwardState(NamedTuple):
    x: Tensor
    v: Tensor
    """The point whose prox is ``x``."""
    ahead: Tensor
    """Where the next step starts."""
    schedule: Schedule


@dataclass(frozen=True, eq=False)
class ProximalGradient(Method[Composite, ForwardBackwardState]):
    """A gradient step on a smooth ``f``, and then the prox of ``h``: ISTA, or with momentum FISTA
    (Beck and Teboulle 2009). It solves no linear system.

    Args:
        penalty: One over the step size. By default it is the Lipschitz constant ``L`` of ``f``'s
            gradient. The plain method converges above ``L / 2``, and FISTA from ``L`` on.
        accelerated: Add Nesterov's momentum.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.lasso(torch.eye(2), torch.tensor([3.0, -2.0]), lam=1.0)
        >>> ppa.solve(problem, ppa.methods.ProximalGradient()).x.round(decimals=2)
        tensor([ 2., -1.])
    """

    penalty: Setting | None = None
    accelerated: bool = False

    ranges = {"penalty": POSITIVE}

    def _recast(self, problem: Problem) -> Recast:
        recast = proximal_composite(problem)
        f, terms = recast.problem.f, recast.problem.terms
        if len(terms) > 1 or not is_identity(terms[0].A):
            raise UnsuitableError("it needs f(x) + h(x), one term with no operator")
        if type(self) is not HalfQuadratic and type(f).gradient is Function.gradient:
            raise UnsuitableError("it needs the gradient of f")
        return recast

    def configure(self, problem: Composite) -> Self:
        """Beside a denoiser the penalty selects the fixed point, so the advised one is taken."""
        penalty, advised = self.penalty, hints_for(problem).penalties
        if penalty is None and advised is not None and not problem.convex:
            penalty = advised[:, 0]
        if penalty is None and (penalty := problem.f.lipschitz(problem.x0)) is None:
            raise ValueError("penalty is None; expected one, since f states no Lipschitz constant")
        return replace(self, penalty=constant(penalty, problem.x0))

    def init(self, problem: Composite) -> ForwardBackwardState:
        assert isinstance(self.penalty, Tensor)
        x, penalty = problem.x0, self.penalty.expand(problem.x0.shape[0]).unsqueeze(1)
        return ForwardBackwardState(x, x, x, first_schedule(penalty))

    def _on_data(self, f: Function, x: Tensor, size: Tensor) -> Tensor:
        return x.addcmul(size, f.gradient(x), value=-1)

    def stepper(self, problem: Composite) -> Step[ForwardBackwardState]:
        assert isinstance(self.penalty, Tensor)
        f, h, size = problem.f, problem.terms[0].h, along(1 / self.penalty, problem.x0)
        penalty = self.penalty.expand(problem.x0.shape[0]).unsqueeze(1)

        def step(state: ForwardBackwardState) -> tuple[ForwardBackwardState, Residual]:
            start, age = state.ahead, state.schedule.age
            v = self._on_data(f, start, size)
            x = h.prox(v, size)
            ahead = x + along(age / (age + 3), x) * (x - state.x) if self.accelerated else x

            def measure() -> Tensor:
                """The two half-steps cancel at a solution."""
                scale = squared_norm(v - start) + 1e-3 * squared_norm(x)
                return relative(squared_norm(x - start), scale)

            return ForwardBackwardState(x, v, ahead, Schedule(penalty, age + 1)), measure

        return step

    def result(
        self, problem: Composite, state: ForwardBackwardState
    ) -> tuple[Tensor, tuple[Tensor]]:
        return state.x, (along(state.schedule.penalty, state.x) * (state.v - state.x),)

    def settled(self, problem: Composite, state: ForwardBackwardState) -> Self:
        return replace(self, accelerated=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.one_of("accelerated", self.accelerated, (False, True))


@dataclass(frozen=True, eq=False)
class HalfQuadratic(ProximalGradient):
    """Half-quadratic splitting: the prox of ``f`` in place of its gradient step. Its fixed point
    solves the problem only as the penalty grows, so it serves denoisers alone."""

    def _on_data(self, f: Function, x: Tensor, size: Tensor) -> Tensor:
        return f.prox(x, size)
