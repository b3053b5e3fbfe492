"""ADMM for agents that each hold one function, in one process or across ``torch.distributed``."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..._batch import added, along, constant, relative, squared_norm
from ...functions import Function, LeastSquares
from ...operators import Identity, is_identity
from ...problems import (
    Composite,
    Problem,
    Recast,
    Separable,
    Subproblem,
    UnsuitableError,
    proximal_composite,
)
from .._base import POSITIVE, RELAXATION, Method, Penalty, Residual, Setting, Step, per_term
from .._separable import BlockState, SeparableMethod, images_of, require_easy
from .._warm_up import warm_up
from ._ranks import Ranks


@dataclass(frozen=True, eq=False)
class Networked:
    """The settings of a method that can span processes."""

    group: Any = field(default=None, kw_only=True)
    timeout: float = field(default=300.0, kw_only=True)

    @property
    def _ranks(self) -> Ranks | None:
        return None if self.group is None else Ranks(self.group, self.timeout)

    def _combine(self, partial_sums: Tensor) -> Tensor:
        ranks = self._ranks
        return partial_sums if ranks is None else ranks.sum(partial_sums)


def local_functions(problem: Composite) -> list[Function]:
    """Each term as one function with a proximal map."""
    functions = []
    for h, A in problem.terms:
        if is_identity(A):
            functions.append(h)
        elif isinstance(h, LeastSquares) and is_identity(h.operator):
            functions.append(LeastSquares(h.target, A))
        else:
            raise UnsuitableError(
                "each term must be a function of x itself, or a least-squares term"
            )
    return functions


@dataclass(frozen=True, eq=False)
class AgentMethod(Networked, Method[Composite, Any]):
    """A method in which every term is an agent with its own copy of ``x``."""

    penalty: Penalty = None
    relaxation: Setting = 1.6

    ranges = {"penalty": POSITIVE, "relaxation": RELAXATION}

    def _recast(self, problem: Problem) -> Recast:
        recast = proximal_composite(problem)
        local_functions(recast.problem)
        return recast

    def configure(self, problem: Composite) -> Self:
        def ratio(x: Tensor, p: tuple[Tensor, ...]) -> Tensor:
            sums = self._combine(
                torch.stack([added(squared_norm(q) for q in p), len(p) * squared_norm(x)])
            )
            return (sums[0] / sums[1]).sqrt()

        if self.penalty is not None:
            return replace(self, penalty=per_term(self.penalty, 1, problem.x0)[:, 0])
        first = per_term(1.0, 1, problem.x0)[:, 0]
        return replace(
            self, penalty=warm_up(problem, first, lambda rho: replace(self, penalty=rho), ratio)
        )

    @property
    def _rho(self) -> Tensor:
        assert isinstance(self.penalty, Tensor)
        return self.penalty

    def _residual(self, changes: list[Tensor], sizes: list[Tensor]) -> Tensor:
        groups = [added(squared_norm(t) for t in group) for group in (changes, sizes)]
        sums = self._combine(torch.stack(groups))
        return relative(sums[0], sums[1])


class ConsensusState(NamedTuple):
    z: Tensor
    p: tuple[Tensor, ...]


@dataclass(frozen=True, eq=False)
class ConsensusADMM(AgentMethod):
    """Global consensus ADMM (Boyd, Parikh, Chu, Peleato and Eckstein 2011, §7).

    Args:
        penalty: ``ρ > 0``. Self-chosen by default.
        relaxation: In ``(0, 2)``.
        group: A ``torch.distributed`` group. Each rank then passes a problem with the shared ``f``
            and only its own terms, and a step makes one ``all_reduce`` of ``x``.
        timeout: The seconds to wait for another rank before raising an error.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.lasso(torch.eye(2), torch.tensor([3.0, -2.0]), lam=1.0)
        >>> ppa.solve(problem, ppa.methods.ConsensusADMM(), tol=1e-6).x.round(decimals=2)
        tensor([ 2., -1.])
    """

    def init(self, problem: Composite) -> ConsensusState:
        return ConsensusState(problem.x0, (torch.zeros_like(problem.x0),) * len(problem.terms))

    def stepper(self, problem: Composite) -> Step[ConsensusState]:
        like = problem.x0
        rho, alpha = along(self._rho, like), along(constant(self.relaxation, like), like)
        agents = [
            Subproblem(h, [Identity()], like).solver([self._rho]) for h in local_functions(problem)
        ]
        count = self._combine(constant(len(agents), like))
        gather = Subproblem(problem.f, [Identity()], like).solver([count * self._rho])

        def step(state: ConsensusState) -> tuple[ConsensusState, Residual]:
            x = [agent(p - rho * state.z) for agent, p in zip(agents, state.p, strict=True)]
            sent = [
                p + rho * (state.z + alpha * (a - state.z)) for a, p in zip(x, state.p, strict=True)
            ]
            z = gather(-self._combine(added(sent)))
            p = tuple(message - rho * z for message in sent)

            def measure() -> Tensor:
                changes = [a - z for a in x] + [z - state.z] * len(x)
                return self._residual(changes, x + [q / rho for q in p])

            return ConsensusState(z, p), measure

        return step

    def result(
        self, problem: Composite, state: ConsensusState
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        return state.z, tuple(-p for p in state.p)


@dataclass(frozen=True, eq=False)
class ExchangeADMM(Networked, SeparableMethod):
    """Exchange ADMM (Boyd, Parikh, Chu, Peleato and Eckstein 2011, §7.3): blocks move in parallel.

    Args:
        penalty: ``ρ > 0``. Self-chosen by default.
        group: A ``torch.distributed`` group. Each rank then passes only its own blocks and its
            share of ``b``; the shares add up to the right-hand side.
        timeout: The seconds to wait for another rank before raising an error.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.lasso(torch.eye(2), torch.tensor([3.0, -2.0]), lam=1.0)
        >>> ppa.solve(problem, ppa.methods.ExchangeADMM(), tol=1e-6).x.round(decimals=2)
        tensor([ 2., -1.])
    """

    ranges = {"penalty": POSITIVE}

    def _recast(self, problem: Problem) -> Recast:
        recast = super()._recast(problem)
        require_easy(recast.problem.blocks, "")
        return recast

    def configure(self, problem: Separable) -> Self:
        if self.penalty is not None or self.group is None:
            return super().configure(problem)

        def ratio(x: tuple[Tensor, ...], p: Tensor) -> Tensor:
            images = added(squared_norm(image) for image in images_of(problem, x))
            sums = self._combine(torch.stack([len(x) * squared_norm(p), images]))
            return (sums[0] / sums[1]).sqrt()

        first = per_term(1.0, 1, problem.b)[:, 0]
        return replace(
            self, penalty=warm_up(problem, first, lambda rho: replace(self, penalty=rho), ratio)
        )

    def init(self, problem: Separable) -> BlockState:
        state = super().init(problem)
        return state._replace(centres=tuple(images_of(problem, state.x)))

    def stepper(self, problem: Separable) -> Step[BlockState]:
        b, rho = problem.b, along(self._beta, problem.b)
        agents = [
            Subproblem(theta, [A], like).solver([self._beta]) for theta, A, like in problem.blocks
        ]
        count = self._combine(constant(len(agents), b))

        def step(state: BlockState) -> tuple[BlockState, Residual]:
            triples = zip(agents, problem.blocks, state.centres, strict=True)
            x = [agent(block.A.adjoint(state.p - rho * centre)) for agent, block, centre in triples]
            images = images_of(problem, x)
            # Averaging the old price as well keeps the ranks' copies of it one variable.
            p = self._combine(len(x) * state.p + rho * (added(images) - b)) / count
            excess = (p - state.p) / rho
            centres = tuple(image - excess for image in images)
            moves = [new - old for new, old in zip(centres, state.centres, strict=True)]
            return BlockState(tuple(x), centres, p), lambda: self._residual(
                [excess, *moves], images, p
            )

        return step
