"""The x-step where the FFT diagonalises it, as one differentiable operation."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._batch import dot, real_dtype, with_axes
from .._modes import batched
from .._tree import mapped
from ..functions import Function, LeastSquares
from ..operators import Differences, Filter, Operator, spectrum_of
from . import _torch_fourier
from ._autograd import dense, needs_torch, only, tracked


class _Kernel(NamedTuple):
    backend: ModuleType
    fourier: Any
    operators: list[Operator]
    blur: Operator | None
    shape: tuple[int, ...]

    def weight_gradient(
        self, A: Operator, grad_w: Tensor, grad_u: Any, x: Tensor, blurred: Any
    ) -> Tensor:
        """The gradient of ``A``'s weight, which is ``⟨A·grad_w, A·x⟩`` and needs no FFT."""
        if A is self.blur:
            return dot(grad_u, blurred)
        slopes = A._structure(x.view(self.shape))
        if isinstance(slopes, Differences) and len(slopes.scales) == x.ndim - 2:
            return (
                dot(A(grad_w), A(x))
                if needs_torch(grad_w)
                else self.backend.slope_dot(A, grad_w, x)
            )
        return dot(A(grad_w.view(self.shape)), A(x.view(self.shape)))


class FourierSolve(NamedTuple):
    """A `Solve`, for iterates that the kernel takes in the shape ``planes``."""

    kernel: _Kernel
    spectrum: Tensor | None
    offset: Tensor | None
    symbols: list[Tensor]
    planes: tuple[int, ...]
    reuse: bool

    def __call__(self, w: Tensor, u: Tensor | None, penalty: Tensor) -> Any:
        kernel, spectrum, offset, symbols, planes, reuse = self
        if w.ndim == len(planes):
            return _solve(kernel, reuse, w, u, spectrum, offset, penalty, *symbols)
        given = mapped(lambda t: t.reshape(planes), (w, u))
        found = _solve(kernel, reuse, *given, spectrum, offset, penalty, *symbols)
        return mapped(lambda t: t.view(kernel.shape), found)


def as_planes(table: Tensor, like: Tensor, ndim: int) -> Tensor:
    """A tensor that broadcasts against ``like``, with one axis between batch and space."""
    table = with_axes(table, like.ndim)
    if like.ndim == ndim + 2:
        return table
    if math.prod(table.shape[1:-ndim]) > 1:
        table = table.expand(len(table), *like.shape[1:-ndim], *table.shape[-ndim:])
    return table.reshape(len(table), -1, *table.shape[-ndim:])


def fourier_step(
    backend: ModuleType, f: Function, others: list[Operator], blur: Operator | None,
    symbols: list[Tensor], like: Tensor, ndim: int, reuse: bool,
) -> FourierSolve:  # fmt: skip
    """The solve for ``symbols``, which are those of ``f``'s operator and then of the others."""

    def table(values: Tensor) -> Tensor:
        dtype = like.dtype.to_complex() if values.is_complex() else real_dtype(like)
        return as_planes(values if values.dtype == dtype else values.to(dtype), like, ndim)

    offset = None
    if isinstance(f, LeastSquares) and isinstance(own := f.operator._structure(like), Filter):
        known = spectrum_of(f.target, ndim) if f._spectrum is None else f._spectrum
        offset = table(known * own.spectrum.conj())
    elif isinstance(f, LeastSquares):
        offset = table(spectrum_of(f.operator.adjoint(f.target).expand_as(like), ndim))
    gains: Any = None if blur is None else blur._structure(like)
    spectrum, symbols, planes = gains and table(gains.spectrum), [*map(table, symbols)], table(like)
    fourier = backend.fourier(spectrum, offset, symbols, planes)
    kernel = _Kernel(backend, fourier, others, blur, like.shape)
    return FourierSolve(kernel, spectrum, offset, symbols, planes.shape, reuse)


def _solve(kernel: _Kernel, reuse: bool, w: Tensor, u: Tensor | None, *rest: Any) -> Any:
    """``rest`` is the blur's spectrum, the offset, the weights and the symbols."""
    w, u = w.contiguous(), None if u is None else u.contiguous()
    if tracked(w, u, *rest):
        return _Solve.apply(kernel, w, u, *rest)
    return kernel.fourier.solve(w, u, rest[2], rest[1] is not None, reuse)


