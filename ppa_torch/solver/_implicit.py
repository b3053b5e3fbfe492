"""The derivative of a fixed point ``v = T(v, θ)``, for any method's step ``T``.

A cotangent ``g`` of ``v`` becomes the solution of ``(I − ∂T/∂v)ᵀ w = g``, and ``w`` then flows
back through one recorded ``T`` to ``θ``. Nothing of the forward iterations is kept. Taking ``w =
g`` gives the Jacobian-free gradient (Fung, Heaton, Li, McKenzie, Osher and Yin 2022).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._checks import ConvergenceWarning, warn
from .._modes import any_true, batched, perturbation, private_graph, transformed
from .._tree import mapped
from ..backends import Route, Stage
from ..methods import packed, scales_of, unpacked
from ._krylov import gmres
from ._precision import full_precision

_MOST_PRODUCTS = 1500
_STRIDE = 16
"""For a convex problem the linear solve takes this power of ``J = ∂T/∂v``, so that a short Krylov
basis is enough. It then uses ``(I − J)⁻¹ = (I + J)(I + J²)(I + J⁴)(I + J⁸)(I − J¹⁶)⁻¹``."""


def _after(stage: Stage, state: Any, count: int) -> Any:
    with full_precision(stage.problem.like):
        return Route([stage]).steps(range(count))(state, count)[0]


def through_steps(stage: Stage, state: Any, count: int) -> Any:
    """The detached fixed point ``state``, with the derivative of ``count`` steps taken there."""
    later = _after(stage, state, count)
    return mapped(lambda value, moved: value + perturbation(moved), state, later)


def _linearised(stage: Stage, state: Any, scales: Tensor) -> Callable[[Tensor, int], Tensor]:
    """``(w, count) ↦ (Jᵀ)^count·w``, for packed states.

    Every factor must be the same ``J``. Further steps would move the state by its rounding error,
    which takes pixels across the kinks of a prox, and the formula for the inverse would fail by
    several percent. ``J`` is recorded now, since the user's operator may change before backward.
    """
    fixed, point = mapped(Tensor.detach, stage), packed(state, scales)
    if (by_kernel := Route([fixed]).transposed(state)) is not None:
        inverse = 1 / scales  # A gradient scales against its variable.
        return lambda w, count: packed(by_kernel(unpacked(w, inverse, state), count), inverse)

    def step(v: Tensor) -> Tensor:
        return packed(_after(fixed, unpacked(v, scales, state), 1), scales)

    if transformed():
        vjp = torch.func.vjp(step, point)[1]
    else:  # Unlike torch.func, plain autograd can run the fused kernels.
        with private_graph():
            image = step(point.requires_grad_())
        vjp = partial(torch.autograd.grad, image, point, retain_graph=True)

    def power(w: Tensor, count: int) -> Tensor:
        for _ in range(count):
            (w,) = vjp(w)
        return w

    return power


def with_derivative(stage: Stage, state: Any, tol: float, max_iter: int) -> Any:
    """The detached fixed point ``state``, joined to the graph of the problem's tensors."""
    if torch.compiler.is_compiling():
        # A traced graph cannot hold a solver that stops by itself. Steps taken at the fixed point
        # sum the Neumann series of the same linear system.
        return through_steps(stage, state, max_iter)

    scales, stride = scales_of(state), _STRIDE if stage.problem.convex else 1
    point, image = packed(state, scales), packed(_after(stage, state, 1), scales)
    if not image.requires_grad:
        return state
    power = _linearised(stage, state, scales)

    def solve_adjoint(grad: Tensor | None) -> Tensor | None:
        if grad is None:
            return None
        refuse_second_order()
        if not transformed() and batched(grad):
            raise RuntimeError(
                'backward="implicit" cannot take batched gradients; leave out vectorize=True, or '
                "use torch.func.jacrev"
            )
        with torch.no_grad(), full_precision(point):
            w, error = gmres(
                lambda w: w - power(w, stride), grad, tol, _MOST_PRODUCTS, stage.method._combine
            )
            for doubling in range(stride.bit_length() - 1):
                w = w + power(w, 2**doubling)
        if any_true(error > tol):
            reached = "" if transformed() else f"at residual {float(error.max()):.1e}, "
            warn(
                f"the implicit gradient's linear solve stopped {reached}short of "
                f"backward_tol={tol:g}; a smaller tol usually cures this",
                ConvergenceWarning,
            )
        return w

    image.register_hook(solve_adjoint)
    return unpacked(point + perturbation(image), scales, state)


def refuse_second_order(grad: Tensor | None = None) -> None:
    """Called in a backward pass: fail if that pass is itself being recorded."""
    if torch.is_grad_enabled() and not transformed():
        raise RuntimeError(
            'backward="implicit" gives first derivatives only; use backward="unrolled" for '
            "create_graph=True"
        )
