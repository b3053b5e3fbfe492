"""The residual that ADMM and the primal-dual methods stop on.

Take a step from ``x`` and multipliers ``p`` to the prediction ``p̃``. For ADMM, convexity gives

    objective(x) − optimum  ≤  slack + ‖p̃ − p‖ · ‖A(x − x*)‖,

where the *slack* ``Σ hᵢ(Aᵢx) + hᵢ*(p̃ᵢ) − ⟨p̃ᵢ, Aᵢx⟩`` is the terms' share of the duality gap.
This is a true bound, and all of it is known but the distance to the solution ``x*``. A step has
length ``‖p̃ − p‖ / ρ``, and after ``k`` steps about ``k`` more of them remain. So the estimate is

    error = (S + b·T·T / (T + d·S)) / objective,  with  S = a·slack  and  T = (k + c)·‖p̃ − p‖² / ρ.

The last factor is there because a large slack means a small penalty, under which the iterates
are nearly in place. The margins ``a`` to ``d`` are fitted, as is a horizon at which ``k`` stops
counting, for problems whose tail is linear. The primal-dual methods
add their x-step's squared length to ``T``. The objective is the sum of the terms' values less
their slack, which the step has at hand, and of ``f``, which is evaluated or else estimated once.

The residual equals this error from 1e-3 up. Below that, the part with ``T`` enters by about its
square root, so that a small ``tol`` is a statement about ``x`` and not only about its objective. A
problem whose advice has no `Criterion` gets the *plain* residual: the step's length over the
iterate's size.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._batch import added, along, dot, relative, squared_norm, tiny
from .._formulas import at_least, at_most, formula
from ..functions import Set
from ..problems import Composite, Stack, Term, scale_of, squared_norms
from ._hints import hints_for
from ._schedule import Schedule

CHANGE, DUAL, IMAGE, SLACK, VALUE = range(SUMS := 5)
"""A term's sums: the squared norms of ``p̃ − p``, ``p̃`` and ``Ax``, its slack and its value."""

_PIVOT, _ROOT = 1e-3, 0.45
_SLACK_LIMIT = 6.0
"""The slack counts for at most this many times the rest, since rounding keeps it above zero."""

Measure = Callable[[Sequence[Tensor], Schedule, Any, Tensor], Tensor]
"""``(each term's sums, schedule, squared primal step, x) ↦ residual``."""


def term_sums(
    terms: Sequence[Term], changes: Stack, duals: Stack, images: Stack, shares: bool = True
) -> Tensor:
    """The ``(N, terms, SUMS)`` sums. Without ``shares``, the slack and the value are left
    at zero."""
    rows = []
    for (h, _), change, p, image in zip(
        terms, changes.parts, duals.parts, images.parts, strict=True
    ):
        norms = [squared_norm(t) for t in (change, p, image)]
        value, slack = h.gap_share(image, p) if shares else [torch.zeros_like(norms[0])] * 2
        rows.append(torch.stack([*norms, slack, value], 1))
    return torch.stack(rows, 1)


def plain_residual(
    sums: Tensor, penalty: Tensor, primal_change: Any = 0.0, rounding: Any = 0.0
) -> Tensor:
    """The step's length over the iterate's size. ``rounding`` is the squared rounding error of each
    ``Aᵢx``, which is not counted as part of the step.
    """
    size = (sums[..., DUAL] / penalty + penalty * sums[..., IMAGE]).sum(1)
    change = (sums[..., CHANGE] / penalty - penalty * rounding).clamp_min(0)
    return relative(change.sum(1) + primal_change, size)


