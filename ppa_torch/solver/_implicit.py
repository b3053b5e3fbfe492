"""The derivative of a fixed point ``v = T(v, θ)``, for any method's step ``T``.

A cotangent ``g`` of ``v`` becomes the solution of ``(I − ∂T/∂v)ᵀ w = g``, and ``w`` then flows
back through one recorded step to ``θ``. Nothing of the forward iterations is kept.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .. import fused
from .._batch import snap, squared_norm
from .._checks import ConvergenceWarning, warn
from .._modes import any_true, perturbation, transformed
from .._tree import mapped, rebuild
from ..methods._schedule import Schedule
from ._krylov import gmres
from ._loop import Stage, make_step

_MAX_PRODUCTS = 2000


def _variables(state: Any) -> list[Tensor]:
    if isinstance(state, tuple) and not isinstance(state, Schedule):
        return [tensor for item in state for tensor in _variables(item)]
    return [state] if isinstance(state, Tensor) else []


def _with_variables(state: Any, values: Iterator[Tensor]) -> Any:
    if isinstance(state, tuple) and not isinstance(state, Schedule):
        return rebuild(state, [_with_variables(item, values) for item in state])
    return next(values) if isinstance(state, Tensor) else state


def _real(x: Tensor) -> Tensor:
    return torch.view_as_real(x) if x.is_complex() else x


class _Coordinates:
    """A state as one real vector per sample, each of its tensors in units of its own size."""

    def __init__(self, state: Any) -> None:
        self.state, self.parts = state, _variables(state)
        self.sizes = [_real(part)[0].numel() for part in self.parts]
        scales = [(squared_norm(p) / n).sqrt() for p, n in zip(self.parts, self.sizes, strict=True)]
        largest = torch.stack(scales).amax(0)
        self.scales = [
            snap(torch.where(largest > 0, scale.maximum(1e-6 * largest), 1.0), 1).unsqueeze(1)
            for scale in scales
        ]

    def pack(self, state: Any) -> Tensor:
        pairs = zip(_variables(state), self.scales, strict=True)
        return torch.cat([_real(part).flatten(1) / scale for part, scale in pairs], 1)

    def unpack(self, vector: Tensor) -> Any:
        parts = []
        for flat, scale, like in zip(
            vector.split(self.sizes, 1), self.scales, self.parts, strict=True
        ):
            part = (flat * scale).view(_real(like).shape)
            parts.append(torch.view_as_complex(part) if like.is_complex() else part)
        return _with_variables(self.state, iter(parts))


def _pullback(function: Callable[[Tensor], Tensor], point: Tensor) -> Callable[[Tensor], Tensor]:
    if transformed():
        pull = torch.func.vjp(function, point)[1]
        return lambda w: pull(w)[0]
    with torch.enable_grad():  # Unlike torch.func, plain autograd can run the fused kernels.
        point = point.detach().requires_grad_()
        image = function(point)
    return lambda w: torch.autograd.grad(image, point, w, retain_graph=True)[0]


def with_derivative(stage: Stage, state: Any, tol: float, max_iter: int) -> Any:
    """The detached fixed point ``state``, joined to the graph of the problem's tensors."""
    stage = Stage(stage.problem, stage.method.settled(stage.problem, state))
    step = make_step(stage, fused.Shared())
    if torch.compiler.is_compiling():
        # A compiled graph cannot hold a solver that stops by itself. Steps taken at the fixed
        # point sum the Neumann series of the same linear system.
        later = state
        for _ in range(max_iter):
            later, _ = step(later)
        return mapped(lambda value, tracked: value + perturbation(tracked), state, later)

    coordinates = _Coordinates(state)
    point, image = coordinates.pack(state), coordinates.pack(step(state)[0])
    if not image.requires_grad:
        return state

    def solve_adjoint(grad: Tensor | None) -> Tensor | None:
        if grad is None:
            return None
        refuse_second_order()
        fixed = make_step(mapped(Tensor.detach, stage), fused.Shared())
        pull = _pullback(lambda v: coordinates.pack(fixed(coordinates.unpack(v))[0]), point)
        with torch.no_grad():
            w, error = gmres(lambda w: w - pull(w), grad, tol, _MAX_PRODUCTS, stage.method._combine)
        if any_true(error > tol):
            reached = "" if transformed() else f"at residual {float(error.max()):.1e}, "
            warn(
                f"the implicit gradient's linear solve stopped {reached}short of "
                f"backward_tol={tol:g}; a smaller tol usually cures this",
                ConvergenceWarning,
            )
        return w

    image.register_hook(solve_adjoint)
    return coordinates.unpack(point + perturbation(image))


def refuse_second_order(grad: Tensor | None = None) -> None:
    """Called in a backward pass: fail if that pass is itself being recorded."""
    if torch.is_grad_enabled() and not transformed():
        raise RuntimeError(
            'backward="implicit" gives first derivatives only; use backward="unrolled" for '
            "create_graph=True"
        )
