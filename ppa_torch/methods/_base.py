"""What a method is: frozen settings, and a pure map from state to state."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor

from .. import _checks
from .._batch import along, constant
from .._tree import Node
from ..problems import Problem, Recast, proximal_composite
from ._fusion import Fusion
from ._learning import moved, stacked_settings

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

    def __init_subclass__(cls, **options: Any) -> None:
        """A class with a step of its own cannot take its parent's kernels."""
        super().__init_subclass__(**options)
        if {"init", "stepper"} & vars(cls).keys() and "_fusion" not in vars(cls):
            cls._fusion = Method._fusion  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        for name, (low, high) in self.ranges.items():
            limits = POSITIVE if self.unchecked else (low, high)
            _checks.setting(name, getattr(self, name), *limits)

    def _choose(self, problem: Problem) -> Method[Any, Any]:
        """The method that stands for this one on ``problem``."""
        return self

    def _recast(self, problem: Problem) -> Recast:
        """``problem`` in the form that the method works on; or else an `UnsuitableError`.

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

    def caveat(self, problem: P) -> str | None:
        """Why convergence is not guaranteed, or ``None`` if it is."""
        return None if problem.convex else "the problem is not convex, so this is a heuristic"

    def settled(self, problem: P, state: S) -> Method[Any, Any]:
        """A method with constant steps that has ``state``, once converged, as its fixed point."""
        return self

    def _fusion(self, problem: P) -> Fusion | str:
        """The step in terms of the halves that have kernels, or else why it cannot be put so."""
        return f"The step of {type(self).__name__} has no fused form."

    def _combine(self, partial_sums: Tensor) -> Tensor:
        """Add up a sum over the state across the processes that share it."""
        return partial_sums

    @classmethod
    def _perturbed(cls, steps: Sequence[Self], raw: Tensor) -> list[Self]:
        """Each step's configured method, moved by its row of ``raw``, which has one entry per
        setting in `ranges`. Zero changes nothing, and every value keeps the convergence condition.
        """
        changes: list[dict[str, Any]] = [{} for _ in steps]
        settings = stacked_settings(steps, raw).items()
        for (name, values), shifts in zip(settings, raw.unbind(1), strict=False):
            rows = moved(values, along(shifts, values), *steps[0].ranges[name]).unbind()
            for change, row in zip(changes, rows, strict=True):
                change[name] = row
        return [replace(each, **change) for each, change in zip(steps, changes, strict=True)]


def warn_of_caveat(method: Method[Any, Any], problem: Problem) -> None:
    caveat = method.caveat(problem)
    if caveat is not None and not method.unchecked and not torch.compiler.is_compiling():
        _checks.warn(
            f"{type(method).__name__} has no convergence guarantee here: {caveat} "
            "(unchecked=True silences this)",
            _checks.NoGuaranteeWarning,
        )


def repeated(step: Step[S]) -> Steps[S]:
    def steps(state: S, count: int) -> tuple[S, Residual]:
        for _ in range(count - 1):
            state = step(state)[0]
        return step(state)

    return steps


def per_term(value: Penalty, count: int, like: Tensor) -> Tensor:
    """A number, one number per term, or a tensor ``(N,)`` or ``(N, terms)``, as ``(N, terms)``."""
    if isinstance(value, Sequence):
        if len(value) != count:
            raise ValueError(f"got {len(value)} steps; expected one, or one per term ({count})")
        return torch.stack([constant(item, like) for item in value], 1).expand(like.shape[0], count)
    assert value is not None
    table = constant(value, like)
    return (table if table.ndim == 2 else table.unsqueeze(1)).expand(like.shape[0], count)