def rechecked_residual(
    residual: Tensor, problem: Composite, x: Tensor, p: Sequence[Tensor], schedule: Schedule
) -> Tensor:
    """The plain ``residual``, taken relative to the signal where an offset or a small set has made
    it too small. It is also kept above the constraints' share of the duality gap.
    """
    duals, rho, terms = Stack(p).dots(Stack(p)), schedule.penalty, problem.terms
    images, scales = [A(x) for _, A in terms], torch.stack([scale_of(t, x) for t in terms], 1)
    squares = torch.stack([squared_norm(image) for image in images], 1), scales**2
    whole, signal = ((duals / rho + rho * each).sum(1) for each in squares)
    beyond_rounding = (residual - 4 * torch.finfo(residual.dtype).eps).clamp_min(0)
    residual = residual.maximum(beyond_rounding * (whole / signal).sqrt().nan_to_num(1.0, 1.0))
    size = (scales * (duals.sqrt() + rho * scales / 20)).sum(1) / 2
    for (h, _), *each in zip(terms, images, p, scales.unbind(1), strict=True):
        if isinstance(h, Set):
            residual = residual.maximum((_room(h, *each) / size).nan_to_num(0.0, 0.0))
    return residual


def _room(h: Set, image: Tensor, p: Tensor, scale: Tensor) -> Tensor:
    """How much ``⟨p, ·⟩`` can rise from ``image`` within the set. At the solution it cannot, since
    only a constraint that binds has a multiplier."""
    length = squared_norm(p).sqrt()
    reached = h.project(image + along(scale / (length + tiny(p)), p) * p)
    rounding = 8 * torch.finfo(length.dtype).eps * length * squared_norm(image).sqrt()
    return dot(p, reached - image) - rounding


@formula
def from_sums(
    age: Any, terms: Any, moved: Any, floor: Any, f: Any, margins: Any, precision: Any
) -> Any:
    """The residual.

    Each of ``terms`` holds its sums, its penalty and its rounding error, which is no part of the
    step. ``moved`` is the squared primal step.
    """
    eps, least = precision
    parts = [
        (s[CHANGE] / rho - rho * (rounding + (32 * eps) ** 2 * s[IMAGE]), s[SLACK], s[VALUE])
        for s, rho, rounding in terms
    ]
    change, slack, value = map(added, zip(*parts, strict=True))
    objective = floor + at_least(value - slack, 0) + (f + least)
    poison = 0 * objective  # An objective that has overflowed must not pass for convergence.
    slack, change = at_least(slack, 0) / objective, at_least(change + moved, 0) / objective
    return estimate(margins, slack, change + poison, age)


def estimate(margins: Sequence[float], slack: Any, change: Any, age: Any) -> Any:
    """The residual, from the slack and the squared step, each over the objective."""
    a, b, c, d, horizon = margins
    travel, slack = at_most(age + c, horizon) * change, a * slack
    moving = b * travel * at_least(travel / (travel + d * slack + 1e-30), 0.25)
    rooted = _PIVOT * (moving / _PIVOT) ** _ROOT
    slack = at_most(slack, _SLACK_LIMIT * rooted)
    half = slack / 2
    return at_least(half + (half * half + rooted * rooted) ** 0.5, slack + moving)


def precision_of(like: Tensor) -> tuple[float, float]:
    return torch.finfo(like.dtype).eps, tiny(like) ** 1.9


def measure_of(problem: Composite) -> Measure:
    stop, precision = hints_for(problem).stop, precision_of(problem.x0)
    grains: list[Tensor] = []  # The operators' norms are found only if a residual is read.

    def measure(sums: Sequence[Tensor], schedule: Schedule, moved: Any, x: Tensor) -> Tensor:
        if stop is None:
            if not grains:
                grains.append((2 * precision[0]) ** 2 * squared_norms(problem).detach())
            rounding = grains[0] * squared_norm(x).unsqueeze(1)
            return plain_residual(torch.stack(tuple(sums), 1), schedule.penalty, moved, rounding)
        f = problem.f.value(x) if stop.evaluates else 0.0
        columns = (t.expand(-1, len(sums)).unbind(1) for t in (schedule.penalty, stop.rounding))
        terms = tuple(zip((each.unbind(1) for each in sums), *columns, strict=True))
        return from_sums(schedule.age[:, 0], terms, moved, stop.floor, f, stop.margins, precision)

    return measure


def residual_of(problem: Composite) -> Callable[..., Tensor]:
    """``(p̃ − p, p̃, Ax, schedule, squared primal step, x) ↦ residual``."""
    measure, shares = measure_of(problem), hints_for(problem).stop is not None
    return lambda change, p, Ax, *rest: measure(
        term_sums(problem.terms, change, p, Ax, shares).unbind(1), *rest
    )
