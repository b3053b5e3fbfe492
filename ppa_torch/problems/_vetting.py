"""Checks a problem of the user's making, and fits its operators to their domains."""

from typing import Any

from torch import Tensor

from .._tree import changed
from ..functions import Function, LeastSquares, Set
from ..operators import Operator, on_domain, vetted
from ._forms import Block, Composite, Problem, Separable, Term


def _operator(A: Operator, like: Tensor, data: Any) -> Operator:
    return on_domain(vetted(A, like), like, data if isinstance(data, Tensor) else None)


def _function(f: Any, like: Tensor) -> Any:
    if not isinstance(f, LeastSquares):
        return f
    A = _operator(f.operator, like, f.target)
    return f if A is f.operator else changed(f, operator=A)


def _data_of(h: Function) -> Any:
    """What ``h`` compares its argument with."""
    if (form := h.form()) is not None:
        return form.data
    return getattr(h, "centre", getattr(h, "target", None)) if isinstance(h, Set) else None


def vetted_problem(problem: Problem) -> Problem:
    """``problem`` with true adjoints of the right shapes. A map that is not linear is refused."""
    if isinstance(problem, Composite):
        like = problem.x0
        terms = tuple(Term(h, _operator(A, like, _data_of(h))) for h, A in problem.terms)
        f, smooth = _function(problem.f, like), _function(problem.smooth, like)
        return changed(problem, f=f, smooth=smooth, terms=terms)
    if isinstance(problem, Separable):
        blocks = [
            Block(_function(f, x), _operator(A, x, problem.b), x) for f, A, x in problem.blocks
        ]
        return changed(problem, blocks=tuple(blocks))
    return problem
