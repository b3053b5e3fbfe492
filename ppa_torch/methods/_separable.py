"""What the methods for ``Σ θᵢ(xᵢ)`` subject to ``Σ Aᵢxᵢ = b`` share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._batch import added, relative, squared_norm
from ..problems import (
    Block,
    Problem,
    Recast,
    Separable,
    UnsuitableError,
    as_composite,
    as_equality,
    is_easy,
)
from ._base import Method, Penalty, per_term
from ._primal_dual import dual_steps


class BlockState(NamedTuple):
    x: tuple[Tensor, ...]
    """The last predicted blocks: the answer."""
    centres: tuple[Tensor, ...]
    """Where the next step starts, after the correction: each ``xᵢ``, or each ``Aᵢxᵢ``."""
    p: Tensor


@dataclass(frozen=True, eq=False)
class SeparableMethod(Method[Separable, BlockState]):
    """A method with one penalty ``β`` on the constraint."""

    penalty: Penalty = None

    def _recast(self, problem: Problem) -> Recast:
        return as_equality(problem)

    def configure(self, problem: Separable) -> Self:
        if self.penalty is not None:
            return replace(self, penalty=per_term(self.penalty, 1, problem.b)[:, 0])
        sigma = dual_steps(as_composite(problem).problem, None, steady_state=True)
        return replace(self, penalty=sigma[:, 0])

    @property
    def _beta(self) -> Tensor:
        assert isinstance(self.penalty, Tensor)
        return self.penalty

    def init(self, problem: Separable) -> BlockState:
        x = tuple(block.x0 for block in problem.blocks)
        return BlockState(x, x, torch.zeros_like(problem.b))

    def result(self, problem: Separable, state: BlockState) -> tuple[tuple[Tensor, ...], Tensor]:
        return state.x, state.p

    def _residual(self, moves: Sequence[Tensor], images: Sequence[Tensor], p: Tensor) -> Tensor:
        """``moves`` are the violation of the constraint and each change of an ``Aᵢxᵢ``."""
        change, size = (added(squared_norm(t) for t in group) for group in (moves, images))
        sums = self._combine(torch.stack([change, size + squared_norm(p) / self._beta**2]))
        return relative(sums[0], sums[1])


def require_easy(blocks: Sequence[Block], remedy: str) -> None:
    if not all(is_easy(block.theta, [block.A]) for block in blocks):
        raise UnsuitableError(
            "a block has a non-quadratic function and a general operator, so its subproblem has "
            f"no closed form{remedy}"
        )


def images_of(problem: Separable, x: Sequence[Tensor]) -> list[Tensor]:
    return [block.A(part) for block, part in zip(problem.blocks, x, strict=True)]
