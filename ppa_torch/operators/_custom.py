"""Operators from the user's own functions."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._batch import constant, dot, seeded_noise, squared_norm
from .._modes import capturing, graph_nodes, private_graph, readable, transformed
from .._tree import is_ours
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

    _wraps_a_map = True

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
        recording = torch.is_grad_enabled()
        with private_graph():
            origin = self._origin.clone().requires_grad_()
            image = self._forward(origin)
            # The graph of a convolution would otherwise make the result depend on the origin.
            recording = recording and (y.requires_grad or _has_other_leaves(image, origin))
            return torch.autograd.grad(image, origin, y, create_graph=recording)[0]

    def norm(self, like: Tensor) -> Tensor:
        return super().norm(like) if self._norm is None else constant(self._norm, like)


def _has_other_leaves(result: Tensor, leaf: Tensor) -> bool:
    """Whether a gradient can flow from ``result`` to any tensor but ``leaf``."""
    return any(getattr(node, "variable", leaf) is not leaf for node in graph_nodes([result]))


def is_physics(value: Any) -> bool:
    return callable(getattr(value, "A", None)) and callable(getattr(value, "A_adjoint", None))


class Physics(Operator):
    """An object with the methods ``A`` and ``A_adjoint``, such as a physics of deepinv."""

    _batch_first = False
    _wraps_a_map = True

    def __init__(self, physics: Any) -> None:
        self.physics = physics

    def __call__(self, x: Tensor) -> Tensor:
        return self.physics.A(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.physics.A_adjoint(y)


def is_foreign(A: Operator) -> bool:
    """Whether the user's own code computes ``A``."""
    return getattr(A, "_wraps_a_map", not is_ours(A))


def _refuse_nonlinear(A: Operator, like: Tensor) -> None:
    """Raise unless ``A`` is linear. The probes are positive, as images are. Their blend is not, and
    its weights do not add up to one, so it also shows a clamp or an offset.
    """
    first, second = (seeded_noise(like, seed).abs().to(like.dtype) for seed in (1, 2))
    a, b = 2 * A(first), 3 * A(second)
    error, size = (
        squared_norm(A(2 * first - 3 * second) - (a - b)),
        squared_norm(a) + squared_norm(b),
    )
    if (size.isfinite() & ~(error <= 1e-4 * size)).any():
        name = type(getattr(A, "physics", A)).__name__
        raise ValueError(
            f"the operator, a {name}, is not linear: A(2u − 3v) differs from 2·A(u) − 3·A(v); "
            "expected a linear map, with no noise, clipping or offset in it"
        )


def _has_exact_adjoint(A: Operator, like: Tensor) -> bool:
    noise = seeded_noise(A(like))
    back = A.adjoint(noise)
    x = back + back.abs().mean() * seeded_noise(back, 1)
    return not ((dot(A(x), noise) / dot(x, back) - 1).abs() > 1e-3).any()


def vetted(A: Operator, like: Tensor) -> Operator:
    """A user's operator on tensors such as ``like``, once it has been found linear.

    The back-projection of some physics only resembles the adjoint, and autograd then supplies the
    true one. Both tests read a number on the host. A trace or a CUDA graph cannot, so it skips the
    first and always takes autograd's adjoint.
    """
    if not is_foreign(A):
        return A
    with torch.no_grad():
        if readable(like) and not capturing(like):
            _refuse_nonlinear(A, like)
            if not isinstance(A, Physics) or _has_exact_adjoint(A, like):
                return A
    return LinearMap(A.physics.A, like) if isinstance(A, Physics) else A
