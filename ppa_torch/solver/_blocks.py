"""A run that stops by itself, as one CUDA graph for each block of steps between two tests."""

from collections.abc import Sequence

import torch

from .. import fused
from .._capture import Tape
from .._tree import mapped, tensors
from ._loop import Run, Stage, advance
from ._scrutiny import Scrutiny
from ._spacing import Spacing

_SPARE = 2
"""The blocks cover this many times the steps of the rehearsal."""


def in_blocks(
    tape: Tape, stages: Sequence[Stage], run: Run, max_iter: int, tol: float,
    scrutiny: Scrutiny | None,
) -> Run:  # fmt: skip
    """As `advance`. Every block writes into the same tensors, so that any may be the last."""
    prepared, spacing = fused.Shared(), Spacing.of(*stages[0])
    fused.twin(*stages[0], prepared)
    start, most = 0, min(_SPARE * tape.steps, max_iter)
    while start < most:
        steps = range(start, min(spacing.following(start), max_iter))
        new = advance(stages, run, steps, tol, None, prepared, scrutiny)
        paused, new = new.paused, new._replace(paused=None)
        if start == 0:
            held = mapped(lambda t: t.clone(memory_format=torch.contiguous_format), new)
        else:
            for old, part in zip(tensors(held), tensors(new), strict=True):
                old.copy_(part)
        run, start = held._replace(paused=paused), steps.stop
        tape.cut(held.running.any() if len(held.running) > 1 else held.running, start >= most)
    return held
