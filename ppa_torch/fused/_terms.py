"""A term's update, as `_layout` defines it, as one differentiable operation."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .._batch import along, constant, tiny
from ..functions import L1, Box, Function, Poisson, Shifted, TVNorm, WeightedSquares
from ..methods._schedule import term_sums
from ..operators import Gradient
from ._layout import ABSOLUTE, BOX, CARRY, POISSON, SQUARES, Geometry

Update = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
"""``(input, s, coefficients) ↦ (new s, q, sums)``. A TV term takes ``x``, and returns ``Dᵀq``."""

_POINTWISE: dict[int, Callable[[Tensor, Tensor], Function]] = {
    SQUARES: WeightedSquares,
    ABSOLUTE: lambda data, weight: Shifted(L1(weight), data),
    POISSON: Poisson,
    BOX: Box,
}


def tracked(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def plain_update(h: Function, g: Tensor, s: Tensor, coef: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The update in torch operations: for functions with no kernel, and second derivatives."""
    before, sigma, gamma, after, lead = (along(column, g) for column in coef.unbind(1)[:CARRY])
    p = s + before * g
    r = h.prox_conjugate(p + sigma * g, sigma)
    change = r - p
    s_new = p + gamma * change - after * g
    with torch.no_grad():
        sums = term_sums([change], [r], [g])[:, 0]
    return s_new, s_new + lead * change, sums


def _recorded_backward(
    plain: Callable[..., tuple[Tensor, ...]], inputs: tuple[Tensor, ...], *grads: Tensor
) -> list[Tensor | None]:
    """The backward pass of ``plain``, itself differentiable."""
    # Views keep a gradient from also flowing from one input to another that it depends on.
    inputs = tuple(t.view_as(t) if t.requires_grad else t.detach().requires_grad_() for t in inputs)
    outputs = plain(*inputs)[:2]
    return list(torch.autograd.grad(outputs, inputs, grads, create_graph=True, allow_unused=True))


class _TV(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernels: Any, plain: Any, geometry: Any, leads: bool, *inputs: Any) -> Any:
        ctx.save_for_backward(*inputs)
        ctx.kernels, ctx.plain, ctx.geometry = kernels, plain, geometry
        outputs = kernels.tv_forward(*inputs, geometry, leads)
        ctx.mark_non_differentiable(outputs[2])
        return outputs

    @staticmethod
    def backward(ctx: Any, grad_new: Tensor, grad_w: Tensor, _: Tensor) -> Any:
        inputs = ctx.saved_tensors
        if torch.is_grad_enabled():
            return None, None, None, None, *_recorded_backward(ctx.plain, inputs, grad_new, grad_w)
        wanted = ctx.needs_input_grad[6]
        x, s, lam, coef = ctx.kernels.tv_backward(
            *inputs, ctx.geometry, grad_new.contiguous(), grad_w.contiguous(), wanted
        )
        return None, None, None, None, x, s, lam if wanted else None, coef


class _Pointwise(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernels: Any, kind: int, *inputs: Any) -> Any:
        ctx.save_for_backward(*inputs)
        ctx.kernels, ctx.kind = kernels, kind
        outputs = kernels.pointwise_forward(kind, *inputs, True)
        ctx.mark_non_differentiable(outputs[2])
        return outputs

    @staticmethod
    def backward(ctx: Any, grad_new: Tensor, grad_q: Tensor, _: Tensor) -> Any:
        inputs = ctx.saved_tensors
        if torch.is_grad_enabled():

            def plain(g: Tensor, s: Tensor, data: Tensor, weight: Tensor, coef: Tensor) -> Any:
                return plain_update(_POINTWISE[ctx.kind](data, weight), g, s, coef)

            return None, None, *_recorded_backward(plain, inputs, grad_new, grad_q)
        grads = ctx.kernels.pointwise_backward(
            ctx.kind, *inputs, grad_new.contiguous(), grad_q.contiguous()
        )
        pairs = zip(grads, ctx.needs_input_grad[2:], strict=True)
        return None, None, *(grad if wanted else None for grad, wanted in pairs)


def tv_update(kernels: ModuleType, h: TVNorm, D: Gradient, like: Tensor, leads: bool) -> Update:
    lam, isotropic, joint, extent = constant(h.weight, like).contiguous(), h.isotropic, h.joint, h.extent
    limits = extent or tuple(size + 1 for size in like.shape[2:])
    geometry = Geometry((1,) * (3 - D.ndim) + limits, D.scales, isotropic, joint, tiny(like) ** 1.2)

    def plain(x: Tensor, s: Tensor, lam: Tensor, coef: Tensor) -> tuple[Tensor, Tensor]:
        norm = TVNorm(lam, isotropic=isotropic, joint=joint, extent=extent)
        s_new, q, _ = plain_update(norm, D(x), s, coef)
        return s_new, D.adjoint(q) + along(coef[:, CARRY], x) * x

    def update(x: Tensor, s: Tensor, coef: Tensor) -> Any:
        inputs = x.contiguous(), s.contiguous(), lam, coef
        if tracked(*inputs):
            return _TV.apply(kernels, plain, geometry, leads, *inputs)
        return kernels.tv_forward(*inputs, geometry, leads)

    return update


def _describe(h: Function) -> tuple[int, Any, Any] | None:
    if isinstance(h, WeightedSquares):
        return SQUARES, h.target, h.weight
    if isinstance(h, L1):
        return ABSOLUTE, 0.0, h.weight
    if isinstance(h, Shifted) and isinstance(h.f, L1):
        return ABSOLUTE, h.centre, h.f.weight
    if isinstance(h, Poisson):
        return POISSON, h.counts, h.weight
    return (BOX, h.low, h.high) if isinstance(h, Box) else None


def pointwise_update(kernels: ModuleType, h: Function, like: Tensor, leads: bool) -> Update:
    description = _describe(h)
    if description is None:
        return lambda g, s, coef: plain_update(h, g, s, coef)

    def laid_out(value: Any) -> Tensor:
        """One number per sample, or one per entry."""
        tensor = constant(value, like)
        return (tensor if tensor[0].numel() == 1 else tensor.expand(-1, *like.shape[1:])).contiguous()

    kind, data, weight = description[0], laid_out(description[1]), laid_out(description[2])

    def update(g: Tensor, s: Tensor, coef: Tensor) -> Any:
        inputs = g.contiguous(), s.contiguous(), data, weight, coef
        if tracked(*inputs):
            return _Pointwise.apply(kernels, kind, *inputs)
        return kernels.pointwise_forward(kind, *inputs, leads)

    return update
