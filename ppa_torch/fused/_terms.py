"""A term's update, as `_layout` defines it, as one differentiable operation."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .._batch import along, constant, least_square
from ..functions import L1, Box, Function, Poisson, Shifted, TVNorm, WeightedSquares
from ..methods._schedule import term_sums
from ..operators import Gradient
from ..problems import Term
from ._layout import ABSOLUTE, BOX, CARRY, POISSON, SQUARES, Geometry

Update = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
"""``(g, s, coefficients) ↦ (s', q, sums)``, with partial sums of shape ``(N, any, 4)``.

A TV term takes ``x`` in place of ``g``, and returns ``Dᵀq + carry·x`` in place of ``q``.
"""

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
        sums = term_sums([Term(h)], [change], [r], [g])
    return s_new, s_new + lead * change, sums


class _Update(torch.autograd.Function):
    """Inputs: the kernel, its definition in torch, ``g``, ``s``, the parameters, coefficients."""

    @staticmethod
    def forward(ctx: Any, kernel: Any, plain: Any, *inputs: Tensor) -> Any:
        ctx.save_for_backward(*inputs)
        ctx.kernel, ctx.plain = kernel, plain
        outputs = kernel.forward(inputs[0], inputs[1], inputs[-1], False)
        ctx.mark_non_differentiable(outputs[2])
        return outputs

    @staticmethod
    def backward(ctx: Any, grad_new: Tensor, grad_q: Tensor, _: Tensor) -> Any:
        inputs, wanted = ctx.saved_tensors, ctx.needs_input_grad[2:]
        if torch.is_grad_enabled():
            # Views keep a gradient from also flowing from one input to another that it came from.
            inputs = [
                t.view_as(t) if t.requires_grad else t.detach().requires_grad_() for t in inputs
            ]
            outputs, given = ctx.plain(*inputs)[:2], (grad_new, grad_q)
            grads = torch.autograd.grad(
                outputs, inputs, given, create_graph=True, allow_unused=True
            )
        else:
            given = grad_new.contiguous(), grad_q.contiguous()
            grads = ctx.kernel.backward(inputs[0], inputs[1], inputs[-1], *given, wanted[2])
        return (
            None,
            None,
            *(grad if keep else None for grad, keep in zip(grads, wanted, strict=True)),
        )


def _update(kernel: Any, plain: Any, parameters: tuple[Tensor, ...], reuse: bool) -> Update:
    def update(g: Tensor, s: Tensor, coef: Tensor) -> Any:
        g, s = g.contiguous(), s.contiguous()
        if tracked(g, s, coef, *parameters):
            return _Update.apply(kernel, plain, g, s, *parameters, coef)
        return kernel.forward(g, s, coef, reuse)

    return update


def tv_update(
    backend: ModuleType, h: TVNorm, D: Gradient, like: Tensor, leads: bool, reuse: bool
) -> Update:
    lam, isotropic, joint, extent = (
        constant(h.weight, like).contiguous(),
        h.isotropic,
        h.joint,
        h.extent,
    )
    limits = extent or tuple(size + 1 for size in like.shape[2:])
    geometry = Geometry(
        (1,) * (3 - D.ndim) + limits, D.scales, isotropic, joint, least_square(like)
    )

    def plain(x: Tensor, s: Tensor, lam: Tensor, coef: Tensor) -> tuple[Tensor, Tensor]:
        norm = TVNorm(lam, isotropic=isotropic, joint=joint, extent=extent)
        s_new, q, _ = plain_update(norm, D(x), s, coef)
        return s_new, D.adjoint(q) + along(coef[:, CARRY], x) * x

    return _update(backend.tv(lam, geometry, like, leads), plain, (lam,), reuse)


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


def pointwise_update(
    backend: ModuleType, h: Function, like: Tensor, leads: bool, reuse: bool
) -> Update:
    description = _describe(h)
    if description is None:
        return lambda g, s, coef: plain_update(h, g, s, coef)

    def laid_out(value: Any) -> Tensor:
        """One number per sample, or one per entry."""
        tensor = constant(value, like)
        single = tensor.numel() == len(tensor)
        return (tensor if single else tensor.expand(-1, *like.shape[1:])).contiguous()

    kind, data, weight = description[0], laid_out(description[1]), laid_out(description[2])

    def plain(g: Tensor, s: Tensor, data: Tensor, weight: Tensor, coef: Tensor) -> Any:
        data, weight = (along(t, g) if t.ndim == 1 else t for t in (data, weight))
        return plain_update(_POINTWISE[kind](data, weight), g, s, coef)

    return _update(backend.Pointwise(kind, data, weight, like, leads), plain, (data, weight), reuse)
