"""Turns the planner's choices into steps.

The compiler cannot evaluate the annotations of an inner function, so here and in the methods they
are postponed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ..methods import Residual, Steps, repeated
from ._plan import Plan
from ._planner import Choice, Stage, choose, why_not_runs
from ._runs import Run, in_runs, transposed_run
from ._steps import Blurred, Halves, fused_steps
from ._switch import built, guarded, has_failed


class Route:
    """The steps of one solve.

    Args:
        reuse: Whether a step that records no gradient may overwrite the state that it returned
            before.
    """

    def __init__(self, stages: Sequence[Stage], reuse: bool = False) -> None:
        self.stages, self.choice = stages, choose(stages[-1])
        fused = self.choice.backend is not None
        self.reuse = reuse and fused and self.choice.fusion.around is None
        self.no_runs = why_not_runs(stages, self.choice) if fused else ""
        self.in_runs = fused and not self.no_runs
        self._last_x_step: Any = None

    def stage(self, k: int) -> Stage:
        """The stage of the step with index ``k``."""
        return self.stages[min(k, len(self.stages) - 1)]

    def plan(self, backward: str, tol: float) -> Plan:
        """Describe this route, or the plain one if a kernel has failed since it was chosen."""
        (problem, method), choice = self.stages[-1], self.choice
        if choice.backend is not None and has_failed(problem.like):
            return Route(self.stages).plan(backward, tol)
        fused = choice.backend is not None
        return Plan(
            type(method).__name__,
            "runs" if self.in_runs else "fused" if fused else "plain",
            choice.backend.NAME if fused else "torch",
            choice.x_step and choice.x_step.name,
            tuple([term.name for term in choice.terms]),
            backward,
            tol,
            reasons=choice.reasons + ((self.no_runs,) if self.no_runs else ()),
        )

    def prepare(self) -> None:
        """Make the tables that all steps share now, and not inside the first step. Nothing else is
        kept between two calls of `steps`, so a checkpoint's repeat then saves the same tensors."""
        if self.choice.backend is not None:
            built(self.stage(0).problem.like, lambda: self._x_step(self.stages[-1], self.choice))

    def steps(self, span: range) -> Steps[Any]:
        """A function that takes the steps with the indices ``span``, any number at a time."""
        position = until = span.start
        take: Any = None
        blurred = Blurred()

        def steps(state: Any, count: int) -> tuple[Any, Residual]:
            nonlocal position, until, take
            end = position + count
            while position < end:
                if position == until:
                    alike = self.in_runs or position >= len(self.stages) - 1
                    until = span.stop if alike else position + 1
                    take = self._alike(range(position, until), blurred)
                count = min(end, until) - position
                (state, measure), position = take(state, count), position + count
            return state, measure

        return steps

    def _alike(self, span: range, blurred: Blurred) -> Steps[Any]:
        """As `steps`, for a span whose steps have one stage, or share runs."""
        stage = self.stage(span.start)
        choice = self.choice if self.in_runs or stage is self.stages[-1] else choose(stage)
        if choice.backend is None:
            return repeated(stage.method.stepper(stage.problem))

        def fused() -> Steps[Any]:
            if self.in_runs:
                return in_runs(self._run(), self.stages, span, blurred)
            parts = self._updates(choice), self._x_step(stage, choice), blurred
            return fused_steps(Halves(stage.problem, choice, *parts), choice.fusion, len(span))

        def plain(taken: int) -> Steps[Any]:
            return Route(self.stages).steps(span[taken:])

        return guarded(stage.problem.like, fused, plain)

    def _updates(self, choice: Choice) -> list[Any]:
        return [term.build(choice.fusion.extrapolates, self.reuse) for term in choice.terms]

    def _x_step(self, stage: Stage, choice: Choice) -> Any:
        """The x-step of ``stage``. Stages with the operators of the last one share its tables."""
        # A primal-dual step still needs the last x, so that is never overwritten.
        reuse = self.reuse and not choice.fusion.extrapolates
        if _parts(stage, choice) != _parts(self.stages[-1], self.choice):
            return choice.x_step.build(reuse)
        if self._last_x_step is None:
            self._last_x_step = choice.x_step.build(reuse)
        return self._last_x_step

    def _run(self) -> Run:
        choice = self.choice
        x_step = self._x_step(self.stages[-1], choice)
        return Run.of(choice.backend, self._updates(choice), x_step)

    def transposed(self, state: Any) -> Callable[[Any, int], Any] | None:
        """``(gradient, count) ↦ (Jᵀ)^count·gradient`` as one run, if this route takes runs.

        ``J`` is the Jacobian of the step at ``state``. The step sizes must be constant.
        """
        run = built(state.x, self._run) if self.in_runs else None
        return run and transposed_run(run, self.choice.fusion, state)


def _parts(stage: Stage, choice: Choice) -> list[Any] | None:
    """What the tables of a fused x-step are made from."""
    fusion = choice.fusion
    return fusion and [fusion.f, *fusion.operators, *[A for _, A in stage.problem.terms]]
