"""Anderson acceleration of any method's fixed-point iteration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .. import _checks
from .._batch import along, tiny
from .._tree import mapped
from ._base import Residual, Step
from ._coordinates import packed, scales_of, unpacked
from ._fusion import Fusion
from ._wrapper import Wrapper


class AndersonState(NamedTuple):
    trial: Any
    """The inner state from which the next step starts."""
    latest: Any
    """The output of the last step that was accepted. It holds the answer."""
    move: Tensor
    """That step's move, as a vector in units of ``scales``."""
    outputs: Tensor
    """``(N, memory, size)``: differences between successive outputs, or zeros."""
    moves: Tensor
    """The same for the moves."""
    scales: Tensor
    known: Tensor
    """``(N,)``: the steps accepted since the history was last cleared."""


@dataclass(frozen=True, eq=False)
class Anderson(Wrapper[AndersonState]):
    """Starts each step of another method from the best mixture of its last outputs.

    This is Anderson's method (Walker and Ni 2011), with a safeguard: a mixture whose step is longer
    than the one before is dropped, and the method goes on from its last plain output. It pays
    where a step is costly, as with a network in a deep equilibrium model.

    Args:
        method: A method object, or its name.
        memory: The number of earlier steps that are mixed.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> layer = ppa.Lasso(torch.eye(3), 1.0, method=ppa.methods.Anderson("admm"), tol=1e-6)
        >>> layer(torch.tensor([3.0, 0.5, -2.0]))
        tensor([ 2.0000,  0.0000, -1.0000])
    """

    method: Any = "admm"
    memory: int = 5

    def __post_init__(self) -> None:
        from ._registry import as_method

        _checks.integer("memory", self.memory)
        object.__setattr__(self, "method", as_method(self.method))

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:  # type: ignore[override]
        return self.method.ranges

    @classmethod
    def _perturbed(cls, steps: Sequence[Self], raw: Tensor) -> list[Self]:
        inner = steps[0].method._perturbed([each.method for each in steps], raw)
        return [replace(each, method=own) for each, own in zip(steps, inner, strict=True)]

    def _fusion(self, problem: Any) -> Fusion | str:
        inner = self.method._fusion(problem)
        if isinstance(inner, str) or inner.around is not None:
            return inner if isinstance(inner, str) else super()._fusion(problem)
        return inner._replace(around=self._around)

    def init(self, problem: Any) -> AndersonState:
        inner = self.method.init(problem)
        scales = scales_of(inner)
        move = torch.zeros_like(packed(inner, scales))
        history = move.unsqueeze(1).repeat(1, self.memory, 1)
        return AndersonState(
            inner, inner, move, history, history, scales, torch.zeros_like(move[:, 0])
        )

    def stepper(self, problem: Any) -> Step[AndersonState]:
        return self._around(self.method.stepper(problem))

    def _around(self, inner_step: Step[Any]) -> Step[AndersonState]:
        def step(state: AndersonState) -> tuple[AndersonState, Residual]:
            new, measure = inner_step(state.trial)
            fresh = state.known == 0
            # New penalties change the map, so the history no longer applies.
            if hasattr(new, "schedule"):
                fresh = fresh | (new.schedule.penalty != state.trial.schedule.penalty).any(1)
            scales = _chosen(fresh, self._combine(scales_of(new)), state.scales)
            output = packed(new, scales)
            move = output - packed(state.trial, scales)
            lengths = self._combine(torch.stack([t.square().sum(1) for t in (move, state.move)]))
            dropped = ~fresh & (state.known > 1) & ~(lengths[0] <= lengths[1])

            cleared = (fresh | dropped).view(-1, 1, 1)
            outputs = _pushed(output - packed(state.latest, scales), state.outputs, cleared)
            moves = _pushed(move - state.move, state.moves, cleared)
            latest = _chosen(dropped, state.latest, new)
            mixture = packed(latest, scales) - (self._weights(moves, move).mT @ outputs).squeeze(1)
            known = torch.where(dropped, 0.0, torch.where(fresh, 1.0, state.known + 1))
            trial = unpacked(mixture, scales, latest)
            following = AndersonState(trial, latest, move, outputs, moves, scales, known)
            return following, lambda: measure().masked_fill(dropped, 1.0)

        return step

    def _weights(self, moves: Tensor, move: Tensor) -> Tensor:
        """``argmin ‖move − weights·moves‖``, with a small ridge."""
        columns = torch.cat([moves, move.nan_to_num(0.0, 0.0, 0.0).unsqueeze(1)], 1)
        gram, overlap = self._combine(moves @ columns.mT).split([self.memory, 1], 2)
        diagonal = gram.diagonal(dim1=1, dim2=2)
        ridge = torch.finfo(move.dtype).eps ** 0.7 * diagonal + tiny(move) + (diagonal == 0)
        return torch.linalg.solve_ex(gram + ridge.diag_embed(), overlap).result

    def result(self, problem: Any, state: AndersonState) -> tuple[Any, Any]:
        return self.method.result(problem, state.latest)


def _chosen(flags: Tensor, then: Any, otherwise: Any) -> Any:
    return mapped(lambda a, b: torch.where(along(flags, a), a, b), then, otherwise)


def _pushed(newest: Tensor, history: Tensor, cleared: Tensor) -> Tensor:
    return torch.cat([newest.unsqueeze(1), history[:, :-1]], 1).masked_fill(cleared, 0.0)
