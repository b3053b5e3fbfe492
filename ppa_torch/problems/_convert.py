"""The same problem in another form, with the way back for its primal and dual solution.

Multipliers have one sign throughout: the Lagrangian is ``f(x) + ⟨p, Ax⟩ − h*(p)`` or
``Σθᵢ(xᵢ) + ⟨p, ΣAᵢxᵢ − b⟩``. He and Yuan's ``λ`` is ``−p``.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from ..functions import Blockwise, Box, LeastSquares, Point
from ..operators import Column, Identity, Packing, Row
from ._advice import Advice
from ._forms import Block, Composite, Problem, Separable, Term

Back = Callable[[Any, Any], tuple[Any, Any]]


class UnsuitableError(ValueError):
    """A method cannot solve a problem; the message says why."""


def _unchanged(x: Any, p: Any) -> tuple[Any, Any]:
    return x, p


class Recast(NamedTuple):
    """A problem, and the map from its ``(x, p)`` to that of the problem it came from."""

    problem: Any
    back: Back = _unchanged

    def then(self, convert: Callable[[Any], "Recast"]) -> "Recast":
        inner = convert(self.problem)
        if _unchanged in (self.back, inner.back):
            return Recast(inner.problem, self.back if inner.back is _unchanged else inner.back)
        return Recast(inner.problem, lambda x, p: self.back(*inner.back(x, p)))


def for_other_terms(problem: Problem) -> Advice | None:
    """The problem's advice without what depends on its terms, so that the method finds its own
    steps.
    """
    return None if problem.advice is None else Advice(fixed_steps=problem.advice.fixed_steps)


def as_composite(problem: Problem) -> Recast:
    """The constraint becomes one term, and several blocks become one packed variable."""
    if isinstance(problem, Composite):
        return Recast(problem)
    if not isinstance(problem, Separable):
        raise UnsuitableError("it needs a Composite or a Separable problem")
    h = Box(problem.b) if problem.inequality else Point(problem.b)
    if len(problem.blocks) == 1:
        theta, A, x0 = problem.blocks[0]
        single = Composite(theta, [Term(h, A)], x0, advice=problem.advice)
        return Recast(single, lambda x, p: ((x,), p[0]))
    thetas, operators, starts = zip(*problem.blocks, strict=True)
    packing = Packing(starts)
    packed = Composite(
        Blockwise(thetas, packing),
        [Term(h, Row(operators, packing))],
        packing.join(starts),
        advice=problem.advice,
    )
    return Recast(packed, lambda x, p: (packing.split(x), p[0]))


def without_smooth(problem: Composite) -> Recast:
    """The same problem, with its smooth part as one more term."""
    if problem.smooth is None:
        return Recast(problem)
    smooth, term = problem.smooth, Term(problem.smooth)
    if isinstance(smooth, LeastSquares):  # Methods can then choose to solve with its operator.
        term = Term(LeastSquares(smooth.target), smooth.operator)
    moved = Composite(
        problem.f, [*problem.terms, term], problem.x0, advice=for_other_terms(problem)
    )
    return Recast(moved, lambda x, p: (x, p[:-1]))


def proximal_composite(problem: Problem) -> Recast:
    """A composite problem with no smooth part."""
    return as_composite(problem).then(without_smooth)


def as_separable(problem: Problem) -> Recast:
    """A composite problem gets a second block: ``f(x) + h(z)`` subject to ``Ax − z = 0``."""
    if isinstance(problem, Separable):
        return Recast(problem)
    return proximal_composite(problem).then(_split)


def _split(problem: Composite) -> Recast:
    functions, operators = zip(*problem.terms, strict=True)
    if len(operators) == 1:
        h, A = problem.terms[0]
        advice = problem.advice
        back: Back = lambda x, p: (x[0], (p,))  # noqa: E731
    else:
        A, advice = (column := Column(operators, problem.x0)), None
        h = Blockwise(functions, column.packing)
        back = lambda x, p: (x[0], column.packing.split(p))  # noqa: E731
    z0 = A(problem.x0)
    blocks = [Block(problem.f, A, problem.x0), Block(h, Identity(-1.0), z0)]
    return Recast(Separable(blocks, torch.zeros_like(z0), advice=advice), back)


def as_equality(problem: Problem) -> Recast:
    """A separable problem with ``=``: an inequality gets a block of slack."""
    return as_separable(problem).then(_with_slack)


def _with_slack(problem: Separable) -> Recast:
    if not problem.inequality:
        return Recast(problem)
    slack = Block(Box(0.0), Identity(-1.0), torch.zeros_like(problem.b))
    equality = replace(problem, blocks=[*problem.blocks, slack], inequality=False)
    return Recast(equality, lambda x, p: (x[:-1], p))
