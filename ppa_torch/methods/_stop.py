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
add their primal step's squared length to ``T``. The objective is the sum of the terms' values less
their slack, which the step has at hand, and of ``f``, which is evaluated or else estimated once.

The residual equals this error from 1e-3 up. Below that, the part with ``T`` enters by about its
square root, so that a small ``tol`` is a statement about ``x`` and not only about its objective. A
problem whose advice has no `Stop` gets the *plain* residual: the step's length over the iterate's
size.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._batch import squared_norm, tiny
from ..problems import Composite, Term, advice_for
from ..problems._advice import Stop
from ._base import relative
from ._schedule import Schedule
from ._stacked import Stack, squared_norms

CHANGE, DUAL, IMAGE, SLACK, VALUE = range(SUMS := 5)
"""A term's sums: the squared norms of ``p̃ − p``, ``p̃`` and ``Ax``, its slack and its value."""

_PIVOT, _ROOT = 1e-3, 0.45
_SLACK_LIMIT = 6.0
"""The slack counts for at most this many times the rest, since rounding keeps it from zero."""

Measure = Callable[[Tensor, Schedule, Any, Tensor], Tensor]
"""``(sums, schedule, squared primal step, x) ↦ residual``."""


def term_sums(
    terms: Sequence[Term], changes: Stack, duals: Stack, images: Stack, shares: bool = True
) -> Tensor:
    """``(N, terms, SUMS)``; without ``shares``, the slack and the value are left at zero."""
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
    """``rounding`` is the squared rounding error of each ``Aᵢx``, which is no part of the step."""
    size = (sums[..., DUAL] / penalty + penalty * sums[..., IMAGE]).sum(1)
    change = (sums[..., CHANGE] / penalty - penalty * rounding).clamp_min(0)
    return relative(change.sum(1) + primal_change, size)


def _at_least(x: Any, low: Any) -> Any:
    return x.clamp_min(low) if isinstance(x, Tensor) else np.maximum(x, low)


def _at_most(x: Any, high: Any) -> Any:
    return x.clamp_max(high) if isinstance(x, Tensor) else np.minimum(x, high)


def squared_step(change: Any, image: Any, penalty: Any, rounding: Any, eps: float) -> Any:
    """A term's share, from two of its sums, less what rounding alone would give."""
    return change / penalty - penalty * (rounding + (32 * eps) ** 2 * image)


def over_objective(slack: Any, change: Any, value: Any, floor: Any, f: Any) -> tuple[Any, Any]:
    objective = floor + _at_least(value - slack, 0) + f
    poison = 0 * objective  # An objective that has overflowed must not pass for convergence.
    return _at_least(slack, 0) / objective, _at_least(change, 0) / objective + poison


def error_parts(
    stop: Stop, sums: Any, penalty: Any, primal_change: Any, f: Any, precision: tuple[float, float]
) -> tuple[Any, Any]:
    """The slack and the squared step, each over the objective, from tensors or NumPy arrays."""
    eps, least = precision
    steps = squared_step(sums[..., CHANGE], sums[..., IMAGE], penalty, stop.rounding, eps)
    slack, value = sums[..., SLACK:].sum(1).T
    return over_objective(slack, steps.sum(1) + primal_change, value, stop.floor, f + least)


def estimate(margins: Sequence[float], slack: Any, change: Any, age: Any) -> Any:
    """The residual, from `error_parts`."""
    a, b, c, d, horizon = margins
    travel, slack = _at_most(age + c, horizon) * change, a * slack
    moving = b * travel * _at_least(travel / (travel + d * slack + 1e-30), 0.25)
    rooted = _PIVOT * (moving / _PIVOT) ** _ROOT
    slack = _at_most(slack, _SLACK_LIMIT * rooted)
    half = slack / 2
    return _at_least(half + (half * half + rooted * rooted) ** 0.5, slack + moving)


def precision_of(like: Tensor) -> tuple[float, float]:
    return torch.finfo(like.dtype).eps, tiny(like) ** 1.9


def measure_of(problem: Composite) -> Measure:
    stop, precision = advice_for(problem).stop, precision_of(problem.x0)
    grains: list[Tensor] = []  # The operators' norms are found only if a residual is read.

    def measure(sums: Tensor, schedule: Schedule, primal_change: Any, x: Tensor) -> Tensor:
        if stop is None:
            if not grains:
                grains.append((2 * precision[0]) ** 2 * squared_norms(problem).detach())
            rounding = grains[0] * squared_norm(x).unsqueeze(1)
            return plain_residual(sums, schedule.penalty, primal_change, rounding)
        f = problem.f.value(x) if stop.evaluates else 0.0
        parts = error_parts(stop, sums, schedule.penalty, primal_change, f, precision)
        return estimate(stop.margins, *parts, schedule.age[:, 0])

    return measure


def residual_of(problem: Composite) -> Callable[..., Tensor]:
    """``(p̃ − p, p̃, Ax, schedule, squared primal step, x) ↦ residual``."""
    measure, shares = measure_of(problem), advice_for(problem).stop is not None
    return lambda change, p, Ax, *rest: measure(
        term_sums(problem.terms, change, p, Ax, shares), *rest
    )
