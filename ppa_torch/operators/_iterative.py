"""Conjugate gradients for a symmetric, positive map, and the gradient of their solution."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._batch import along, dot, squared_norm, tiny
from .._checks import ConvergenceWarning, warn
from .._modes import any_true
from ._base import Solver


class Budget(NamedTuple):
    """When conjugate gradients stop. By default that is once only rounding is left."""

    max_iter: int = 2000
    tol: float | None = None
    """The error that the solution may have, over its length. At 0, nothing is read on the host."""
    least: Tensor | None = None
    """``(N or 1,)``: a lower bound on the map's eigenvalues, which ``tol`` needs."""


def conjugate_gradients(apply: Solver, rhs: Tensor, budget: Budget) -> Tensor:
    """The right-hand side is brought to about 1, so that its squares stay in range."""
    parts = torch.view_as_real(rhs.resolve_conj()) if rhs.is_complex() else rhs
    size = along(parts.detach().abs().flatten(1).amax(1).clamp_min(tiny(rhs) ** 2), rhs)
    return size * _at_unit_size(apply, rhs / size, *budget)


def _at_unit_size(
    apply: Solver, rhs: Tensor, max_iter: int, tol: float | None, least: Tensor | None
) -> Tensor:
    x, residual, direction = torch.zeros_like(rhs), rhs, rhs
    error = squared_norm(rhs)
    goal = rounding = error * torch.finfo(error.dtype).eps ** 1.6
    reads = tol is None or (tol > 0 and not torch.compiler.is_compiling())
    active = error > goal
    for _ in range(max_iter):
        if reads and not any_true(active):
            return x
        product = apply(direction)
        step = along(active * error / dot(direction, product).where(active, 1.0), x)
        x, residual = torch.addcmul(x, step, direction), torch.addcmul(residual, -step, product)
        previous, error = error, squared_norm(residual)
        if tol and least is not None:
            goal = rounding.maximum((tol * least) ** 2 * squared_norm(x))
        active = active & (error > goal)
        turn = along(active * error / previous.where(active, 1.0), x)
        direction = torch.addcmul(residual, turn, direction)
    if reads and any_true(active):
        short = "rounding" if tol is None else f"tol={tol:g}; raise one of them, or set tol=0"
        message = f"conjugate gradients stopped after {max_iter} steps, short of {short}"
        warn(message, ConvergenceWarning)
    return x


def with_gradient(x: Tensor, residual: Tensor, apply: Solver, budget: Budget) -> Tensor:
    """The detached solution ``x``, with the derivative that follows from that of its
    ``residual``. The value of the residual is not read."""
    return x + _Inverse.apply(residual, apply, budget, False)


class _Inverse(torch.autograd.Function):
    """The inverse of a fixed symmetric map, which is its own adjoint."""

    @staticmethod
    def forward(ctx: Any, rhs: Tensor, apply: Solver, budget: Budget, solves: bool) -> Tensor:
        ctx.product, ctx.budget = apply, budget
        return conjugate_gradients(apply, rhs, budget) if solves else torch.zeros_like(rhs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return _Inverse.apply(grad, ctx.product, ctx.budget, True), None, None, None
