"""Methods by name, and the pairing of a method with a problem."""

from typing import Any

from ..problems import Problem
from ..problems._convert import Misfit, Recast
from ._admm import ADMM
from ._base import Method
from ._primal_dual import CPPA, PDHG

NAMED: dict[str, Method[Any, Any]] = {
    "admm": ADMM(),
    "pdhg": PDHG(),
    "cppa": CPPA(),
}


def as_method(method: Any) -> Method[Any, Any]:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method is {method!r}; expected a name or a method such as ppa.ADMM()")
    if method not in NAMED:
        raise ValueError(f"method is {method!r}; expected one of {', '.join(map(repr, NAMED))}")
    return NAMED[method]


def fitting(problem: Problem) -> list[str]:
    """The names of the methods that can solve ``problem``."""
    names = []
    for name, method in NAMED.items():
        try:
            method.choose(problem).recast(problem)
        except Misfit:
            continue
        names.append(name)
    return names


def prepare(method: Method[Any, Any], problem: Problem) -> tuple[Recast, Method[Any, Any]]:
    """``problem`` in ``method``'s form, and ``method`` configured for it."""
    try:
        recast = method.recast(problem)
    except Misfit as reason:
        raise ValueError(
            f"method {type(method).__name__} does not fit this problem: {reason}. "
            f"These do: {', '.join(map(repr, fitting(problem)))}"
        ) from None
    return recast, method.configure(recast.problem)
