"""The unrolled gradient in ``O(√iterations)`` memory."""

from collections.abc import Sequence

from torch.utils.checkpoint import checkpoint

from .._modes import any_true
from ._loop import Run, Stage, advance


def checkpointed(stages: Sequence[Stage], run: Run, max_iter: int, tol: float) -> Run:
    """Keep only the states between segments, and run each segment again in the backward pass.

    The number of steps is not known in advance, so each segment is a little longer than the last:
    ``k`` steps make ``O(√k)`` segments, each of ``O(√k)`` steps.
    """
    unit = stages[0].problem._check_every  # Segments end where the loop tests anyway.
    start, length = 0, unit
    while start < max_iter and (tol == 0 or any_true(run.running)):
        steps = range(start, min(start + length, max_iter))
        run = checkpoint(advance, stages, run, steps, tol, use_reentrant=False)
        start, length = steps.stop, length + unit
    return run
