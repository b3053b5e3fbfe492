"""The base class of a method that wraps another, and hands most calls on to it."""

from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

from torch import Tensor

from ..problems import Problem, Recast
from ._base import Method

S = TypeVar("S")


@dataclass(frozen=True, eq=False)
class Wrapper(Method[Any, S]):
    method: Any

    def _choose(self, problem: Problem) -> Self:
        return replace(self, method=self.method._choose(problem))

    def _recast(self, problem: Problem) -> Recast:
        return self.method._recast(problem)

    def configure(self, problem: Any) -> Self:
        return replace(self, method=self.method.configure(problem))

    def caveat(self, problem: Any) -> str | None:
        return None if self.method.unchecked else self.method.caveat(problem)

    def _combine(self, partial_sums: Tensor) -> Tensor:
        return self.method._combine(partial_sums)
