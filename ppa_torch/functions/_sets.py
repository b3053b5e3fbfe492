"""Constraints: sets with cheap projections."""

import math

import torch
from torch import Tensor

from .._batch import Scalar, along, dot, squared_norm
from ._base import Form, Set
from ._norms import project_groups


class Box(Set):
    """``low ≤ x ≤ high``. ``Box(0)`` is the non-negative orthant."""

    def __init__(self, low: Scalar = -math.inf, high: Scalar = math.inf) -> None:
        self.low, self.high = low, high

    def project(self, v: Tensor) -> Tensor:
        return torch.where(v < self.low, self.low, torch.where(v > self.high, self.high, v))

    def prox_conjugate(self, v: Tensor, step: Tensor) -> Tensor:
        x = v / step
        return step * (x - self.project(x))

    def form(self) -> Form:
        return Form("box", self.low, self.high)


class Point(Set):
    """``x = target``."""

    def __init__(self, target: Tensor) -> None:
        self.target = target

    def project(self, v: Tensor) -> Tensor:
        return self.target.expand_as(v)

    def prox_conjugate(self, v: Tensor, step: Tensor) -> Tensor:
        return v - step * self.target


class Ball(Set):
    """``‖x − centre‖₂ ≤ radius``, over each whole sample."""

    def __init__(self, radius: Scalar = 1.0, centre: Scalar = 0.0) -> None:
        self.radius, self.centre = radius, centre

    def project(self, v: Tensor) -> Tensor:
        return self.centre + project_groups(v - self.centre, self.radius, range(1, v.ndim))


class HalfSpace(Set):
    """``⟨normal, x⟩ ≤ offset``; ``offset`` is a number or has one entry per sample."""

    def __init__(self, normal: Tensor, offset: Scalar = 0.0) -> None:
        self.normal, self.offset = normal, offset

    def project(self, v: Tensor) -> Tensor:
        normal = self.normal.expand_as(v)
        excess = (dot(normal, v) - self.offset).clamp_min(0)
        return v - along(excess / squared_norm(normal), v) * normal


class Cardinality(Set):
    """At most ``count`` non-zero entries per sample. Not convex."""

    convex = False

    def __init__(self, count: int) -> None:
        self.count = count

    def project(self, v: Tensor) -> Tensor:
        flat = v.flatten(1)
        largest = flat.abs().topk(min(self.count, flat.shape[1]), 1).indices
        return torch.zeros_like(flat).scatter(1, largest, flat.gather(1, largest)).view_as(v)


class Boolean(Set):
    """Every entry is 0 or 1. Not convex."""

    convex = False

    def project(self, v: Tensor) -> Tensor:
        return v.clamp(0, 1).round()
