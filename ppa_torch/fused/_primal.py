"""The primal step, as one differentiable operation."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._batch import added, along, constant, dot
from ..functions import LeastSquares
from ..operators import Convolution, Gradient, Identity, Operator
from ..problems import Composite
from ..problems._subproblem import Subproblem
from ._terms import tracked

PrimalStep = Callable[[Tensor, Tensor | None, Tensor], tuple[Tensor, Tensor | None]]
"""``(w, u, penalties) ↦ (x, blur ∗ x)``, where ``x`` solves the `Subproblem` at ``w + blurᵀu``."""


class _Kernel(NamedTuple):
    backend: ModuleType
    solve: Callable[..., tuple[Tensor, Tensor | None]]
    operators: list[Operator]

    def weight_gradient(
        self, A: Operator, grad_w: Tensor, grad_u: Any, x: Tensor, blurred: Any
    ) -> Tensor:
        """That of ``A``'s weight is ``⟨A·grad_w, A·x⟩``, which needs no FFT."""
        if isinstance(A, Convolution):
            return dot(grad_u, blurred)
        if isinstance(A, Gradient) and not torch.is_grad_enabled():
            return self.backend.slope_dot(A, grad_w, x)
        return dot(A(grad_w), A(x))


def primal_step(
    backend: ModuleType, problem: Composite, operators: list[Operator], blur: Convolution | None
) -> PrimalStep:
    f, like = problem.f, problem.x0
    own = f.operator if isinstance(f, LeastSquares) else Identity(0.0)
    if blur is None and not any(isinstance(A, Convolution | Gradient) for A in [own, *operators]):
        return _without_fourier(Subproblem(f, operators, like))

    def symbol_of(A: Operator) -> Tensor:
        spectrum = A.gram_spectrum(like)
        if spectrum is None:
            assert A.gram_scale is not None
            return constant(A.gram_scale, like)
        return spectrum[0]

    offset = None
    if isinstance(f, LeastSquares):
        axes = tuple(range(2, like.ndim))
        offset = torch.fft.rfftn(f.target, dim=axes) if f._spectrum is None else f._spectrum
        offset = (
            offset * own.spectrum.conj() if isinstance(own, Convolution) else offset
        ).contiguous()
    parts = [symbol_of(A) for A in [own, *operators]]
    parts[0] = parts[0] + (added(parts) == 0)
    space = *like.shape[2:-1], like.shape[-1] // 2 + 1
    shape = torch.broadcast_shapes((1, 1, *space), *(part.shape for part in parts))
    symbols = torch.stack([part.expand(shape) for part in parts])
    spectrum = None if blur is None else blur.spectrum.contiguous()
    kernel = _Kernel(backend, backend.fourier(spectrum, offset, symbols, like).solve, operators)
    return lambda w, u, penalty: _solve(kernel, w, u, spectrum, offset, symbols, penalty)


def _without_fourier(subproblem: Subproblem) -> PrimalStep:
    last: list[Any] = [None, None]

    def step(w: Tensor, u: Tensor | None, penalty: Tensor) -> tuple[Tensor, None]:
        if last[0] is not penalty:
            last[:] = penalty, subproblem.solver(penalty.unbind(1))
        return last[1](w), None

    return step


def _solve(
    kernel: Any, w: Tensor, u: Tensor | None, blur: Any, offset: Any, symbols: Any, weights: Any
) -> Any:
    w, u = w.contiguous(), None if u is None else u.contiguous()
    if tracked(w, u, blur, offset, symbols, weights):
        return _Solve.apply(kernel, w, u, blur, offset, symbols, weights)
    return kernel.solve(w, u, weights, offset is not None)


class _Solve(torch.autograd.Function):
    """``x̂ = (offset − ŵ − conj(blur)·û) / (symbols[0] + Σ weights·symbols[1:])``, and ``blur·x̂``.

    The map from ``(w, u)`` is symmetric, so the backward pass is the same solve.
    """

    @staticmethod
    def forward(ctx: Any, kernel: Any, *inputs: Any) -> Any:
        w, u, blur, offset, symbols, weights = inputs
        x, blurred = kernel.solve(w, u, weights, offset is not None)
        x, blurred = x.detach(), None if blurred is None else blurred.detach()  # Not views.
        of_blur, _, of_symbols, of_weights = ctx.needs_input_grad[3:]
        kept_x = x if of_blur or of_symbols or of_weights else None
        kept = kept_x, blurred if of_weights else None, u if of_blur else None
        ctx.save_for_backward(*kept, blur, symbols, weights)
        ctx.kernel = kernel
        return x, blurred

    @staticmethod
    def backward(ctx: Any, grad_x: Tensor, grad_blurred: Tensor | None) -> Any:
        x, blurred, u, blur, symbols, weights = ctx.saved_tensors
        grad_w, grad_u = _solve(ctx.kernel, grad_x, grad_blurred, blur, None, symbols, weights)
        wanted, axes = ctx.needs_input_grad[1:], tuple(range(2, grad_w.ndim))
        grad_blur = grad_offset = grad_symbols = grad_weights = None
        if any(wanted[2:5]):
            share = _multiplicity(grad_w) / math.prod(grad_w.shape[2:])
            grad_offset = torch.fft.rfftn(grad_w, dim=axes) * -share
        if wanted[2] or wanted[4]:
            spectrum = torch.fft.rfftn(x, dim=axes).conj()
            if wanted[4]:
                of_symbol = -(grad_offset * spectrum).real
                parts = [of_symbol, *(along(rho, x) * of_symbol for rho in weights.unbind(1))]
                grad_symbols = torch.stack([part.sum_to_size(symbols.shape[1:]) for part in parts])
        if wanted[5]:
            fields = grad_w, grad_u, x, blurred
            grad_weights = torch.stack(
                [ctx.kernel.weight_gradient(A, *fields) for A in ctx.kernel.operators], 1
            )
        if u is not None and grad_offset is not None:
            grad_blur = share * torch.fft.rfftn(grad_blurred, dim=axes) * spectrum
            grad_blur = grad_blur - torch.fft.rfftn(u, dim=axes) * grad_offset.conj()
        grads = grad_w, grad_u, grad_blur, grad_offset, grad_symbols, grad_weights
        return None, *(grad if keep else None for grad, keep in zip(grads, wanted, strict=True))


def _multiplicity(x: Tensor) -> Tensor:
    """How many entries of the full spectrum each column of the half-spectrum stands for."""
    column = torch.arange(x.shape[-1] // 2 + 1, device=x.device)
    return (1 + (2 * column % x.shape[-1] != 0)).to(x.dtype)
