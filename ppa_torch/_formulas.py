"""Entrywise arithmetic that a device may run as one kernel.

On a GPU each torch operation is a launch, which takes longer than a few numbers' arithmetic.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from torch import Tensor

from . import _modes

F = TypeVar("F", bound=Callable[..., Any])
Shortcut = Callable[[Callable[..., Any], tuple[Any, ...]], Any]
"""``(function, arguments) ↦`` the function's result, or ``None`` if there is no kernel for it."""

shortcuts: list[Shortcut] = []
"""`fused` enters itself here, so that the modules with formulas need not import it."""


def formula(function: F) -> F:
    """Marks ``function`` as entrywise: it neither reshapes, reduces nor reads a tensor.

    Its first argument is a tensor. The others, and its result, are real tensors, hashable settings
    or tuples of these. Any result may come back broadcast to the shape of all arguments together.
    """

    @functools.wraps(function)
    def run(first: Tensor, *rest: Any) -> Any:
        if not _modes.on_host(first):
            for shortcut in shortcuts:
                if (result := shortcut(function, (first, *rest))) is not None:
                    return result
        return function(first, *rest)

    return cast(F, run)
