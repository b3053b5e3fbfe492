"""What a method is: frozen settings, and a pure map from state to state."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor

from .. import _checks
from .._batch import along, constant, tiny
from .._capture import on_tape
from .._modes import capturing, readable, unusual
from .._tree import Node
from ..problems import Problem
from ..problems._convert import Recast, proximal_composite

P = TypeVar("P", bound=Problem)
S = TypeVar("S")

Setting = float | Tensor
Penalty = float | Sequence[float] | Tensor | None
Residual = Callable[[], Tensor]
Step = Callable[[S], tuple[S, Residual]]
"""Returns the next state, and a function that measures the step only if it is called."""
Steps = Callable[[S, int], tuple[S, Residual]]
"""Takes so many steps, of which the last may be measured."""

POSITIVE = (0.0, math.inf)
RELAXATION = (0.0, 2.0)


@dataclass(frozen=True, eq=False)
class Method(Node, ABC, Generic[P, S]):
    """An iterative method. Its state is a named tuple of tensors with the batch axis first.

    A subclass defines `init`, `stepper` and `result`, and usually `configure`. The manual's page on
    extending the library writes one out in full.

    Args:
        unchecked: Run even where the convergence condition fails, and do not warn where there is
            no guarantee.

    Examples:
        >>> import ppa_torch as ppa
        >>> isinstance(ppa.PDHG(unchecked=True), ppa.methods.Method)
        True
    """

    unchecked: bool = field(default=False, kw_only=True, repr=False)

    ranges: ClassVar[dict[str, tuple[float, float]]] = {}
    """The open interval in which each setting converges. These are the learnable settings."""

    def __post_init__(self) -> None:
        for name, (low, high) in self.ranges.items():
            limits = POSITIVE if self.unchecked else (low, high)
            _checks.setting(name, getattr(self, name), *limits)

    def _choose(self, problem: Problem) -> "Method[Any, Any]":
        """The method that stands for this one on ``problem``."""
        return self

    def _recast(self, problem: Problem) -> Recast:
        """``problem`` in the form that the method works on; raises ``Misfit`` if there is none.

        By default that is a `Composite` with no smooth part.
        """
        return proximal_composite(problem)

    def configure(self, problem: P) -> Self:
        """A copy with every step chosen for ``problem``, and the convergence condition checked."""
        return self

    @abstractmethod
    def init(self, problem: P) -> S:
        """The state at the problem's starting point."""

    @abstractmethod
    def stepper(self, problem: P) -> Step[S]:
        """The step, with whatever all steps share computed once."""

    @abstractmethod
    def result(self, problem: P, state: S) -> tuple[Any, Any]:
        """The primal and the dual estimate that ``state`` holds."""

    def _primal(self, problem: P, state: S) -> Any:
        """The first half of `result`; worth overriding where the second half costs much."""
        return self.result(problem, state)[0]

    def caveat(self, problem: P) -> str | None:
        """Why convergence is not guaranteed, or ``None`` if it is."""
        return None if problem.convex else "the problem is not convex, so this is a heuristic"

    def settled(self, problem: P, state: S) -> "Method[Any, Any]":
        """A method with constant steps that has ``state``, once converged, as its fixed point."""
        return self

    def _at_rest(self, problem: P, state: S, stiff: bool) -> tuple["Method[Any, Any]", Any]:
        """The method and the state whose fixed point is differentiated. If ``stiff``, that point
        has been reached, and so the steps may change to suit a linear solve."""
        return self.settled(problem, state), state

    def _sweeping(self, problem: P, steps: int, tol: float) -> Self:
        """The method for a cold run of at most ``steps``, in which ``x`` itself must converge."""
        return self

    @property
    def _swept(self) -> int:
        """Up to so many steps, the residual can be trusted only at powers of two."""
        return 0

    def _combine(self, partial_sums: Tensor) -> Tensor:
        """Add up a sum over the state across the processes that share it."""
        return partial_sums

    @classmethod
    def _perturbed(cls, steps: Sequence[Self], raw: Tensor) -> list[Self]:
        """Each step's configured method, moved by its row of ``raw``, which has one entry per
        setting in `ranges`. Zero changes nothing, and every value keeps the convergence condition.
        """
        changes: list[dict[str, Any]] = [{} for _ in steps]
        for (name, limits), shifts in zip(steps[0].ranges.items(), raw.unbind(1), strict=False):
            values = torch.stack([constant(getattr(each, name), raw) for each in steps])
            rows = moved(values, along(shifts, values), *limits).unbind()
            for change, row in zip(changes, rows, strict=True):
                change[name] = row
        return [replace(each, **change) for each, change in zip(steps, changes, strict=True)]

    def _restrained(self, problem: Problem, raw: Tensor) -> Tensor:
        """``raw`` for a run that must reach its tolerance: unchanged up to ±1, and within ±1.5.

        A step that is a thousand times off still converges in theory, but not in practice. Where
        the problem is not convex, the penalty selects the fixed point, and so stays free.
        """
        kept = raw.clamp(-1, 1)
        kept = kept + torch.tanh(2 * (raw - kept)) / 2
        columns = [
            raw if not problem.convex and limits == POSITIVE and name != "primal_step" else kept
            for name, limits in self.ranges.items()
        ]
        return torch.stack([column[..., k] for k, column in enumerate(columns)], -1)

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

    def _announce(self, problem: P) -> None:
        caveat = self.caveat(problem)
        if caveat is not None and not self.unchecked and not torch.compiler.is_compiling():
            _checks.warn(
                f"{type(self).__name__} has no convergence guarantee here: {caveat} "
                "(unchecked=True silences this)",
                _checks.NoGuaranteeWarning,
            )


def repeated(step: Step[S]) -> Steps[S]:
    def steps(state: S, count: int) -> tuple[S, Residual]:
        for _ in range(count - 1):
            state = step(state)[0]
        return step(state)

    return steps


def moved(value: Tensor, raw: Tensor, low: float, high: float) -> Tensor:
    """Move ``value`` by ``raw``, which may be anything, and stay strictly in ``(low, high)``."""
    shift = 8 * torch.tanh(raw / 8)
    if high == math.inf:
        return low + (value - low) * shift.exp()
    position = torch.logit((value - low) / (high - low), eps=1e-3)
    return low + (high - low) * torch.sigmoid(position + shift).clamp(1e-4, 1 - 1e-4)


def per_term(value: Penalty, count: int, like: Tensor) -> Tensor:
    """A number, one number per term, or a tensor ``(N,)`` or ``(N, terms)``, as ``(N, terms)``."""
    if isinstance(value, Sequence):
        if len(value) != count:
            raise ValueError(f"got {len(value)} steps; expected one, or one per term ({count})")
        return torch.stack([constant(item, like) for item in value], 1).expand(like.shape[0], count)
    assert value is not None
    table = constant(value, like)
    return (table if table.ndim == 2 else table.unsqueeze(1)).expand(like.shape[0], count)


def relative(change: Tensor, size: Tensor) -> Tensor:
    """A scale-free residual from two squared norms; NaN if the size has overflowed."""
    return (change / (size + tiny(size) ** 1.9)).sqrt() + 0 * size
