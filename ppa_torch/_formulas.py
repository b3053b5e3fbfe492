"""Entrywise arithmetic on a few numbers, for which each torch operation is too slow.

On a GPU a formula runs as one kernel. On the CPU, the stopping criterion passes NumPy's numbers
through its formula, which are up to ten times as fast as tensors.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from torch import Tensor

from . import _modes

F = TypeVar("F", bound=Callable[..., Any])
Numbers = Any
"""A tensor, or else a NumPy array or scalar."""
Shortcut = Callable[[Callable[..., Any], tuple[Any, ...]], Any]
"""``(function, arguments) ↦`` the function's result, or ``None`` if there is no kernel for it."""

shortcuts: list[Shortcut] = []
"""`backends` enters itself here, so that the modules with formulas need not import it."""


def formula(function: F) -> F:
    """Marks ``function`` as entrywise: it neither reshapes, reduces nor reads a tensor.

    Its first argument is `Numbers`. The others, and its result, are real ones, hashable settings
    or tuples of these. Any result may come back broadcast to the shape of all arguments together.
    """

    @functools.wraps(function)
    def run(first: Numbers, *rest: Any) -> Any:
        if not isinstance(first, Tensor):
            return function(first, *rest)
        if not _modes.on_host(first):
            for shortcut in shortcuts:
                if (result := shortcut(function, (first, *rest))) is not None:
                    return result
        return function(first, *rest)

    return cast(F, run)


def at_least(x: Numbers, low: Any) -> Numbers:
    if isinstance(x, Tensor):
        return x.clamp_min(low)
    return np.maximum(x, low) if x.ndim else type(x)(low) if x < low else x


def at_most(x: Numbers, high: Any) -> Numbers:
    if isinstance(x, Tensor):
        return x.clamp_max(high)
    return np.minimum(x, high) if x.ndim else type(x)(high) if x > high else x
