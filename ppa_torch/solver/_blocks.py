"""A run that stops by itself, as one CUDA graph for each block of steps between two tests."""

import torch

from .._capture import Tape
from .._tree import mapped, tensors
from ..backends import Route
from ._loop import Run, advance
from ._recheck import Recheck
from ._trouble import spacing_of

_SPARE = 2
"""The blocks cover this many times the steps that the eager call before the capture took."""


def in_blocks(
    tape: Tape, route: Route, run: Run, max_iter: int, tol: float,
    recheck: Recheck | None,
) -> Run:  # fmt: skip
    """Capture what `advance` does. All blocks write to the same tensors, so any may be the last."""
    route.prepare()
    spacing = spacing_of(route.stage(0))
    start, most = 0, min(_SPARE * tape.steps, max_iter)
    while start < most:
        steps = range(start, min(spacing.following(start), max_iter))
        new = advance(route, run, steps, tol, None, recheck, whole=False)
        paused, new = new.paused, new._replace(paused=None)
        if start == 0:
            held = mapped(lambda t: t.clone(memory_format=torch.contiguous_format), new)
        else:
            for old, part in zip(tensors(held), tensors(new), strict=True):
                old.copy_(part)
        run, start = held._replace(paused=paused), steps.stop
        tape.cut(held.running.any() if len(held.running) > 1 else held.running, start >= most)
    return held
