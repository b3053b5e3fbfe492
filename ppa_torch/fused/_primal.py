"""The primal step, as one differentiable operation."""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._batch import along, constant, dot, real_dtype, with_axes
from .._modes import batched
from .._tree import mapped, tensors
from ..functions import Function, LeastSquares, Zero
from ..operators import Convolution, Downsampling, Gradient, Identity, MaskedFourier, Operator
from ..operators._base import is_identity
from ..operators._downsampling import aliases_of
from ..operators._filters import Filters
from ..operators._fourier import negated, spectrum_of
from ..operators._layout import Laid
from ..problems import Composite
from ..problems._subproblem import Subproblem
from . import _torch_fourier
from ._terms import dense, tracked


class Primal(NamedTuple):
    step: Any
    """``(w, u, penalties) ↦ (x, blur ∗ x)``; ``x`` solves the `Subproblem` at ``w + blurᵀu``."""
    blur: int | None = None
    """The term whose convolution the step does on the way, since it has the FFT at hand."""


class _Kernel(NamedTuple):
    backend: ModuleType
    fourier: Any
    operators: list[Operator]
    blur: Operator | None
    shape: tuple[int, ...]

    def weight_gradient(
        self, A: Operator, grad_w: Tensor, grad_u: Any, x: Tensor, blurred: Any
    ) -> Tensor:
        """That of ``A``'s weight is ``⟨A·grad_w, A·x⟩``, which needs no FFT."""
        if A is self.blur:
            return dot(grad_u, blurred)
        plain = torch.is_grad_enabled() or batched(grad_w)
        if type(A) is Gradient and A.ndim == x.ndim - 2 and not plain:
            return self.backend.slope_dot(A, grad_w, x)
        return dot(A(grad_w.view(self.shape)), A(x.view(self.shape)))


class ByFourier(NamedTuple):
    """A `Primal.step`, for iterates that the kernel takes in the shape ``planes``."""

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


def primal_step(
    backend: ModuleType, problem: Composite, f: Function, operators: list[Operator], reuse: bool
) -> Primal:
    """The kernel's step where the FFT diagonalises the subproblem, and otherwise the plain one.

    With ``reuse``, a call that records no gradient may overwrite the last one's results.
    """
    like = problem.x0
    own = f.operator if isinstance(f, LeastSquares) else Identity(0.0)
    spectra = [A.gram_spectrum(like) for A in [own, *operators]]
    blurs = {i: A for i, (_, A) in enumerate(problem.terms) if type(A) is Convolution}
    place = next(iter(blurs), None)
    blur = None if place is None else blurs[place]
    ranks = {found[1] for found in spectra if found is not None} | {A.ndim for A in blurs.values()}
    pairs = list(zip([own, *operators], spectra, strict=True))
    diagonal = all(found is not None or A.gram_scale is not None for A, found in pairs)
    if not (type(f) in (Zero, LeastSquares) and diagonal and len(ranks) == 1):
        return _other(backend, f, operators, like, reuse)
    ndim = ranks.pop()

    def table(values: Tensor) -> Tensor:
        dtype = like.dtype.to_complex() if values.is_complex() else real_dtype(like)
        return as_planes(values if values.dtype == dtype else values.to(dtype), like, ndim)

    offset = None
    if isinstance(f, LeastSquares) and type(own) is Convolution:
        known = spectrum_of(f.target, ndim) if f._spectrum is None else f._spectrum
        offset = table(known * own.spectrum.conj())
    elif isinstance(f, LeastSquares):
        offset = table(spectrum_of(own.adjoint(f.target).expand_as(like), ndim))
    symbols = [
        table(found[0] if found else constant(A.gram_scale or 0, like)) for A, found in pairs
    ]
    spectrum, planes = None if blur is None else table(blur.spectrum), table(like)
    fourier = backend.fourier(spectrum, offset, symbols, planes)
    kernel = _Kernel(backend, fourier, operators, blur, like.shape)
    return Primal(ByFourier(kernel, spectrum, offset, symbols, planes.shape, reuse), place)


