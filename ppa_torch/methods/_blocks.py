"""ADMM that sweeps over the blocks of a separable problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from .. import _checks
from .._batch import added, along, constant
from ..operators import Identity
from ..problems import (
    Block,
    Problem,
    Recast,
    Separable,
    Subproblem,
    UnsuitableError,
    as_equality,
    is_easy,
)
from ._base import POSITIVE, RELAXATION, Method, Residual, Setting, Step
from ._separable import BlockState, SeparableMethod, images_of, require_easy

_GOLDEN = (1 + math.sqrt(5)) / 2

_Update = Callable[[Tensor, Tensor, Tensor], Tensor]
"""``(x, Ax, q) ↦ argmin θ(y) + ⟨q, Ay⟩ + weight/2·‖A(y − x)‖²``."""


@dataclass(frozen=True, eq=False)
class BlockADMM(SeparableMethod):
    """ADMM for two or more blocks.

    The direct sweep converges for two blocks, but may diverge for three (Chen, He, Ye and Yuan
    2016). Two repairs converge for any number: Gaussian back substitution (He, Tao and Yuan 2012),
    and updating all blocks but the first in parallel with proximal terms (He, Tao and Yuan 2015).

    Args:
        penalty: ``β > 0``. Self-chosen by default.
        relaxation: In ``(0, 2)``; for two blocks.
        dual_step: ``τ`` in ``(0, (1 + √5)/2)``; for the direct sweep.
        scheme: ``"direct"``, ``"back-substitution"`` or ``"parallel"``. By default one that
            converges.
        mu: In ``(0, 1)`` for back substitution; above the number of blocks less one for the
            parallel scheme. Self-chosen by default.
        linearise: Replace each hard subproblem by one proximal step (``"prox"``), or by one
            gradient step where the function is smooth (``"gradient"``).

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.lasso(torch.eye(2), torch.tensor([3.0, -2.0]), lam=1.0)
        >>> ppa.solve(problem, ppa.methods.BlockADMM(dual_step=1.6), tol=1e-6).x.round(decimals=2)
        tensor([ 2., -1.])
    """

    relaxation: Setting = 1.0
    dual_step: float = 1.0
    scheme: str | None = None
    mu: float | None = None
    linearise: str | None = None

    ranges = {"penalty": POSITIVE}

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.one_of("scheme", self.scheme, (None, "direct", "back-substitution", "parallel"))
        _checks.one_of("linearise", self.linearise, (None, "prox", "gradient"))
        _checks.setting("mu", self.mu)
        _checks.setting(
            "relaxation", self.relaxation, *(POSITIVE if self.unchecked else RELAXATION)
        )
        _checks.setting("dual_step", self.dual_step, 0, math.inf if self.unchecked else _GOLDEN)

    def _choose(self, problem: Problem) -> Method[Any, Any]:
        if self.scheme is not None:
            return self
        try:
            blocks = as_equality(problem).problem.blocks
        except UnsuitableError:
            return self
        easy = all(is_easy(block.theta, [block.A]) for block in blocks)
        linearise = self.linearise or (None if easy else "prox")
        if len(blocks) <= 2:
            return replace(self, scheme="direct", linearise=linearise)
        scheme = "parallel" if linearise else "back-substitution"
        return replace(self, scheme=scheme, linearise=linearise, relaxation=1.0)

    def _recast(self, problem: Problem) -> Recast:
        recast = super()._recast(problem)
        if self.linearise is None:
            require_easy(recast.problem.blocks, " unless it is linearised")
        elif self.scheme == "back-substitution":
            raise UnsuitableError(
                "back substitution corrects only each Ax, so it cannot be linearised"
            )
        return recast

    def caveat(self, problem: Separable) -> str | None:
        count, others = len(problem.blocks), self.scheme != "direct" or self.linearise == "gradient"
        relaxed = isinstance(self.relaxation, Tensor) or self.relaxation != 1
        if self.scheme == "direct" and count > 2:
            return "the direct sweep can diverge with three or more blocks"
        if (relaxed and (others or self.dual_step != 1)) or (self.dual_step != 1 and others):
            return "relaxation and dual_step are each proved alone, for the direct two-block sweep"
        return super().caveat(problem)

    def _mu(self, count: int) -> float:
        if self.scheme == "direct":
            return 1.0
        low, high = (count - 1.0, math.inf) if self.scheme == "parallel" else (0.0, 1.0)
        if self.mu is None:
            return low + 0.01 if self.scheme == "parallel" else 0.9
        if not self.unchecked:
            _checks.number("mu", self.mu, low, high)
        return self.mu

    def _update(self, block: Block, weight: Tensor) -> _Update:
        theta, A, like = block
        lipschitz = theta.lipschitz(like) if self.linearise == "gradient" else None
        if self.linearise is None or (A.gram_scale is not None and lipschitz is None):
            exact = Subproblem(theta, [A], like).solver([weight])
            return lambda x, image, q: exact(A.adjoint(q - along(weight, q) * image))
        bound = 1.01 * weight * A.norm(like) ** 2
        if lipschitz is not None:
            rate = along(1 / (bound + lipschitz), like)
            return lambda x, image, q: x - rate * (theta.gradient(x) + A.adjoint(q))
        prox = Subproblem(theta, [Identity()], like).solver([bound])
        return lambda x, image, q: prox(A.adjoint(q) - along(bound, x) * x)

    def init(self, problem: Separable) -> BlockState:
        state = super().init(problem)
        return state._replace(centres=tuple(images_of(problem, state.x)))

    def stepper(self, problem: Separable) -> Step[BlockState]:
        b, count = problem.b, len(problem.blocks)
        beta, alpha = along(self._beta, b), along(constant(self.relaxation, b), b)
        mu, parallel = self._mu(count), self.scheme == "parallel"
        weights = [self._beta * (mu if parallel and i else 1.0) for i in range(count)]
        updates = [self._update(*pair) for pair in zip(problem.blocks, weights, strict=True)]
        norms = [A.norm(like) for _, A, like in problem.blocks] if self.linearise else []

        def step(state: BlockState) -> tuple[BlockState, Residual]:
            old, x, images = state.centres, [], []
            violation = seen = added(old) - b
            for i, block in enumerate(problem.blocks):
                x.append(updates[i](state.x[i], old[i], state.p + beta * seen))
                images.append(block.A(x[i]))
                violation = violation + images[i] - old[i]
                if i == 0:
                    violation = alpha * violation
                if i == 0 or not parallel:
                    seen = violation
            p = state.p + self.dual_step * beta * violation
            moves, centres = [images[i] - old[i] for i in range(count)], list(images)
            if self.scheme == "back-substitution":
                for i in range(1, count):
                    centres[i] = old[i] + mu * (
                        moves[i] - moves[i + 1] if i + 1 < count else moves[i]
                    )

            def measure() -> Tensor:
                unseen = [along(n, x[i]) * (x[i] - state.x[i]) for i, n in enumerate(norms)]
                return self._residual([violation, *moves[1:], *unseen], images, p)

            return BlockState(tuple(x), tuple(centres), p), measure

        return step
