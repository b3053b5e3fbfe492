"""How far a point is from meeting a problem's constraints, and what counts as far."""

import torch
from torch import Tensor

from .._batch import along, constant, mean_of, squared_norm, tiny
from ..functions import Ball, Box, Set
from ..operators import Operator
from ._forms import Composite, Problem, Term

_USUAL_OFFSET = 4.0
"""An ordinary picture is up to this many times as large as its differences from its mean."""


def constraints_of(problem: Problem) -> list[Term]:
    """The convex sets that a method meets only in the limit, and that the answer might miss."""
    if not isinstance(problem, Composite) or type(problem).objective is not Composite.objective:
        return []  # Its answer is not a value of its variable, so it cannot be tested.
    sets = [term for term in problem.terms if isinstance(term.h, Set) and term.h.convex]
    return sets[: len(sets) - problem._sets_met]


def _length(x: Tensor) -> Tensor:
    return squared_norm(x).sqrt()


def _centred(x: Tensor) -> Tensor:
    return x - along(mean_of(x), x)


def signal_of(A: Operator, x: Tensor) -> Tensor:
    """The size of ``Ax`` apart from any offset of ``x`` or of ``Ax``. It has a floor, so that a
    constant point does not demand more than the precision allows.
    """
    whole = _length(image := A(x))
    spread = _length(_centred(image)).minimum(_length(A(_centred(x))))
    return (_USUAL_OFFSET * spread).clamp(1e-2 * whole, whole)


def scale_of(term: Term, x: Tensor) -> Tensor:
    """The distance that counts as large for a term: `signal_of`, or its set's radius if that is
    less. A set with no interior gets a floor.
    """
    (h, A), signal = term, signal_of(term.A, x)
    if isinstance(h, Ball):
        radius = constant(h.radius, x).flatten()
    elif isinstance(h, Box):
        widths = constant(h.high, x) - constant(h.low, x)
        radius = _length(widths.expand(A._blank_image(x).shape)) / 2
    else:
        return signal
    return radius.clamp(1e-3 * signal, signal)


def violation(problem: Composite, x: Tensor) -> Tensor:
    """The largest relative distance of the answer ``x`` from a constraint, less the rounding."""
    x, worst = problem._units.remove(x), constant(0.0, x)
    for term in constraints_of(problem):
        image = term.A(x)
        miss = _length(image - term.h.prox(image, along(constant(1.0, image), image)))
        rounding = 8 * torch.finfo(image.dtype).eps * _length(image)
        worst = worst.maximum((miss - rounding) / (scale_of(term, x) + tiny(x)))
    return worst
