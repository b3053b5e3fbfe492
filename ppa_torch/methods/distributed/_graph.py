"""Decentralised ADMM: agents on a graph, each of which talks only to its neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._batch import added, along, constant
from ...operators import Identity
from ...problems import Composite, Subproblem
from .._base import Residual, Step
from ._consensus import AgentMethod, local_functions


class Agent(NamedTuple):
    x: Tensor
    """The agent's copy, from its own function."""
    shared: Tensor
    """Its second copy, from its share of ``f``. This one is reported."""
    targets: tuple[Tensor, ...]
    """The point towards which each link draws ``x``: one per neighbour, and then the second copy.
    """
    shared_target: Tensor


class GraphState(NamedTuple):
    agents: tuple[Agent, ...]


def _spanning_tree(neighbours: list[list[int]]) -> dict[int, int]:
    """The parent of each agent but the first."""
    parents: dict[int, int] = {}
    queue = [0]
    for agent in queue:
        found = [other for other in neighbours[agent] if other and other not in parents]
        parents.update(dict.fromkeys(found, agent))
        queue.extend(found)
    if len(queue) < len(neighbours):
        apart = sorted(set(range(len(neighbours))) - set(queue))
        raise ValueError(
            f"edges leave agents {apart} cut off from agent 0; expected a connected graph"
        )
    return parents


@dataclass(frozen=True, eq=False)
class DecentralisedADMM(AgentMethod):
    """Consensus with no centre (Shi, Ling, Yuan, Wu and Yin 2014). The graph must be connected.

    Args:
        penalty: ``ρ > 0``. Self-chosen by default.
        relaxation: In ``(0, 2)``.
        edges: Pairs of agents; a ring by default. Agent ``i`` is term ``i``, or rank ``i``.
        group: A ``torch.distributed`` group. Each rank then passes a problem with the shared ``f``
            and its one term. Even the stopping test travels only along the edges.
        timeout: The seconds to wait for a neighbour before raising an error.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.lasso(torch.eye(2), torch.tensor([3.0, -2.0]), lam=1.0)
        >>> ppa.solve(problem, ppa.methods.DecentralisedADMM(), tol=1e-6).x.round(decimals=2)
        tensor([ 2., -1.])
    """

    edges: Sequence[tuple[int, int]] | None = None

    def _neighbours(self, count: int) -> list[list[int]]:
        ring = [(i, (i + 1) % count) for i in range(count)]
        edges = ring if self.edges is None else self.edges
        if not all(0 <= end < count for edge in edges for end in edge):
            raise ValueError(
                f"edges is {self.edges!r}; expected pairs of agents from 0 to {count - 1}"
            )
        links = {(i, j) for a, b in edges for i, j in ((a, b), (b, a)) if i != j}
        return [sorted(j for i, j in links if i == agent) for agent in range(count)]

    def _links(self, problem: Composite) -> tuple[int, list[list[int]]]:
        """The number of agents, and the neighbours of each agent in this process."""
        ranks = self._ranks
        graph = self._neighbours(len(problem.terms) if ranks is None else ranks.size)
        _spanning_tree(graph)
        if ranks is not None and len(problem.terms) != 1:
            raise ValueError(f"the problem has {len(problem.terms)} terms; expected one per rank")
        return len(graph), graph if ranks is None else [graph[ranks.rank]]

    def _combine(self, partial_sums: Tensor) -> Tensor:
        ranks = self._ranks
        if ranks is None:
            return partial_sums
        return ranks.sum_along(partial_sums, _spanning_tree(self._neighbours(ranks.size)))

    def init(self, problem: Composite) -> GraphState:
        x = problem.x0
        return GraphState(
            tuple(Agent(x, x, (x,) * (len(peers) + 1), x) for peers in self._links(problem)[1])
        )

    def stepper(self, problem: Composite) -> Step[GraphState]:
        like, ranks, (count, links) = problem.x0, self._ranks, self._links(problem)
        rho, half = along(self._rho, like), along(constant(self.relaxation, like), like) / 2
        solvers = [
            Subproblem(h, [Identity()], like).solver([(len(peers) + 1) * self._rho])
            for h, peers in zip(local_functions(problem), links, strict=True)
        ]
        share = Subproblem(problem.f, [Identity()], like).solver([count * self._rho])

        def deliver(sent: list[list[Tensor]]) -> list[list[Tensor]]:
            if ranks is not None:
                return [list(ranks.swap(torch.stack(sent[0][:-1]), links[0])) if links[0] else []]
            return [[sent[j][links[j].index(i)] for j in peers] for i, peers in enumerate(links)]

        def step(state: GraphState) -> tuple[GraphState, Residual]:
            x = [
                solve(-rho * added(a.targets))
                for solve, a in zip(solvers, state.agents, strict=True)
            ]
            sent = [[2 * x[i] - target for target in a.targets] for i, a in enumerate(state.agents)]
            agents, changes, sizes = [], [], []
            for i, (old, received) in enumerate(zip(state.agents, deliver(sent), strict=True)):
                shared = share(-count * rho * old.shared_target)
                targets = [*old.targets, old.shared_target]
                heard = [*received, 2 * shared - old.shared_target, sent[i][-1]]
                moves = [message - target for message, target in zip(heard, targets, strict=True)]
                targets = [
                    target + half * move for target, move in zip(targets, moves, strict=True)
                ]
                agents.append(Agent(x[i], shared, tuple(targets[:-1]), targets[-1]))
                changes += moves
                sizes += targets
            return GraphState(tuple(agents)), lambda: self._residual(changes, sizes)

        return step

    def result(self, problem: Composite, state: GraphState) -> tuple[Tensor, tuple[Tensor, ...]]:
        rho = along(self._rho, problem.x0)
        p = tuple(rho * added(target - a.x for target in a.targets) for a in state.agents)
        return state.agents[0].shared, p
