"""What a solve returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._tree import mapped
from ..backends import Plan, Stage
from ..methods import primal_of
from ..problems import Back, Problem


class Reader(NamedTuple):
    """Reads the user's problem's variables out of the last stage's state."""

    problem: Problem
    stage: Stage
    back: Back

    def point(self, state: Any) -> tuple[Any, Any]:
        x, p = self.back(*self.stage.method.result(self.stage.problem, state))
        return self.problem.answer(x, lambda: p), p

    def primal(self, state: Any) -> Any:
        problem, method = self.stage
        if problem is not self.problem:
            return self.point(state)[0]
        return problem.answer(
            primal_of(method, problem, state), lambda: method.result(problem, state)[1]
        )

    def unbatch(self, tree: Any) -> Any:
        shape = self.problem.batch_shape
        if shape is None or shape == self.problem.like.shape[:1]:
            return tree
        return mapped(lambda x: x.reshape(shape + x.shape[1:]), tree)


@dataclass(eq=False)
class Solution:
    """The answer, and how good it is. ``iterations``, ``converged``, ``residual``, ``objective``
    and ``gap`` have one entry per sample.

    Attributes:
        x: The solution; gradients flow through it.
        state: The method's last state, detached. Pass it as ``start`` to go on from here.
        iterations: The steps taken.
        converged: Whether the residual reached ``tol``.
        residual: The scale-free length of the last step.
        plan: The route that the solve took, and why it took no faster one. Print it.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> solution = ppa.TVDenoise(0.1).solve(torch.rand(2, 1, 16, 16))
        >>> solution.converged, solution.gap.shape
        (tensor([True, True]), torch.Size([2]))
    """

    x: Any
    state: Any = field(repr=False)
    iterations: Tensor
    converged: Tensor
    residual: Tensor
    _reader: Reader = field(repr=False)
    plan: Plan = field(repr=False, kw_only=True)

    @cached_property
    def gap(self) -> Tensor | None:
        """An upper bound on objective minus optimum, or ``None``; computed when first read."""
        return self._evaluate(lambda problem, x, p: problem.gap(x, p))

    @cached_property
    def objective(self) -> Tensor:
        """The objective at ``x``; computed when first read."""
        return self._evaluate(lambda problem, x, p: problem.objective(x))

    def _evaluate(self, measure: Callable[[Problem, Any, Any], Tensor | None]) -> Any:
        with torch.no_grad():
            value = measure(self._reader.problem, *self._reader.point(vars(self)["state"]))
        return self._reader.unbatch(mapped(lambda t: t.to(self.residual.dtype), value))


@dataclass(eq=False)
class Progress:
    """What a ``callback`` sees after each step. ``x`` and ``residual`` cost time only if read.

    Attributes:
        iteration: The number of steps taken so far.
        state: The method's state after the last of them.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> seen, problem = [], ppa.models.trend_filter(torch.rand(8), 0.1)
        >>> _ = ppa.solve(problem, tol=0, max_iter=3, callback=lambda p: seen.append(p.iteration))
        >>> seen
        [1, 2, 3]
    """

    iteration: int
    state: Any = field(repr=False)
    _reader: Reader = field(repr=False)
    _measure: Callable[[], Tensor] = field(repr=False)

    @property
    def x(self) -> Any:
        """The answer so far."""
        with torch.no_grad():
            return self._reader.unbatch(
                self._reader.problem.present(self._reader.primal(self.state))
            )

    @property
    def residual(self) -> Tensor:
        """The scale-free length of this step, per sample."""
        with torch.no_grad():
            return self._reader.unbatch(self._measure())
