"""The unrolled gradient in ``O(√iterations)`` memory."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .._batch import seeded_noise
from .._modes import any_true, capturing, readable
from .._snapshot import shares_memory, snapshot
from .._tree import nodes
from ..backends import Route, Stage, are_on, switched
from ..operators import LinearMap
from ._loop import Run, advance
from ._precision import full_precision
from ._recheck import Recheck
from ._trouble import spacing_of


class _ChangeGuard:
    """Notices a change, between the two passes, in the user's code that no snapshot can copy."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        parts = {id(part): part for stage in stages for part in nodes(stage.problem)}.values()
        modules = [m for part in parts for m in vars(part).values() if isinstance(m, nn.Module)]
        self.versions = [(p, p._version) for module in modules for p in module.parameters()]
        self.maps = [part for part in parts if isinstance(part, LinearMap)]
        self.images, self.waiting = self._images(), False

    def _images(self) -> list[Tensor]:
        usable = [A for A in self.maps if readable(A._origin) and not capturing(A._origin)]
        with torch.no_grad():
            return [A(seeded_noise(A._origin)) for A in usable]

    def check(self) -> None:
        if not self.waiting:
            return
        pairs = zip(self._images(), self.images, strict=False)
        moved = any((now - then).norm() > 1e-4 * then.norm() for now, then in pairs)
        if moved or any(p._version != version for p, version in self.versions):
            raise RuntimeError(
                'backward="checkpoint" repeats its steps, but an operator or a denoiser has been '
                "replaced or modified by an inplace operation since the forward pass"
            )


def checkpointed(route: Route, run: Run, max_iter: int, tol: float, recheck: Recheck | None) -> Run:
    """Keep only the states between segments, and run each segment again in the backward pass.

    The number of steps is not known in advance, so each segment is a little longer than the last:
    ``k`` steps make ``O(√k)`` segments, each of ``O(√k)`` steps.
    """
    run, stages = snapshot(run), route.stages
    if shares_memory(stages[0].problem):
        stages, recheck = snapshot((tuple(stages), recheck))
        route = Route(stages)
    kernels, guard = are_on(), _ChangeGuard(stages)
    route.prepare()  # Otherwise each segment would keep tables of its own.

    def segment(run: Run, steps: range) -> Run:
        with full_precision(stages[0].problem.like), switched(kernels):
            guard.check()
            return advance(route, run, steps, tol, None, recheck, whole=False)

    start, length = 0, 2
    while start < max_iter and (tol == 0 or any_true(run.running)):
        # A segment's last step is measured, and must not let a sample stop sooner.
        end = spacing_of(stages[0]).following(start + length - 1) if tol > 0 else start + length
        steps = range(start, min(end, max_iter))
        run = checkpoint(segment, run, steps, use_reentrant=False)
        start, length = steps.stop, length + 2
    guard.waiting = True
    return run
