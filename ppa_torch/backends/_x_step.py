"""Chooses the kernel that solves for ``x``, and differentiates those with no backward pass."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._batch import along, constant, dot, with_axes
from .._tree import mapped, tensors
from ..functions import Function, LeastSquares, Zero
from ..operators import (
    Decimation,
    Filter,
    FilterBank,
    Identity,
    NormalEquations,
    Operator,
    Sampling,
    TGVOrder,
    aliases_of,
    negated,
    spectrum_of,
)
from ..problems import Subproblem, equations_of
from ._autograd import dense, needs_torch, torch_gradients, tracked
from ._fourier_step import fourier_step
from ._switch import backend_for, guarded, why_not_kernels

Solve = Callable[[Tensor, Tensor | None, Tensor], tuple[Tensor, Tensor | None]]
"""``(w, u, weights) ↦ (x, blur ∗ x)``, where ``x`` solves the `Subproblem` at ``w + blurᵀu``."""
Direct = Callable[[Tensor, Tensor, bool], Tensor]
"""``(w, weights, reuse) ↦ x``."""


class XStep(NamedTuple):
    """The planner's choice for the x-step."""

    name: str
    build: Callable[[bool], Any]
    """Makes the `Solve`, given whether it may overwrite its last results."""
    why: str = ""
    """Why the x-step has no kernel, or ``""`` if it has one."""
    blur: int | None = None
    """The term whose convolution the step does on the way, since it has the FFT at hand."""
    suits_runs: bool = False


def x_step_kernel(
    backend: ModuleType, f: Function, others: list[Operator], like: Tensor, inner: list[Operator]
) -> XStep:
    """The kernel for the `Subproblem` of ``f`` and the ``others``. ``inner`` has the operator of
    each term, of which the step may apply a blur."""
    if not isinstance(f, (Zero, LeastSquares)):
        return plain_x_step(f, others, like, f"f is a {type(f).__name__}, and not a squared misfit")
    own = f.operator if isinstance(f, LeastSquares) else Identity(0.0)
    operators, structures = [own, *others], [A._structure(like) for A in inner]
    spectra = [A.gram_spectrum(like) for A in operators]
    filters = {k: each for k, each in enumerate(structures) if isinstance(each, Filter)}
    ranks = {found[1] for found in spectra if found} | {each.ndim for each in filters.values()}
    symbols: list[Any] = [
        found[0] if found else None if A.gram_scale is None else constant(A.gram_scale, like)
        for A, found in zip(operators, spectra, strict=True)
    ]
    missing = [k for k, symbol in enumerate(symbols) if symbol is None]
    if not missing and len(ranks) == 1:
        ndim, place = ranks.pop(), next(iter(filters), None)
        blur = None if place is None else inner[place]
        build = partial(fourier_step, backend, f, others, blur, symbols, like, ndim)
        return XStep("FFT kernel", build, "", place, like.ndim == ndim + 2)
    shared = all(symbol.ndim <= 2 for symbol in symbols[1:] if symbol is not None)
    if missing == [0] and ranks <= {2} and shared:
        assert isinstance(f, LeastSquares)
        flat = all(A.gram_scale == 1 for A in others)
        found = _direct_kernel(backend, f, symbols[1:], flat, like)
        if found is not None:
            return XStep(found[0], partial(_DirectSolve, f, others, like, *found[1:]))
    orders = [A._structure(like) for A in others]
    is_tgv = [each.order if isinstance(each, TGVOrder) else 0 for each in orders] == [1, 2]
    is_tgv = is_tgv and missing == [1, 2] and backend.couples(1, like)
    if is_tgv and isinstance(f, LeastSquares) and equations_of(f, operators[1:], like).structured:
        make = partial(backend.tgv.solver, orders[0], with_axes(symbols[0], 4), like)
        return XStep("TGV kernel", partial(_DirectSolve, f, others, like, make, True))
    return plain_x_step(f, others, like, "no kernel fits these operators")


def plain_x_step(f: Function, operators: list[Operator], like: Tensor, why: str = "") -> XStep:
    """The step that the plain method takes."""

    def build(reuse: bool) -> Solve:
        subproblem = Subproblem(f, operators, like)
        last: list[Any] = [None, None]

        def solve(w: Tensor, u: Tensor | None, weights: Tensor) -> tuple[Tensor, None]:
            if last[0] is not weights:
                last[:] = weights, subproblem.solver(weights.unbind(1))
            return last[1](w), None

        return solve

    linear = isinstance(f, (Zero, LeastSquares))
    name = equations_of(f, operators, like).name if linear else "the prox of f"
    return XStep(f"{name}, in torch", build, why)


