"""Copies for work that is done after a call has returned.

A checkpoint repeats its steps in the backward pass, and a `Solution` evaluates its objective when
that is first read. By then the caller may have reused a buffer, or given a physics new parameters.
"""

from operator import is_
from types import MethodType
from typing import Any

from torch import Tensor, nn

from ._modes import transformed
from ._tree import Node, T, is_ours, rebuild


def _is_copyable(value: Any) -> bool:
    """Whether it is safe to copy. A copy with a finaliser could free what the original needs."""
    plain = type(value).__new__ is object.__new__ and not hasattr(value, "__del__")
    return plain and hasattr(value, "__dict__") and not hasattr(value, "__slots__")


class _Copier:
    """Copies each object once, so that what was shared stays shared."""

    def __init__(self) -> None:
        self.made: dict[int, Any] = {}

    def copy(self, value: Any, foreign: bool = False) -> Any:
        """Copy one node. ``foreign`` is true inside a user's operator, whose modules are copied
        too.
        """
        if id(value) in self.made:
            return self.made[id(value)]
        if isinstance(value, Tensor):
            return self.made.setdefault(id(value), value.clone())
        if isinstance(value, tuple) and (type(value) is tuple or hasattr(value, "_fields")):
            items = [self.copy(item, foreign) for item in value]
            return value if all(map(is_, items, value)) else rebuild(value, items)
        if isinstance(value, Node):
            return self._object(value, getattr(value, "_wraps_a_map", not is_ours(value)))
        return self._foreign(value) if foreign else value

    def _foreign(self, value: Any) -> Any:
        if isinstance(value, MethodType):
            return MethodType(value.__func__, self._foreign(value.__self__))
        if type(value) is list:
            return [self.copy(item, True) for item in value]
        if type(value) is dict:
            return {key: self.copy(item, True) for key, item in value.items()}
        holds_a_map = isinstance(value, nn.Module) or hasattr(value, "A_adjoint")
        return self._object(value, True) if holds_a_map and _is_copyable(value) else value

    def _object(self, value: Any, foreign: bool) -> Any:
        if id(value) not in self.made:
            new = self.made[id(value)] = object.__new__(type(value))
            vars(new).update({name: self.copy(item, foreign) for name, item in vars(value).items()})
        return self.made[id(value)]


def shares_memory(node: Node) -> bool:
    """Whether ``node`` needs a `snapshot`. One that has copied its inputs says not."""
    return not getattr(node, "_owns_its_data", False)


def snapshot(tree: T) -> T:
    """``tree`` with its own copy of each tensor. If gradients are on, they reach the originals.

    A denoiser is not copied, since its calls must update its own statistics. Nor is what a plain
    function refers to. Under a transform nothing can change, so nothing is copied.
    """
    return tree if transformed() else _Copier().copy(tree)
