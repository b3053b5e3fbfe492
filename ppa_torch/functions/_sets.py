"""Constraints: sets with cheap projections."""

import math

import torch
from torch import Tensor

from .._batch import Scalar, along, dot, squared_norm
from ._base import Form, Set
from ._kinds import clipped
from ._norms import project_groups


class Box(Set):
    """``low ≤ x ≤ high``, where both broadcast against the batch ``x``. ``Box(0)`` is ``x ≥ 0``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.functions.Box(0.0, 1.0).project(torch.tensor([[-1.0, 0.5, 3.0]]))
        tensor([[0.0000, 0.5000, 1.0000]])
    """

    def __init__(self, low: Scalar = -math.inf, high: Scalar = math.inf) -> None:
        self.low, self.high = low, high

    def project(self, v: Tensor) -> Tensor:
        return clipped(v, self.low, self.high)

    def prox_conjugate(self, v: Tensor, step: Tensor) -> Tensor:
        x = v / step
        return step * (x - self.project(x))

    def form(self) -> Form:
        return Form("box", self.low, self.high)


class Point(Set):
    """``x = target``, where ``target`` broadcasts against the batch ``x``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.functions.Point(torch.tensor([[1.0, 2.0]])).project(torch.zeros(1, 2))
        tensor([[1., 2.]])
    """

    def __init__(self, target: Tensor) -> None:
        self.target = target

    def project(self, v: Tensor) -> Tensor:
        return self.target.expand_as(v)

    def prox_conjugate(self, v: Tensor, step: Tensor) -> Tensor:
        return v - step * self.target


class Ball(Set):
    """``‖x − centre‖₂ ≤ radius``, over each whole sample of a batch ``(N, ...)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.functions.Ball(1.0).project(torch.tensor([[3.0, 4.0]]))
        tensor([[0.6000, 0.8000]])
    """

    def __init__(self, radius: Scalar = 1.0, centre: Scalar = 0.0) -> None:
        self.radius, self.centre = radius, centre

    def project(self, v: Tensor) -> Tensor:
        return self.centre + project_groups(v - self.centre, self.radius, range(1, v.ndim))


class HalfSpace(Set):
    """``⟨normal, x⟩ ≤ offset``; ``offset`` is a number or has one entry per sample.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.functions.HalfSpace(torch.ones(1, 2), 1.0).project(torch.tensor([[3.0, 2.0]]))
        tensor([[1., 0.]])
    """

    def __init__(self, normal: Tensor, offset: Scalar = 0.0) -> None:
        self.normal, self.offset = normal, offset

    def project(self, v: Tensor) -> Tensor:
        normal = self.normal.expand_as(v)
        excess = (dot(normal, v) - self.offset).clamp_min(0)
        return v - along(excess / squared_norm(normal), v) * normal


class Cardinality(Set):
    """At most ``count`` non-zero entries in each sample of a batch ``(N, ...)``. Not convex.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.functions.Cardinality(1).project(torch.tensor([[1.0, -3.0, 2.0]]))
        tensor([[ 0., -3.,  0.]])
    """

    convex = False

    def __init__(self, count: int) -> None:
        self.count = count

    def project(self, v: Tensor) -> Tensor:
        flat = v.flatten(1)
        largest = flat.abs().topk(min(self.count, flat.shape[1]), 1).indices
        return torch.zeros_like(flat).scatter(1, largest, flat.gather(1, largest)).view_as(v)


class Boolean(Set):
    """Every entry of a batch ``(N, ...)`` is 0 or 1. Not convex.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.functions.Boolean().project(torch.tensor([[0.2, 0.7, 3.0]]))
        tensor([[0., 1., 1.]])
    """

    convex = False

    def project(self, v: Tensor) -> Tensor:
        return v.clamp(0, 1).round()