def exact_data_step(f: LeastSquares, like: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """``(z, weight) ↦ argmin f(x) + weight/2·‖x − z‖²``, on a kernel if one fits."""
    others: list[Operator] = [Identity()]

    def built(step: XStep) -> Callable[[Any, int], Tensor]:
        solve = step.build(False)
        return lambda given, count: solve(*given)[0]

    def plain(taken: int = 0) -> Callable[[Any, int], Tensor]:
        return built(plain_x_step(f, others, like))

    if why_not_kernels(like) or (step := x_step_kernel(backend_for(like), f, others, like, [])).why:
        take = plain()
    else:
        take = guarded(like, lambda: built(step), plain)
    return lambda z, weight: take(
        (along(-weight, z) * z, None, weight.expand(z.shape[0]).unsqueeze(1).contiguous()), 1
    )


def _planes(x: Tensor) -> Tensor:
    """View ``x`` with one axis between the batch and the two of space, as these kernels take it."""
    return x.flatten(1, -3).contiguous()


def _direct_kernel(
    backend: ModuleType, f: LeastSquares, symbols: list[Tensor], flat: bool, like: Tensor
) -> tuple[str, Callable[[Tensor], Direct], bool] | None:
    """A kernel for ``f``'s operator beside circulants, which are all the identity if they are
    ``flat``. It gives the name, a function from the data's spectrum to the solve, and whether
    that is the spectrum of ``Aᵀy`` and not of ``y``."""
    match f.operator._structure(like):
        case Decimation(spectrum, factor) if like.ndim == 4 and backend.couples(1, like):
            gains, aliases = with_axes(spectrum, 4), aliases_of(like, factor)
            return "alias kernel", partial(backend.aliased, aliases, gains, symbols, like), True
        case FilterBank(spectra, gram) if flat and backend.couples(gram.shape[1], like):
            return "filter-bank kernel", partial(backend.coupled, spectra, gram, like), False
        case Sampling(power, split=True) if power.ndim == 4 and backend.couples(1, _planes(like)):
            sides = [t[..., : like.shape[-1] // 2 + 1] for t in (power, negated(power, 2))]
            return (
                "k-space kernel",
                partial(backend.paired, [*sides, *symbols], _planes(like)),
                True,
            )
    return None


class _DirectSolve:
    """A `Solve` by a kernel that has no backward pass of its own.

    ``x = M⁻¹(Aᵀy − w)`` with a symmetric ``M``. So the gradient of ``w`` is the same solve with no
    data, and all other gradients follow from that one.
    """

    def __init__(
        self, f: LeastSquares, operators: list[Operator], like: Tensor, make: Any,
        back_projected: bool, reuse: bool,
    ) -> None:  # fmt: skip
        self.A, self.operators, self.reuse = f.operator, operators, reuse
        self.sources = tensors(self.A)
        self.offset = self.A.adjoint(f.target).expand_as(like)
        spectrum = spectrum_of(_planes(self.offset if back_projected else f.target).detach(), 2)
        self.solve = make(spectrum)
        self.without_data = functools.cache(lambda: make(torch.zeros_like(spectrum)))

    def __call__(self, w: Tensor, u: Tensor | None, weights: Tensor) -> tuple[Tensor, None]:
        if not tracked(w, weights, self.offset):
            return self.solve(_planes(w), weights, self.reuse).view_as(w), None
        return _Direct.apply(self, w, weights, self.offset, *self.sources), None

    def operator(self, sources: Sequence[Tensor]) -> Operator:
        each = iter(sources)
        return mapped(lambda _: next(each), self.A)

    def plain(self, w: Tensor, weights: Tensor, offset: Tensor, *sources: Tensor) -> tuple[Tensor]:
        equations = NormalEquations([*self.operators, self.operator(sources)], w)
        return (equations.solver([*weights.unbind(1), constant(1.0, w)])(offset - w),)


class _Direct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, step: _DirectSolve, *inputs: Tensor) -> Tensor:
        x = step.solve(_planes(inputs[0]), inputs[1], False).view_as(inputs[0])
        ctx.save_for_backward(x.detach(), *inputs)
        ctx.step = step
        return x

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        step, (x, *inputs), wanted = ctx.step, ctx.saved_tensors, ctx.needs_input_grad[1:]
        if needs_torch(grad):
            return None, *torch_gradients(step.plain, inputs, [grad], wanted)
        grad_w, grad_weights = (
            step.without_data()(_planes(dense(grad)), inputs[1], False).view_as(x),
            None,
        )
        if wanted[1]:
            grad_weights = torch.stack([dot(B(grad_w), B(x)) for B in step.operators], 1)

        def coupling(*sources: Tensor) -> tuple[Tensor]:
            A = step.operator(sources)
            return (dot(A(grad_w), A(x)).sum(),)

        rest: list[Any] = [None] * len(inputs[3:])
        if any(wanted[3:]):
            rest = torch_gradients(coupling, inputs[3:], [grad.new_ones(())], wanted[3:])
        return None, grad_w, grad_weights, -grad_w if wanted[2] else None, *rest