class _Solve(torch.autograd.Function):
    """``x̂ = (offset − ŵ − conj(blur)·û) / (symbols[0] + Σ weights·symbols[1:])``, and ``blur·x̂``.

    The map from ``(w, u)`` is symmetric, so the backward pass is the same solve.
    """

    @staticmethod
    def forward(ctx: Any, kernel: Any, *inputs: Any) -> Any:
        w, u, blur, offset, weights, *symbols = inputs
        x, blurred = kernel.fourier.solve(w, u, weights, offset is not None, False)
        wants_blur, _, wants_weights, *wants_symbols = ctx.needs_input_grad[3:]
        saved_x = x if wants_blur or wants_weights or any(wants_symbols) else None
        saved = saved_x, blurred if wants_weights else None, u if wants_blur else None
        ctx.save_for_backward(*saved, blur, weights, *symbols)
        ctx.kernel = kernel
        return x, blurred

    @staticmethod
    def backward(ctx: Any, grad_x: Tensor, grad_blurred: Any) -> Any:
        x, blurred, u, blur, weights, *symbols = mapped(Tensor.contiguous, ctx.saved_tensors)
        if batched(grad_x, grad_blurred):
            plain = _torch_fourier.Fourier(blur, None, symbols, grad_x)
            grad_w, grad_u = plain.solve(grad_x, grad_blurred, weights, False, False)
        else:
            given = mapped(dense, (grad_x, grad_blurred))
            grad_w, grad_u = _solve(ctx.kernel, False, *given, blur, None, weights, *symbols)
        wants_blur, wants_offset, wants_weights, *wants_symbols = ctx.needs_input_grad[3:]
        tables: Any = [wants_blur, wants_offset, *wants_symbols]
        if any(tables):
            one_step = mapped(lambda t: t.unsqueeze(0), (x, u, weights, grad_w, grad_blurred))
            tables = table_gradients(*one_step, tables)
        grad_weights = None
        if wants_weights:
            fields = grad_w, grad_u, x, blurred
            grad_weights = torch.stack(
                [ctx.kernel.weight_gradient(A, *fields) for A in ctx.kernel.operators], 1
            )
        grads = grad_w, grad_u, *tables[:2], grad_weights, *tables[2:]
        return None, *only(grads, ctx.needs_input_grad[1:])


def table_gradients(
    x: Any, u: Any, weights: Tensor, grad_w: Tensor, grad_blurred: Any, wanted: Sequence[bool]
) -> list[Any]:
    """The ``wanted`` gradients of the blur, the offset and each symbol. The tensors have a first
    axis of steps, over which the results are summed."""
    (wants_blur, _, *wants_symbols), axes = wanted, tuple(range(3, grad_w.ndim))
    if not (wants_blur or any(wants_symbols)):
        return [None, _offset_gradient(grad_w.sum(0, keepdim=True))[0], *wants_symbols]
    grad_offset, spectrum = _offset_gradient(grad_w), torch.fft.rfftn(x, dim=axes).conj()
    grad_sum, grad_blur = -(grad_offset * spectrum).real, None
    factors = [1, *(rho[(..., None, *[None] * len(axes))] for rho in weights.unbind(2))]
    pairs = zip(factors, wants_symbols, strict=True)
    grad_symbols = [(factor * grad_sum).sum(0) if keep else None for factor, keep in pairs]
    if wants_blur:
        grad_blur = _offset_gradient(grad_blurred) * spectrum
        grad_blur = -(grad_blur + torch.fft.rfftn(u, dim=axes) * grad_offset.conj()).sum(0)
    return [grad_blur, grad_offset.sum(0), *grad_symbols]


def _offset_gradient(grad_w: Tensor) -> Tensor:
    """A column of the half-spectrum stands for one or two of the full one."""
    space = grad_w.shape[3:]
    column = torch.arange(space[-1] // 2 + 1, device=grad_w.device)
    share = (1 + (2 * column % space[-1] != 0)).to(grad_w.dtype) / -math.prod(space)
    return torch.fft.rfftn(grad_w, dim=tuple(range(3, grad_w.ndim))) * share
