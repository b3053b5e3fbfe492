"""Reads a problem's advice off its parts, whoever assembled it."""

from torch import Tensor

from .._batch import constant, with_axes
from .._tree import T, changed, tensors
from ..functions import LeastSquares, TVNorm
from ..operators import Matrix
from ..operators._base import is_identity
from ._advice import Advice
from ._forms import Composite, Problem
from ._image_advice import ImageAdvisor, roles_of
from ._sparse_advice import SparseAdvisor


def advised(problem: T) -> T:
    """``problem`` with the advice that its parts give, unless it has its own."""
    assert isinstance(problem, Problem)
    if problem.advice is not None or not isinstance(problem, Composite):
        return problem
    advice = _read(problem)
    return problem if advice is None else changed(problem, advice=advice)


def advice_for(problem: Problem) -> Advice:
    return advised(problem).advice or Advice()


def _read(problem: Composite) -> Advice | None:
    f, terms, like = problem.f, problem.terms, problem.x0
    if problem.smooth is not None or like.is_complex() or not problem.convex:
        return None
    forms = [h.form() for h, _ in terms]
    if (roles := roles_of(f, terms, like)) is not None:
        weights = [_mean(forms[i].weight, like) for i in roles.priors]  # type: ignore[union-attr]
        advice = ImageAdvisor(f, terms, like, roles)(weights)
    elif (
        isinstance(f, LeastSquares)
        and isinstance(f.operator, Matrix)
        and len(terms) == 1
        and is_identity(terms[0].A)
        and forms[0] is not None
        and forms[0].kind == "absolute"
        and forms[0].data is None
    ):
        target = f.target.expand(len(like), -1)
        advice = SparseAdvisor(f.operator, target)(_mean(forms[0].weight, like))
    else:
        return None
    return advice._replace(divisible=_is_divisible(problem))


def _mean(weight: float | Tensor, like: Tensor) -> Tensor:
    """Each sample's mean weight."""
    table = with_axes(constant(weight, like).detach(), like.ndim)
    return table.flatten(1).mean(1) if len(table) in (1, len(like)) else table.mean().view(1)


def _is_divisible(problem: Composite) -> bool:
    """A part that holds a function may hide a batch, and a short tensor's first axis is none."""
    size, ndim = len(problem.x0), problem.x0.ndim
    parts = [problem.f, getattr(problem.f, "operator", problem.f)]
    parts += [part for term in problem.terms for part in term]
    if type(problem) is not Composite or any(
        not type(part).__module__.startswith("ppa_torch") or any(map(_hides, vars(part).values()))
        for part in parts
    ):
        return False
    ranks = [(problem.f, ndim), *((A, ndim) for _, A in problem.terms)]
    ranks += [
        (h, ndim + (not isinstance(h, TVNorm) and not is_identity(A))) for h, A in problem.terms
    ]
    return all(
        t.ndim >= rank or t.shape[:1] != (size,) for part, rank in ranks for t in tensors(part)
    )


def _hides(member: object) -> bool:
    return callable(member) and not type(member).__module__.startswith("ppa_torch")
