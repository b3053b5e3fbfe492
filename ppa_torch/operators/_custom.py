"""Operators from the user's own functions."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._batch import constant, dot, seeded_noise
from .._modes import capturing, private_graph, readable, transformed
from ._base import Operator


class LinearMap(Operator):
    """A linear function of a batch, real or complex, as an operator.

    Args:
        forward: Maps ``(N, ...)`` to ``(N, ...)``, each sample on its own.
        like: A tensor with the shape, dtype and device of the input.
        adjoint: The adjoint. Autograd supplies it if it is left out.
        norm: A bound on the spectral norm, or one per sample. It is estimated if it is left out.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> running_sum = ppa.operators.LinearMap(lambda x: x.cumsum(1), like=torch.zeros(1, 3))
        >>> running_sum.adjoint(torch.ones(1, 3))
        tensor([[3., 2., 1.]])
    """

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        like: Tensor,
        adjoint: Callable[[Tensor], Tensor] | None = None,
        norm: float | Tensor | None = None,
    ) -> None:
        self._forward, self._adjoint, self._norm = forward, adjoint, norm
        self._origin = torch.zeros_like(like)

    def __call__(self, x: Tensor) -> Tensor:
        return self._forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        if self._adjoint is not None:
            return self._adjoint(y)
        if transformed() or torch.is_inference_mode_enabled():
            return torch.func.vjp(self._forward, self._origin)[1](y)[0]
        # Unlike torch.func, plain autograd works inside a checkpoint.
        differentiable = torch.is_grad_enabled()
        with private_graph():
            origin = self._origin.clone().requires_grad_()
            return torch.autograd.grad(
                self._forward(origin), origin, y, create_graph=differentiable
            )[0]

    def norm(self, like: Tensor) -> Tensor:
        return super().norm(like) if self._norm is None else constant(self._norm, like)


def is_physics(value: Any) -> bool:
    return callable(getattr(value, "A", None)) and callable(getattr(value, "A_adjoint", None))


class Physics(Operator):
    """An object with the methods ``A`` and ``A_adjoint``, such as a physics of deepinv."""

    _batch_first = False

    def __init__(self, physics: Any) -> None:
        self.physics = physics

    def __call__(self, x: Tensor) -> Tensor:
        return self.physics.A(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.physics.A_adjoint(y)

    def _rebuilt(self, y: Tensor, **sources: Tensor) -> Operator:
        """Some back-projections only resemble the adjoint; autograd then supplies the true one.

        The test reads one number on the host. A trace or a CUDA graph cannot, so it always takes
        autograd's adjoint.
        """
        if readable(y) and not capturing(y) and self._has_exact_adjoint(y):
            return self
        return LinearMap(self.physics.A, self.adjoint(y.detach()))

    def _has_exact_adjoint(self, y: Tensor) -> bool:
        with torch.no_grad():
            noise = seeded_noise(y)
            back = self.adjoint(noise)
            x = back + back.abs().mean() * seeded_noise(back, 1)
            mismatch = dot(self(x), noise) / dot(x, back) - 1
        return not (mismatch.abs() > 1e-3).any()
