"""ADMM for non-negative factorisation with missing entries."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._batch import added, along, constant, relative, snap, squared_norm, tiny
from ..problems import Bilinear, Problem, Recast, UnsuitableError
from ._base import POSITIVE, Method, Residual, Setting, Step


class Factors(NamedTuple):
    """The right factor; non-negative copies of both; their multipliers; the completed matrix."""

    Y: Tensor
    U: Tensor
    V: Tensor
    P: Tensor
    Q: Tensor
    Z: Tensor


@dataclass(frozen=True, eq=False)
class FactorisationADMM(Method[Bilinear, Factors]):
    """The heuristic of Xu, Yin, Wen and Zhang (2012). It has no convergence guarantee.

    Args:
        penalty: ``α = β > 0``. Self-chosen by default.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> M = torch.outer(torch.arange(1.0, 5.0), torch.arange(1.0, 4.0))
        >>> method = ppa.methods.FactorisationADMM(unchecked=True)
        >>> U, V = ppa.solve(ppa.models.nonnegative_factorisation(M, rank=1), method).x
        >>> torch.allclose(U @ V, M, rtol=0.01)
        True
    """

    penalty: Setting | None = None

    ranges = {"penalty": POSITIVE}

    def _recast(self, problem: Problem) -> Recast:
        if not isinstance(problem, Bilinear):
            raise UnsuitableError("it needs a product of two non-negative factors")
        return Recast(problem)

    def configure(self, problem: Bilinear) -> Self:
        size = squared_norm(problem.target).sqrt().clamp_min(tiny(problem.target))
        return self if self.penalty is not None else replace(self, penalty=snap(size / 50))

    def init(self, problem: Bilinear) -> Factors:
        U, V = problem.start
        Z = torch.where(problem.seen, problem.target, U @ V)
        return Factors(V, U, V, torch.zeros_like(U), torch.zeros_like(V), Z)

    def stepper(self, problem: Bilinear) -> Step[Factors]:
        assert self.penalty is not None
        like = problem.target
        rho = along(constant(self.penalty, like), like)
        ridge = rho * torch.eye(problem.start[0].shape[-1], dtype=like.dtype, device=like.device)

        def step(state: Factors) -> tuple[Factors, Residual]:
            Y, U, V, P, Q, Z = state
            X = torch.linalg.solve(Y @ Y.mT + ridge, Z @ Y.mT + rho * U - P, left=False)
            Y = torch.linalg.solve(X.mT @ X + ridge, X.mT @ Z + rho * V - Q)
            Z = torch.where(problem.seen, problem.target, X @ Y)
            U, V = (X + P / rho).clamp_min(0), (Y + Q / rho).clamp_min(0)

            def measure() -> Tensor:
                moves = X - U, Y - V, U - state.U, V - state.V
                return relative(added(map(squared_norm, moves)), squared_norm(U) + squared_norm(V))

            return Factors(Y, U, V, P + rho * (X - U), Q + rho * (Y - V), Z), measure

        return step

    def result(
        self, problem: Bilinear, state: Factors
    ) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
        return (state.U, state.V), (state.P, state.Q)