def _forward_only(
    backend: ModuleType, f: Function, operators: list[Operator], like: Tensor
) -> Callable[..., Tensor] | None:
    """``(w, penalties, reuse) ↦ x``, for the solves whose kernel records no gradient."""
    if type(f) is not LeastSquares or like.ndim != 4:
        return None
    A = f.operator
    if type(A) is Filters and all(map(is_identity, operators)):
        return backend.coupled(A.spectra, A.gram, spectrum_of(f.target, 2), like)
    planar = all(is_identity(B) or (type(B) is Gradient and B.ndim == 2) for B in operators)
    if not planar:
        return None
    symbols = [(B.gram_spectrum(like) or [constant(1.0, like)])[0] for B in operators]
    if type(A) is Laid and type(scan := A.A) is MaskedFourier and scan.sensitivities is None:
        if not A.layout.is_complex or A.layout.parts > 1:
            return None
        power, half = scan._power(A._like(like)), like.shape[-1] // 2 + 1
        sides = [t[..., :half] for t in (power, negated(power, 2))]
        return backend.paired(spectrum_of(A.adjoint(f.target), 2), [*sides, *symbols], like)
    if type(A) is Downsampling and A._divides(like):
        gains = with_axes(A._convolution(like.shape[2:], like).spectrum, 4)
        offset = spectrum_of(A.adjoint(f.target).expand_as(like), 2)
        return backend.aliased(aliases_of(like, A.factor), gains.to(offset), offset, symbols)
    return None


def _other(
    backend: ModuleType, f: Function, operators: list[Operator], like: Tensor, reuse: bool
) -> Primal:
    subproblem = functools.cache(lambda: Subproblem(f, operators, like))
    kernel = None if tracked(*tensors(f)) else _forward_only(backend, f, operators, like)
    if kernel is None:
        subproblem()  # Its tensors must be recorded now, not in a checkpoint's first pass.
    last: list[Any] = [None, None]

    def step(w: Tensor, u: Tensor | None, penalty: Tensor) -> tuple[Tensor, None]:
        if kernel is not None and not tracked(w, penalty):
            return kernel(w.contiguous(), penalty, reuse), None
        if last[0] is not penalty:
            last[:] = penalty, subproblem().solver(penalty.unbind(1))
        return last[1](w), None

    return Primal(step)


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
        of_blur, _, of_weights, *of_symbols = ctx.needs_input_grad[3:]
        kept_x = x if of_blur or of_weights or any(of_symbols) else None
        kept = kept_x, blurred if of_weights else None, u if of_blur else None
        ctx.save_for_backward(*kept, blur, weights, *symbols)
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
        of_blur, of_offset, of_weights, *of_symbols = ctx.needs_input_grad[3:]
        grad_blur = grad_offset = grad_weights = None
        grad_symbols: list[Any] = [None] * len(symbols)
        axes = tuple(range(2, grad_w.ndim))
        if of_blur or of_offset or any(of_symbols):
            grad_offset = offset_gradient(grad_w)
            if of_blur or any(of_symbols):
                spectrum = torch.fft.rfftn(x, dim=axes).conj()
                of_sum = -(grad_offset * spectrum).real
                factors = [1, *(along(rho, x) for rho in weights.unbind(1))]
                pairs = zip(factors, of_symbols, strict=True)
                grad_symbols = [factor * of_sum if keep else None for factor, keep in pairs]
            if of_blur:
                grad_blur = -offset_gradient(grad_blurred) * spectrum
                grad_blur = grad_blur - torch.fft.rfftn(u, dim=axes) * grad_offset.conj()
        if of_weights:
            fields = grad_w, grad_u, x, blurred
            grad_weights = torch.stack(
                [ctx.kernel.weight_gradient(A, *fields) for A in ctx.kernel.operators], 1
            )
        grads = grad_w, grad_u, grad_blur, grad_offset, grad_weights, *grad_symbols
        pairs = zip(grads, ctx.needs_input_grad[1:], strict=True)
        return None, *(grad if keep else None for grad, keep in pairs)


def offset_gradient(grad_w: Tensor) -> Tensor:
    """A column of the half-spectrum stands for one or two of the full one."""
    space = grad_w.shape[2:]
    column = torch.arange(space[-1] // 2 + 1, device=grad_w.device)
    share = (1 + (2 * column % space[-1] != 0)).to(grad_w.dtype) / -math.prod(space)
    return torch.fft.rfftn(grad_w, dim=tuple(range(2, grad_w.ndim))) * share
