"""Operators from the user's own functions."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._batch import constant, dot, seeded_noise, squared_norm
from .._checks import InputWarning, warn
from .._modes import capturing, differentiated, graph_nodes, private_graph, readable, transformed
from .._tree import is_ours, nodes
from ._base import Operator
from ._opaque import linear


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
        origin = self._origin[:1].expand(y.shape[0], *self._origin.shape[1:])
        if transformed():
            return torch.func.vjp(self._forward, origin.contiguous())[1](y)[0]
        # Unlike torch.func, plain autograd works inside a checkpoint and with any Function.
        recording = torch.is_grad_enabled()
        with torch.inference_mode(False), private_graph():
            origin = torch.zeros(origin.shape, dtype=origin.dtype, device=y.device)
            image = self._forward(origin.requires_grad_())
            if not _reaches(image, origin):
                raise TypeError(
                    "autograd cannot follow the operator, so it cannot supply the adjoint; "
                    "expected a function of torch operations, or else give adjoint= too"
                )
            if recording and _has_other_leaves(image, origin):
                return torch.autograd.grad(image, origin, y, create_graph=True)[0]
            pulled = torch.autograd.grad(image, origin, y.detach().clone())[0]
        # The derivative of the adjoint is known, so the map's backward pass needs none.
        return _Pulled.apply(y, self, [pulled]) if differentiated(y) else pulled

    def _channels_of(self, count: int) -> int:
        with torch.no_grad():
            return self._forward(self._origin).shape[1]

    def norm(self, like: Tensor) -> Tensor:
        return super().norm(like) if self._norm is None else constant(self._norm, like)


class _Pulled(torch.autograd.Function):
    """Attaches ``Aᵀy``, which has been computed already, to ``y``."""

    @staticmethod
    def forward(ctx: Any, y: Tensor, A: Operator, result: list[Tensor]) -> Tensor:
        ctx.A = A
        return result.pop()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return ctx.A(grad), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *rest: None) -> Tensor:
        return ctx.A.adjoint(tangent)


def _reaches(result: Tensor, leaf: Tensor) -> bool:
    nodes = graph_nodes([result])
    return result is leaf or any(getattr(node, "variable", None) is leaf for node in nodes)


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


def _adjoint_ratio(A: Operator, like: Tensor) -> Tensor:
    """``⟨Ax, y⟩ / ⟨x, Aᵀy⟩`` for each sample, which is 1 if the adjoint is exact."""
    noise = seeded_noise(A(like))
    back = A.adjoint(noise)
    x = back + back.abs().mean() * seeded_noise(back, 1)
    return dot(A(x), noise) / dot(x, back)


def _is_differentiable(A: Operator, like: Tensor) -> bool:
    with torch.inference_mode(False), private_graph():
        origin = torch.zeros(like.shape, dtype=like.dtype, device=like.device, requires_grad=True)
        try:
            return _reaches(A(origin), origin)
        except RuntimeError:  # As from .numpy() on a tensor that requires a gradient.
            return False


class Outside(Operator):
    """An operator that autograd cannot follow, as one in NumPy. Its adjoint, times ``scale``,
    serves as its backward pass."""

    _batch_first = False
    _wraps_a_map = True

    def __init__(self, A: Operator, scale: float) -> None:
        self.A, self.scale = A, scale

    def _there(self, x: Tensor) -> Tensor:
        return self.A(x.detach()).to(x.device)

    def _back(self, y: Tensor) -> Tensor:
        return self.scale * self.A.adjoint(y.detach()).to(y.device)

    def __call__(self, x: Tensor) -> Tensor:
        return linear(self._there, self._back, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return linear(self._back, self._there, y)


def _rescaled(A: Operator, like: Tensor) -> Outside:
    """``A``, with its rough adjoint scaled to be right for a flat image, and a warning."""
    flat = torch.ones_like(like)
    image = A(flat)
    scale = float(squared_norm(image).sum() / dot(flat, A.adjoint(image)).sum())
    warn(
        "the operator's A_adjoint is not the exact adjoint of A, and autograd cannot follow A to "
        "supply that; the result is only as near to the optimum as A_adjoint is to the adjoint",
        InputWarning,
    )
    return Outside(A, scale if 0 < abs(scale) < math.inf else 1.0)


def vetted(A: Operator, like: Tensor) -> Operator:
    """A user's operator on tensors such as ``like``, once it has been found linear.

    The back-projection of some physics only resembles the adjoint, and autograd then supplies the
    true one. These tests read a number on the host. A trace or a CUDA graph cannot, so it skips
    them and always takes autograd's adjoint.
    """
    if not is_foreign(A) or isinstance(A, Outside):
        return A
    doubtful = any([isinstance(part, Physics) for part in nodes(A)])  # noqa: C419  For the compiler.
    with torch.no_grad():
        if readable(like) and not capturing(like):
            _refuse_nonlinear(A, like)
            exact = not (doubtful and ((_adjoint_ratio(A, like) - 1).abs() > 1e-3).any())
            if not _is_differentiable(A, like):
                return Outside(A, 1.0) if exact else _rescaled(A, like)
            doubtful = not exact
    if not doubtful:
        return A
    return LinearMap(A.physics.A if isinstance(A, Physics) else A, like)
