"""Derives a problem's `Advice` from its functions and operators, whoever assembled it."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._batch import constant, real_dtype, with_axes
from .._checks import broadcasts
from .._tree import Node, T, changed, is_ours, tensors
from ..functions import LeastSquares, TVNorm, form_of
from ..operators import Matrix, is_circulant, is_identity, probed
from ..problems import Advice, Composite, Problem, Term, equations_of
from ._images import ImageTuner, roles_of
from ._sparse import SparseTuner


def with_hints(problem: T) -> T:
    """``problem`` with the advice that its parts give, unless it has its own."""
    assert isinstance(problem, Problem)
    if not isinstance(problem, Composite):
        return problem
    if problem.advice is not None:
        return _with_whole_penalties(problem, problem.advice)
    f, terms, like = problem.f, problem.terms, problem.x0
    if problem.smooth is not None or not problem.convex:
        return problem
    if (roles := roles_of(f, terms, like)) is not None:
        exact = equations_of(f, [A for _, A in terms], like).structured is not None
        if not exact:
            if roles.place is None and not is_circulant(roles.operator, like, roles.ndim):
                # A method will turn the smooth part into a term, and call this again.
                return problem
            terms = tuple(Term(h, probed(A, like, roles.ndim)) for h, A in terms)
        advice = ImageTuner(f, terms, like, roles, exact)(prior_weights(terms, roles.priors, like))
    elif _is_sparse_code(problem):
        assert isinstance(f, LeastSquares)
        A, form = f.operator, terms[0].h.form()
        assert isinstance(A, Matrix)
        assert form is not None
        tuner = SparseTuner(A, f.target.expand(len(like), -1), A._column_energy)
        advice = tuner(constant(form.weight, like))._replace(tol=1e-5, implicit_tol=1e-5)
    else:
        return problem
    divisible = type(problem) is Composite and is_divisible(problem)
    return changed(problem, terms=terms, advice=advice._replace(divisible=divisible))


def _with_whole_penalties(problem: Any, advice: Advice) -> Any:
    """Expand the penalties to one per sample and term, in the variable's precision, as the kernels
    read them.
    """
    given, like = advice.penalties, problem.x0
    shape = like.shape[0], len(problem.terms)
    if given is None or (given.shape == shape and given.dtype == real_dtype(like)):
        return problem
    if not broadcasts(given.shape, shape):
        raise ValueError(f"the advice's penalties has shape {tuple(given.shape)}; expected {shape}")
    return changed(problem, advice=advice._replace(penalties=constant(given, like).expand(shape)))


def hints_for(problem: Problem) -> Advice:
    return with_hints(problem).advice or Advice()


def _is_sparse_code(problem: Composite) -> bool:
    (h, A), *others = problem.terms
    form, dictionary = form_of(h), getattr(problem.f, "operator", None)
    sparse = form is not None and form.kind == "absolute" and form.data is None
    return sparse and is_identity(A) and not others and isinstance(dictionary, Matrix)


def prior_weights(terms: Sequence[Term], priors: Sequence[int], like: Tensor) -> list[Tensor]:
    """Each prior's mean weight in each sample."""
    means = []
    for i in priors:
        form = terms[i].h.form()
        assert form is not None
        table = with_axes(constant(form.weight, like), like.ndim)
        per_sample = table.shape[0] == like.shape[0]
        means.append(table.flatten(1).mean(1) if per_sample else table.mean().view(1))
    return means


def is_divisible(problem: Composite) -> bool:
    """Whether samples can be taken out by indexing each tensor whose first axis is as long.

    The batch shrinks as they leave, so no other first axis may have any of its lengths.
    """
    like = problem.x0
    if len(like) == 1 or not _is_open((problem.f, tuple(problem.terms))):
        return False
    ranks = [(problem.f, like.ndim), *((A, like.ndim) for _, A in problem.terms)]
    for h, A in problem.terms:
        ranks.append((h, like.ndim if isinstance(h, TVNorm) else A._blank_image(like).ndim))
    return all(
        t.ndim >= n or not (t.ndim and 1 < len(t) <= len(like))
        for part, n in ranks
        for t in tensors(part)
    )


def _is_open(part: object) -> bool:
    """Whether all of a part's tensors can be seen. A user's class or function may hide some."""
    if isinstance(part, tuple):
        return all(map(_is_open, part))
    if not isinstance(part, Node):
        return not callable(part)
    ours = is_ours(part) and getattr(part, "_batch_first", True)
    return ours and all(map(_is_open, vars(part).values()))
