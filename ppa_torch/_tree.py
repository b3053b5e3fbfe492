"""Maps over the tensors held by states, problems and methods."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

T = TypeVar("T")


class Node:
    """An immutable object whose tensors `mapped` may reach."""


def rebuild(old: tuple[Any, ...], items: list[Any]) -> Any:
    """A tuple of ``old``'s type that holds ``items``."""
    return type(old)(*items) if hasattr(old, "_fields") else tuple(items)


def mapped(function: Callable[..., Tensor], tree: T, *others: Any) -> T:
    """Apply ``function`` to each tensor of ``tree``, and those in its place in ``others``."""
    result: Any = tree
    if isinstance(tree, Tensor):
        result = function(tree, *others)
    elif isinstance(tree, tuple):
        items = [mapped(function, *group) for group in zip(tree, *others, strict=True)]
        result = rebuild(tree, items)
    elif isinstance(tree, Node):
        result = object.__new__(type(tree))
        vars(result).update({name: mapped(function, item) for name, item in vars(tree).items()})
    return result


def changed(node: T, **members: Any) -> T:
    """A copy of ``node`` that shares all its other members."""
    copy = object.__new__(type(node))
    vars(copy).update({**vars(node), **members})
    return copy


def tensors(tree: Any) -> list[Tensor]:
    """The tensors of ``tree``, in order."""
    if isinstance(tree, (tuple, Node)):
        items = tree if isinstance(tree, tuple) else vars(tree).values()
        return [tensor for item in items for tensor in tensors(item)]
    return [tree] if isinstance(tree, Tensor) else []


def nodes(tree: Any) -> list[Node]:
    """The nodes of ``tree``, itself included."""
    if isinstance(tree, Node):
        return [tree, *nodes(tuple(vars(tree).values()))]
    return [node for item in tree for node in nodes(item)] if isinstance(tree, tuple) else []


def select(tree: T, index: Tensor | slice, batch: int) -> T:
    """Some samples of a tree in which every tensor's first axis has length ``batch`` or 1."""
    return mapped(lambda x: x[index] if x.ndim and x.shape[0] == batch else x, tree)


def is_ours(value: Any) -> bool:
    """Whether ``value`` is of one of the library's own classes, and not of a user's subclass."""
    return type(value).__module__.partition(".")[0] == "ppa_torch"
