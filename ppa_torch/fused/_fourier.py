"""The primal step in the Fourier domain, as one differentiable operation."""

import math
from typing import Any

import torch
from torch import Tensor

from ._terms import tracked


def spectral_solve(
    kernels: Any, w: Tensor, u: Tensor | None, blur: Tensor | None, offset: Tensor | None, symbol: Tensor
) -> tuple[Tensor, Tensor | None]:
    """``x`` with spectrum ``(offset − ŵ − conj(blur)·û) / symbol``, and ``blur ∗ x`` if ``u`` is given."""
    inputs = w.contiguous(), None if u is None else u.contiguous(), blur, offset, symbol
    return _Solve.apply(kernels, *inputs) if tracked(*inputs) else kernels.spectral_solve(*inputs)


class _Solve(torch.autograd.Function):
    """The map from ``(w, u)`` is symmetric, so the backward pass is the same solve."""

    @staticmethod
    def forward(ctx: Any, kernels: Any, w: Any, u: Any, blur: Any, offset: Any, symbol: Any) -> Any:
        x, blurred = kernels.spectral_solve(w, u, blur, offset, symbol)
        of_blur, of_symbol = ctx.needs_input_grad[3], ctx.needs_input_grad[5]
        ctx.kernels = kernels
        ctx.save_for_backward(x if of_blur or of_symbol else None, u if of_blur else None, blur, symbol)
        return x, blurred

    @staticmethod
    def backward(ctx: Any, grad_x: Tensor, grad_blurred: Tensor | None) -> Any:
        x, u, blur, symbol = ctx.saved_tensors
        grad_w, grad_u = spectral_solve(ctx.kernels, grad_x, grad_blurred, blur, None, symbol)
        grad_blur = grad_offset = grad_symbol = None
        if any(ctx.needs_input_grad[3:]):
            axes = tuple(range(2, grad_w.ndim))
            weights = _multiplicity(grad_w) / math.prod(grad_w.shape[2:])
            grad_offset = torch.fft.rfftn(grad_w, dim=axes) * -weights
        if x is not None:
            spectrum = torch.fft.rfftn(x, dim=axes)
            grad_symbol = -(grad_offset * spectrum.conj()).real
        if u is not None:
            grad_blur = weights * torch.fft.rfftn(grad_blurred, dim=axes) * spectrum.conj()
            grad_blur = grad_blur - torch.fft.rfftn(u, dim=axes) * grad_offset.conj()
        pairs = zip((grad_w, grad_u, grad_blur, grad_offset, grad_symbol), ctx.needs_input_grad[1:], strict=True)
        return None, *(grad if wanted else None for grad, wanted in pairs)


def _multiplicity(x: Tensor) -> Tensor:
    """How many entries of the full spectrum each column of the half-spectrum stands for."""
    column = torch.arange(x.shape[-1] // 2 + 1, device=x.device)
    return (1 + (2 * column % x.shape[-1] != 0)).to(x.dtype)
