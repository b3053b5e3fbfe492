"""The accelerated dual method (Beck and Teboulle 2009) in torch. The kernels do the same.

With ``z = (y − mean) / lam``, the solution is ``y − lam·Dᵀu``, where ``u`` minimises
``‖z − Dᵀu‖²`` over fields no longer than 1. Differences stop at the edge.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._batch import along, dot, squared_norm
from .._modes import readable
from ..functions import GroupNorm
from ..functions._norms import differences_within
from ..fused._layout import PLANE_TESTS
from ..operators import Gradient


class Planes:
    def __init__(self, like: Tensor, isotropic: bool) -> None:
        self.D, self.norm = Gradient(like.ndim - 1), GroupNorm(1.0, (1,) * isotropic)
        self.counted, self.tau = differences_within(like.shape[1:], like), 0.25 / (like.ndim - 1)

    def slopes(self, x: Tensor) -> Tensor:
        return self.D(x) * self.counted

    def project(self, t: Tensor) -> Tensor:
        return self.norm.prox_conjugate(t, t)

    def _run(
        self, z: Tensor, prox: Callable[[Tensor], Tensor], most: int, done: Callable[..., Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Each plane's ``u`` at the first test at which it is ``done``, and its steps."""
        kept = u = ahead = torch.zeros_like(self.slopes(z))
        steps = torch.zeros(len(z), dtype=torch.int32, device=z.device)
        for k in range(1, most + 1):
            old, u = u, prox(ahead + self.tau * self.slopes(z - self.D.adjoint(ahead)))
            ahead = u + (k - 1) / (k + 2) * (u - old)
            if k % PLANE_TESTS == 0 or k == most:
                now = (steps == 0) & (done(k, u) | (k == most))
                kept, steps = torch.where(along(now, u), u, kept), steps.masked_fill(now, k)
                if readable(steps) and steps.all():
                    break
        return kept, steps

    def solve(
        self, z: Tensor, goal: Tensor, share: float, most: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """``Dᵀu``; the field ``t`` whose projection is the next ``u``; and the steps.

        A plane is done when its duality gap is at most ``goal`` plus ``share`` of its objective.
        The squared distance to the solution is at most that gap, and at most ``‖z − Dᵀu‖²``.
        """

        def done(k: int, u: Tensor) -> Tensor:
            pull = self.D.adjoint(u)
            g = self.slopes(z - pull)
            value = self.norm.value(g)
            enough = goal + share * (value + squared_norm(pull) / 2)
            return ~(value - dot(u, g) > enough) | (squared_norm(z - pull) < goal)

        u, steps = self._run(z, self.project, most, done)
        pull = self.D.adjoint(u)
        return pull, u + self.tau * self.slopes(z - pull), steps

    def derivative(self, grad: Tensor, t: Tensor, steps: Tensor, most: int) -> Tensor:
        """The same iteration, with the projection's derivative at ``t`` in its place."""
        length = t.square().sum(1, keepdim=True).sqrt() if self.norm.dims else t.abs()
        factor = 1 / length.clamp_min(1)
        normal = t * factor * (length > 1)

        def linearised(w: Tensor) -> Tensor:
            radial = (normal * w).sum(1, keepdim=True) if self.norm.dims else normal * w
            return factor * (w - normal * radial)

        return grad - self.D.adjoint(self._run(grad, linearised, most, lambda k, _: k >= steps)[0])
