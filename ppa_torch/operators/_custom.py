"""An operator from the user's own function."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._batch import constant
from ._base import Operator


class LinearMap(Operator):
    """A linear function of a batch, real or complex, as an operator.

    Args:
        forward: Maps ``(N, ...)`` to ``(N, ...)``, each sample on its own.
        like: A tensor with the shape, dtype and device of the input.
        adjoint: The adjoint. Autograd supplies it if it is left out.
        norm: A bound on the spectral norm, or one per sample. It is estimated if it is left out.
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
        return torch.func.vjp(self._forward, self._origin)[1](y)[0]

    def norm(self, like: Tensor) -> Tensor:
        return super().norm(like) if self._norm is None else constant(self._norm, like)
