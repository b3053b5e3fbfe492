"""Tells a progress bar how far a solve has come. Unlike a callback, it never slows the steps."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

_watcher: ContextVar[Callable[[float], None] | None] = ContextVar("watcher", default=None)


@contextmanager
def watched(watcher: Callable[[float], None]) -> Iterator[None]:
    """Report progress to ``watcher``, as shares that rise and stay below 1 over all
    solves inside."""
    reached = 0.0

    def rise(share: float) -> None:
        nonlocal reached
        if reached < share < 1:
            watcher(reached := share)

    token = _watcher.set(rise)
    try:
        yield
    finally:
        _watcher.reset(token)


def report(residual: Tensor, tol: float) -> None:
    """Estimate the share of the steps that is done. The residual falls about as their inverse
    square.
    """
    if (watcher := _watcher.get()) is not None:
        watcher(math.sqrt(tol / max(float(residual.max()), tol)))
