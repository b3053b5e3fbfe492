"""The unrolled gradient in ``O(√iterations)`` memory."""

from collections.abc import Sequence
from typing import Any

from torch.utils.checkpoint import checkpoint

from .. import fused
from .._modes import any_true
from ._loop import Run, Stage, advance
from ._precision import full_precision
from ._spacing import Spacing


def checkpointed(stages: Sequence[Stage], run: Run, max_iter: int, tol: float) -> Run:
    """Keep only the states between segments, and run each segment again in the backward pass.

    The number of steps is not known in advance, so each segment is a little longer than the last:
    ``k`` steps make ``O(√k)`` segments, each of ``O(√k)`` steps.
    """
    prepared = fused.Shared()
    fused.twin(*stages[0], prepared)  # Otherwise each segment would keep tables of its own.

    def segment(*arguments: Any) -> Run:
        with full_precision(stages[0].problem.like):
            return advance(*arguments)

    start, length = 0, 2
    while start < max_iter and (tol == 0 or any_true(run.running)):
        # A segment's last step is measured, and must not let a sample stop sooner.
        end = Spacing.of(*stages[0]).following(start + length - 1) if tol > 0 else start + length
        steps = range(start, min(end, max_iter))
        run = checkpoint(segment, stages, run, steps, tol, None, prepared, use_reentrant=False)
        start, length = steps.stop, length + 2
    return run
