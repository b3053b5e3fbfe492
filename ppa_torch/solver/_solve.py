"""From a problem and a method to a `Solution`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._batch import added, total
from .._capture import current_tape, on_tape
from .._modes import (
    forward_mode,
    free_to_read,
    has_tangent,
    readable,
    traced_where_possible,
    transformed,
    varies,
)
from .._snapshot import shares_memory, snapshot
from .._tree import changed, mapped, tensors
from ..backends import Plan, Route, Stage, plane_weights
from ..methods import (
    Method,
    Residual,
    as_method,
    at_rest,
    default_name,
    prepare,
    restrained,
    warn_of_caveat,
    with_sweeps,
)
from ..problems import Advice, Problem, vetted_problem
from ..tuning import hints_for, with_hints
from ._blocks import in_blocks
from ._checkpoint import checkpointed
from ._implicit import refuse_second_order, through_steps, with_derivative
from ._loop import Observer, Run, advance, begin
from ._planes import NO_TV_PROX, by_tv_prox
from ._precision import full_precision, keep_exact_backward
from ._recheck import Recheck, recheck_of
from ._solution import Progress, Reader, Solution
from ._trouble import warn_unless_converged

Callback = Callable[[Progress], bool | None]
MAX_ITER = 20_000
AT_FIXED_POINT = ("implicit", "jacobian-free")
_SHORT_RAMP = 8.0


@dataclass(frozen=True)
class Options:
    """How long to run and how to differentiate; `solve` describes the fields."""

    max_iter: int = MAX_ITER
    tol: float | None = None
    backward: str = "unrolled"
    backward_tol: float | None = None
    learns_lam: bool = False
    """Whether a layer learns ``lam``. It then stops at the same step in training and evaluation."""

    def __post_init__(self) -> None:
        _checks.integer("max_iter", self.max_iter)
        _checks.one_of("backward", self.backward, ("unrolled", "checkpoint", *AT_FIXED_POINT))
        if self.tol is not None:
            _checks.number("tol", self.tol, closed=True)
        if self.backward_tol is not None:
            _checks.number("backward_tol", self.backward_tol)


@traced_where_possible
def solve(
    problem: Problem,
    method: str | Method[Any, Any] | None = None,
    *,
    max_iter: int = MAX_ITER,
    tol: float | None = None,
    backward: str = "unrolled",
    backward_tol: float | None = None,
    start: Any = None,
    callback: Callback | None = None,
) -> Solution:
    """Solve a batch of problems. Gradients reach every tensor that they were built from.

    Args:
        problem: A `Composite` or `Separable` problem, or one from `ppa_torch.models`.
        method: A name or a method object. By default the problem chooses.
        max_iter: The most steps to take. Stopping here short of ``tol`` warns.
        tol: Each sample stops when its scale-free residual is this small. By default the problem
            chooses; 0 takes exactly ``max_iter`` steps.
        backward: ``"unrolled"``, ``"checkpoint"`` (the same gradient in less memory),
            ``"implicit"`` (the fixed point's gradient, in constant memory) or ``"jacobian-free"``
            (that of one step at the fixed point, which is cheaper and only approximate).
        backward_tol: The relative residual at which the implicit gradient's linear solve stops.
        start: An earlier `Solution.state`.
        callback: Given a `Progress` after every step; returning ``True`` ends the run.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> b = torch.tensor([[3.0, -0.5]])
        >>> terms = [ppa.Term(ppa.functions.L1(1.0))]
        >>> problem = ppa.Composite(ppa.functions.LeastSquares(b), terms, x0=torch.zeros_like(b))
        >>> ppa.solve(problem, "cppa").x.round(decimals=3).abs()
        tensor([[2., 0.]])
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem is a {type(problem).__name__}; expected a ppa.Problem")
    options = Options(max_iter, tol, backward, backward_tol)
    with full_precision(problem.like):
        return solve_stages([vetted_problem(problem)], method, None, options, start, callback)


def solve_stages(
    problems: Sequence[Problem],
    method: str | Method[Any, Any] | None,
    raw_steps: Tensor | None,
    options: Options,
    start: Any = None,
    callback: Callback | None = None,
) -> Solution:
    """Solve with ``problems[k]`` and the steps moved by ``raw_steps[k]`` at step ``k``.

    Either sequence repeats its last entry.
    """
    implicit = options.backward == "implicit"
    problems = [_for_this_run(with_hints(each), options, start is not None) for each in problems]
    problem, advice = problems[-1], hints_for(problems[-1])
    chosen = as_method(default_name(problem) if method is None else method)._choose(problem)
    prepared = [prepare(chosen, each, options.tol == 0) for each in problems]
    stages = [Stage(recast.problem, configured) for recast, configured in prepared]
    warn_of_caveat(stages[-1].method, stages[-1].problem)
    tol = _default_tol(advice, options) if options.tol is None else options.tol
    if tol > 0 and torch.jit.is_tracing():
        raise RuntimeError(
            "torch.jit.trace would fix the number of steps at this example's; set tol=0 and "
            "max_iter, or use torch.export"
        )
    if implicit and tol > 0 and start is None:
        stages = [Stage(p, with_sweeps(m, p, options.max_iter, tol)) for p, m in stages]
    if raw_steps is not None:
        ranges = stages[-1].method.ranges
        raw_steps = restrained(raw_steps, ranges, problem.convex) if tol > 0 else raw_steps
        count = max(len(stages), len(raw_steps))
        raws = raw_steps.to(problem.like.real.dtype).expand(count, -1)
        posed, methods = zip(*stages, *stages[-1:] * (count - len(stages)), strict=True)
        stages = list(map(Stage, posed, methods[0]._perturbed(methods, raws)))
    reader = Reader(problem, stages[-1], prepared[-1][0].back)
    free = method is None and start is None and callback is None and tol > 0 and len(stages) == 1
    lams = plane_weights(problem) if free else None
    if lams is not None and implicit:
        run, x, plan = by_tv_prox(problem, lams, options.tol, options.max_iter)
    else:
        run, x, plan = _by_steps(stages, reader, options, tol, start, callback)
        if lams is not None:
            plan = replace(plan, reasons=(*plan.reasons, NO_TV_PROX))
    iterations, converged, residual = reader.unbatch(
        (run.iterations, run.residual <= plan.tol, run.residual)
    )
    x = mapped(Tensor.clone, x)  # The state and the backward pass may hold the same memory.
    if shares_memory(problem):
        with torch.no_grad():
            reader = snapshot(reader)
    return Solution(
        reader.unbatch(problem.present(x)),
        mapped(Tensor.detach, run.state),
        iterations,
        converged,
        residual,
        reader,
        plan=plan,
    )


def _by_steps(
    stages: list[Stage],
    reader: Reader,
    options: Options,
    tol: float,
    start: Any,
    callback: Callback | None,
) -> tuple[Run, Any, Plan]:
    """Where each sample stands in the end, the answer with its gradient, and the route taken."""
    halted = []

    def observe(iteration: int, state: Any, measure: Residual) -> bool:
        assert callback is not None
        halted.append(bool(callback(Progress(iteration, state, reader, measure))))
        return halted[-1]

    run = begin(_starting_state(stages[0], start), reader.problem.like)
    recheck = recheck_of(reader, run.state) if tol > 0 else None
    repeats = on_tape() or (options.backward == "checkpoint" and torch.is_grad_enabled())
    route = Route(stages, reuse=callback is None and not repeats)
    run = _iterate(route, run, options, tol, None if callback is None else observe, recheck)
    if options.backward in AT_FIXED_POINT and torch.is_grad_enabled():
        x = _implicit(reader, run.state, options, tol)
    else:
        x = reader.primal(run.state)
    run = _only_if_finite(run, x)
    keep_exact_backward(x)
    if tol > 0 or free_to_read(run.residual):
        unfinished = tol > 0 and not any(halted)
        warn_unless_converged(*stages[-1], run, options.max_iter, tol, unfinished)
    return run, x, route.plan(options.backward, tol)


def _default_tol(advice: Advice, options: Options) -> float:
    if options.backward == "implicit":
        return advice.implicit_tol
    stop = advice.stop
    if stop is not None and (options.learns_lam or any(varies(w) for w, _ in stop.follows)):
        return min(advice.tol, stop.training_tol)
    return advice.tol


def _for_this_run(problem: Problem, options: Options, warm: bool) -> Problem:
    """Adapt the advice: a warm start is tested early, and an implicit gradient gets a short ramp.
    Large penalties lower the objective soonest, but slow the convergence of the detail that the
    blur hides, on which that gradient depends.
    """
    advice, implicit = problem.advice, options.backward == "implicit"
    factor = 1.0 if advice is None or advice.stop is None else advice.stop.stiffening
    if (
        advice
        and advice.penalties is not None
        and factor != 1
        and options.tol != 0
        and not implicit
    ):
        advice = advice._replace(penalties=factor * advice.penalties)
    if advice is not None and implicit and advice.ramp > _SHORT_RAMP:
        advice = advice._replace(ramp=_SHORT_RAMP)
    if advice is not None and warm and advice.stop is not None:
        advice = advice._replace(stop=advice.stop._replace(first=0))
    return problem if advice is problem.advice else changed(problem, advice=advice)


def _iterate(
    route: Route,
    run: Run,
    options: Options,
    tol: float,
    observer: Observer | None,
    recheck: Recheck | None,
) -> Run:
    steps = range(options.max_iter)
    if tol > 0 and (tape := current_tape()) is not None:
        if tape.capturing:
            return in_blocks(tape, route, run, options.max_iter, tol, recheck)
        run = advance(route, run, steps, tol, recheck=recheck)
        tape.steps = max(tape.steps, int(run.iterations.max()))
        return run
    if options.backward in AT_FIXED_POINT:
        if forward_mode() and any(map(has_tangent, tensors(tuple(route.stages)))):
            raise RuntimeError(
                f'backward="{options.backward}" has no forward mode; use backward="unrolled"'
            )
        with torch.no_grad():
            return mapped(Tensor.detach, advance(route, run, steps, tol, observer, recheck=recheck))
    if options.backward == "checkpoint" and torch.is_grad_enabled():
        if observer is not None:
            raise ValueError('callback was given with backward="checkpoint", which repeats steps')
        if not (transformed() or forward_mode()):
            return checkpointed(route, run, options.max_iter, tol, recheck)
    return advance(route, run, steps, tol, observer, recheck=recheck)


def _implicit(reader: Reader, state: Any, options: Options, tol: float) -> Any:
    problem, inner = reader.problem, reader.stage.problem
    with torch.no_grad():
        converged = options.backward == "implicit" and tol > 0
        method, state = at_rest(reader.stage.method, inner, state, converged)
    reader = reader._replace(stage=Stage(inner, method))
    if options.backward == "jacobian-free":
        return reader.primal(through_steps(reader.stage, state, 1))
    with torch.no_grad():
        x = reader.primal(state)
    x = problem.derivative(x, may_read=tol > 0 and readable(problem.like))
    if x is not None:
        if x.requires_grad and not transformed():
            x.register_hook(refuse_second_order)
        return x
    # The gradient is only as good as the fixed point, so the two tolerances go together.
    finest = torch.finfo(problem.like.dtype).eps ** 0.6
    backward_tol = options.backward_tol or (max(min(120 * tol, 1e-3), finest) if tol else 1e-3)
    return reader.primal(with_derivative(reader.stage, state, backward_tol, options.max_iter))


def _starting_state(stage: Stage, start: Any) -> Any:
    fresh = stage.method.init(stage.problem)
    if start is None:
        return fresh
    if type(start) is not type(fresh):
        raise TypeError(
            f"start is a {type(start).__name__}; expected a {type(fresh).__name__}, the .state of "
            "a Solution from the same method"
        )
    given, expected = ([tuple(t.shape) for t in tensors(state)] for state in (start, fresh))
    if given != expected:
        raise ValueError(f"start holds tensors of shapes {given}; expected {expected}")
    return mapped(lambda value, like: value.to(like), start, fresh)


def _only_if_finite(run: Run, x: Any) -> Run:
    """``run``, with a residual of NaN wherever the answer ``x`` is not finite."""
    poison = added(total(0 * part.detach()).real for part in tensors(x))
    return run._replace(residual=run.residual + poison.to(run.residual))
