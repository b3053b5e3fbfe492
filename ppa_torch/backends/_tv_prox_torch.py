"""TV denoising of planes in torch, and its derivative. The kernels do the same.

With ``z = (y − mean) / lam``, the solution is ``y − lam·Dᵀu``, where ``u`` minimises
``‖z − Dᵀu‖²`` over fields no longer than 1. Differences stop at the edge. The forward pass is the
accelerated dual method (Beck and Teboulle 2009), and the backward pass conjugate gradients.
"""

import torch
from torch import Tensor

from .. import _modes
from .._batch import along, dot, squared_norm
from ..functions import GroupNorm, differences_within
from ..operators import Gradient
from ._layout import ADJOINT_MARGIN, ADJOINT_TESTS, PLANE_OVERRUN, PLANE_TESTS


class Planes:
    """A batch of planes. Unless ``stops``, a GPU takes every step, so that the host never waits for
    it.
    """

    def __init__(self, like: Tensor, isotropic: bool, stops: bool = True) -> None:
        self.may_read = _modes.readable(like) and (stops or _modes.on_host(like))
        self.D, self.norm = Gradient(like.ndim - 1), GroupNorm(1.0, (1,) * isotropic)
        self.counted, self.tau = differences_within(like.shape[1:], like), 0.25 / (like.ndim - 1)

    def slopes(self, x: Tensor) -> Tensor:
        return self.D(x) * self.counted

    def project(self, t: Tensor) -> Tensor:
        return self.norm.prox_conjugate(t, t)

    def _is_done(self, z: Tensor, u: Tensor, goal: Tensor, share: float) -> Tensor:
        """Whether each plane has met its goals.

        The squared distance to the solution is at most the gap, and at most ``‖z − Dᵀu‖²``.
        """
        adjoint = self.D.adjoint(u)
        g = self.slopes(z - adjoint)
        value = self.norm.value(g)
        enough = goal + share * (value + squared_norm(adjoint) / 2)
        return ~(value - dot(u, g) > enough) | (squared_norm(z - adjoint) < goal)

    def solve(
        self, z: Tensor, goal: Tensor, share: float, most: int, overrun: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """``Dᵀu``; the field ``t`` whose projection is the next ``u``; and the steps.

        A plane is done when its duality gap is at most ``goal`` plus ``share`` of its objective.
        With ``overrun``, ``t`` is from a later step.
        """
        answer = last = u = ahead = torch.zeros_like(self.slopes(z))
        steps = ends = torch.zeros(len(z), dtype=torch.int32, device=z.device)
        for k in range(1, most + 1):
            old, u = u, self.project(ahead + self.tau * self.slopes(z - self.D.adjoint(ahead)))
            ahead = u + (k - 1) / (k + 2) * (u - old)
            if k % PLANE_TESTS == 0 or k == most:
                now = (steps == 0) & (self._is_done(z, u, goal, share) | (k == most))
                answer, steps = torch.where(along(now, u), u, answer), steps.masked_fill(now, k)
                ends = ends.masked_fill(now, min(PLANE_OVERRUN * k, most) if overrun else k)
                last = torch.where(along(ends == k, u), u, last)
                if self.may_read and not _modes.any_true((steps == 0) | (ends > k)):
                    break
        t = last + self.tau * self.slopes(z - self.D.adjoint(last))
        return self.D.adjoint(answer), t, steps

    def derivative(self, grad: Tensor, t: Tensor, tol: float, most: int) -> tuple[Tensor, Tensor]:
        """The Jacobian at ``t`` times ``grad``, to about ``tol``; and the steps.

        It is ``v = grad − Dᵀw``, where ``w`` is the fixed point of the forward step with the
        projection's derivative in the projection's place. That is a symmetric linear system. Each
        step of conjugate gradients tells how much it takes off the squared error of ``v``, and
        after ``k`` steps about ``k`` times as much is left (Hestenes and Stiefel 1952).
        """
        length = t.square().sum(1, keepdim=True).sqrt() if self.norm.dims else t.abs()
        length = length.clamp_min(1)
        normal = t / length * (length > 1)

        def tangential(x: Tensor) -> Tensor:
            w = self.tau * self.slopes(x)
            return w - normal * (
                (normal * w).sum(1, keepdim=True) if self.norm.dims else normal * w
            )

        v, residual = grad, tangential(grad)
        direction = residual / length
        energy = dot(residual, direction)
        rounding = (8 * torch.finfo(grad.dtype).eps) ** 2 * squared_norm(grad)
        going, gained = energy > rounding * self.tau, torch.zeros_like(energy)
        steps = torch.zeros(len(grad), dtype=torch.int32, device=grad.device)
        for k in range(1, most + 1):
            adjoint, bend = self.D.adjoint(direction), (length - 1) * direction
            curvature = self.tau * squared_norm(adjoint) + dot(direction, bend)
            step = torch.where(going, energy / curvature, 0.0)
            v, gained = v - along(step, v) * adjoint, gained + step * energy / self.tau
            residual = residual - along(step, t) * (tangential(adjoint) + bend)
            previous, energy = energy, dot(residual, residual / length)
            keep = torch.where(going, energy / previous, 0.0)
            direction = residual / length + along(keep, t) * direction
            steps, going = steps + going, going & (energy > rounding * self.tau)
            if k % ADJOINT_TESTS == 0:
                left, gained = gained * (k / ADJOINT_TESTS), torch.zeros_like(gained)
                going = going & (left > (ADJOINT_MARGIN * tol) ** 2 * squared_norm(v))
                if self.may_read and not _modes.any_true(going):
                    break
        return v, steps
