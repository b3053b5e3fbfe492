"""Methods by name, and the pairing of a method with a problem."""

from typing import Any

from .._tree import changed
from ..problems import (
    Composite,
    Problem,
    Recast,
    Separable,
    UnsuitableError,
    equations_of,
    following_weights,
)
from ..tuning import with_hints
from ._admm import ADMM
from ._alm import ALM, ProximalALM
from ._base import Method
from ._blocks import BlockADMM
from ._contraction import Contraction
from ._dual import DualGradient
from ._factorisation import FactorisationADMM
from ._forward_backward import ProximalGradient
from ._grid import BlockSplittingADMM
from ._primal_dual import CPPA, PDHG
from ._proximal_admm import ProximalADMM
from ._splitting import PDFP, DouglasRachford
from .distributed import ConsensusADMM, DecentralisedADMM, ExchangeADMM

NAMED: dict[str, Method[Any, Any]] = {
    "admm": ADMM(),
    "proximal-admm": ProximalADMM(),
    "pdhg": PDHG(),
    "cppa": CPPA(),
    "contraction": Contraction(),
    "douglas-rachford": DouglasRachford(),
    "pgd": ProximalGradient(),
    "fista": ProximalGradient(accelerated=True),
    "pdfp": PDFP(),
    "dual-ascent": DualGradient(),
    "dual-accelerated": DualGradient(accelerated=True),
    "alm": ALM(),
    "proximal-alm": ProximalALM(),
    "balanced-alm": ProximalALM(balanced=True),
    "linearised-admm": BlockADMM(linearise="prox"),
    "back-substitution": BlockADMM(scheme="back-substitution"),
    "parallel-admm": BlockADMM(scheme="parallel"),
    "block-splitting": BlockSplittingADMM(),
    "consensus": ConsensusADMM(),
    "exchange": ExchangeADMM(),
    "decentralised": DecentralisedADMM(),
    "factorisation-admm": FactorisationADMM(),
}


def as_method(method: Any) -> Method[Any, Any]:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method is {method!r}; expected a name or a method such as ppa.ADMM()")
    if method not in NAMED:
        raise ValueError(f"method is {method!r}; expected one of {', '.join(map(repr, NAMED))}")
    return NAMED[method]


def default_name(problem: Problem) -> str:
    """The advised method, or else the form of ADMM that needs no inner loop."""
    if problem.advice is not None and problem.advice.method is not None:
        return problem.advice.method
    method = ADMM()._choose(problem)
    if type(method) is not ADMM or not isinstance(problem, (Composite, Separable)):
        return "admm"
    inner = method._recast(problem).problem
    equations = equations_of(inner.f, [A for _, A in inner.terms], inner.x0)
    return "admm" if equations.is_direct else "proximal-admm"


def fitting(problem: Problem) -> list[str]:
    """The names of the methods that can solve ``problem``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> "pdhg" in ppa.methods.fitting(ppa.models.trend_filter(torch.rand(8), 0.1))
        True
    """
    names = []
    for name, method in NAMED.items():
        try:
            method._choose(problem)._recast(problem)
        except UnsuitableError:
            continue
        names.append(name)
    return names


def prepare(
    method: Method[Any, Any], problem: Problem, fixed_steps: bool = False
) -> tuple[Recast, Method[Any, Any]]:
    """``problem`` in ``method``'s form, and ``method`` configured for it."""
    try:
        recast = method._recast(problem)
    except UnsuitableError as reason:
        raise ValueError(
            f"method {type(method).__name__} does not fit this problem: {reason}. "
            f"These do: {', '.join(map(repr, fitting(problem)))}"
        ) from None
    posed = with_hints(recast.problem)
    if (advice := posed.advice) is not None:
        advice = advice._replace(fixed_steps=True) if fixed_steps else following_weights(advice)
    return recast._replace(problem=posed), method.configure(changed(posed, advice=advice))
