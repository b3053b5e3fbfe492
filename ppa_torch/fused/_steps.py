"""The twin steps: the plain ones, regrouped into one pass per term and one Fourier solve."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .._batch import added, along, constant
from ..functions import LeastSquares, TVNorm
from ..methods._admm import ADMM, ADMMState
from ..methods._base import Method, Residual, Step
from ..methods._primal_dual import CPPA, PDHG, PrimalDual, PrimalDualState
from ..methods._schedule import Schedule
from ..operators import Convolution, Gradient, Identity, Operator
from ..problems import Composite, Problem
from ..problems._subproblem import Subproblem
from . import _switch
from ._fourier import spectral_solve
from ._layout import CARRY
from ._terms import pointwise_update, tv_update

_Primal = Callable[[Tensor, Tensor | None, Tensor], tuple[Tensor, Tensor | None]]


class Shared:
    """What the steps of one stretch of the loop hand on, so that no FFT is done twice."""

    def __init__(self) -> None:
        self.primal: tuple[Any, _Primal] | None = None
        """The data term last seen, and its primal step."""
        self.blurred: tuple[Tensor, Operator, Tensor] | None = None
        """The last ``x``, the blur and ``blur ∗ x``."""


def twin(problem: Problem, method: Method[Any, Any], shared: Shared) -> Step[Any] | None:
    """A fused step equal to ``method.stepper(problem)``, if there is one."""
    if not (problem._sliceable and isinstance(problem, Composite)):
        return None
    kernels = _switch.backend(problem.x0)
    if kernels is None:
        return None
    if type(method) is ADMM and not method.balance:
        return _admm(_Parts(kernels, problem, shared, implicit=True), problem, method)
    if isinstance(method, PDHG | CPPA) and method.order == "dual-primal":
        return _primal_dual(_Parts(kernels, problem, shared, implicit=False), problem, method)
    return None


class _Parts:
    """The two halves of a step. ``implicit`` puts the terms' operators in the primal solve."""

    def __init__(self, kernels: ModuleType, problem: Composite, shared: Shared, implicit: bool) -> None:
        like, self.shared = problem.x0, shared
        self.operators = [A for _, A in problem.terms]
        self.blur = next((A for A in self.operators if isinstance(A, Convolution)), None)
        self.updates = [
            tv_update(kernels, h, A, like, not implicit)
            if isinstance(h, TVNorm) and isinstance(A, Gradient)
            else pointwise_update(kernels, h, like, not implicit)
            for h, A in problem.terms
        ]
        if shared.primal is None or shared.primal[0] is not problem.f:
            inside = self.operators if implicit else [Identity()]
            shared.primal = problem.f, _primal_step(kernels, problem, inside, self.blur)
        self.primal = shared.primal[1]

    def blurred(self, x: Tensor) -> Tensor:
        assert self.blur is not None
        known = self.shared.blurred
        if known is None or known[0] is not x or known[1] is not self.blur:
            known = self.shared.blurred = x, self.blur, self.blur(x)
        return known[2]

    def remember(self, x: Tensor, blurred: Tensor) -> None:
        assert self.blur is not None
        self.shared.blurred = x, self.blur, blurred

    def dual(
        self, x: Tensor, s: tuple[Tensor, ...], coef: Tensor
    ) -> tuple[tuple[Tensor, ...], Tensor, Tensor | None, tuple[Tensor, ...]]:
        """The new ``s``; ``ΣAᵀq`` without the blur's share; the blur's ``q``; each term's sums."""
        results, pulls, u = [], [], None
        for update, A, old, row in zip(self.updates, self.operators, s, coef.unbind(), strict=True):
            new, q, sums = update(self.blurred(x) if A is self.blur else x, old, row)
            results.append((new, sums))
            if A is self.blur:
                u = q
            else:
                pulls.append(q)
        s, all_sums = zip(*results, strict=True)
        return s, added(pulls), u, all_sums


def _primal_step(
    kernels: ModuleType, problem: Composite, operators: list[Operator], blur: Convolution | None
) -> _Primal:
    """The twin of `Subproblem`. It takes ``w + blurᵀu`` in two parts, and also blurs the result."""
    f, like = problem.f, problem.x0
    own = f.operator if isinstance(f, LeastSquares) else Identity(0.0)
    if blur is None and not any(isinstance(A, Convolution | Gradient) for A in [own, *operators]):
        subproblem, last = Subproblem(f, operators, like), []

        def direct(w: Tensor, u: Tensor | None, penalty: Tensor) -> tuple[Tensor, None]:
            if not last or last[0] is not penalty:
                last[:] = penalty, subproblem.solver(penalty.unbind(1))
            return last[1](w), None

        return direct

    def symbol_of(A: Operator) -> Tensor:
        spectrum = A.gram_spectrum(like)
        if spectrum is None:
            assert A.gram_scale is not None
            return like.new_full((1,) * (like.ndim - 1) + (like.shape[-1] // 2 + 1,), A.gram_scale)
        return spectrum[0]

    offset = None
    if isinstance(f, LeastSquares):
        offset = torch.fft.rfftn(f.target, dim=tuple(range(2, like.ndim)))
        offset = (offset * own.spectrum.conj() if isinstance(own, Convolution) else offset).contiguous()
    fixed, symbols = symbol_of(own), [symbol_of(A) for A in operators]
    fixed = fixed + (added([fixed, *symbols]) == 0) if len(symbols) > 1 or offset is not None else fixed
    spectrum = None if blur is None else blur.spectrum.contiguous()

    def fourier(w: Tensor, u: Tensor | None, penalty: Tensor) -> tuple[Tensor, Tensor | None]:
        symbol = fixed
        for rho, part in zip(penalty.unbind(1), symbols, strict=True):
            symbol = torch.addcmul(symbol, along(rho, like), part)
        return spectral_solve(kernels, w, u, spectrum, offset, symbol.contiguous())

    return fourier


def _admm(parts: _Parts, problem: Composite, method: ADMM) -> Step[ADMMState]:
    zero = problem.x0.new_zeros(len(problem.terms), len(problem.x0))
    alpha = zero + constant(method.relaxation, zero)

    def step(state: ADMMState) -> tuple[ADMMState, Residual]:
        penalty = method.penalties(problem, state.schedule)
        rho = penalty.T
        coef = torch.stack([state.schedule.penalty.T, rho, alpha, rho, zero, zero], 2)
        s, w, u, sums = parts.dual(state.x, state.s, coef)
        x, blurred = parts.primal(w, u, penalty)
        if blurred is not None:
            parts.remember(x, blurred)
        new = ADMMState(x, s, Schedule(penalty, state.schedule.age + 1))
        return new, lambda: method.residual(problem, torch.stack(sums, 1), state, new)

    return step


def _primal_dual(parts: _Parts, problem: Composite, method: PrimalDual) -> Step[PrimalDualState]:
    zero = problem.x0.new_zeros(len(problem.terms), len(problem.x0))
    gamma = zero + constant(method.gamma, zero)
    lead, weight = 1 + method.theta - gamma, along(gamma[0], problem.x0)
    relaxed = isinstance(method.gamma, Tensor) or method.gamma != 1

    def step(state: PrimalDualState) -> tuple[PrimalDualState, Residual]:
        tau, sigma = method.steps(problem, state.schedule.age)
        shift = 1 / tau.unsqueeze(1)
        coef = torch.stack([zero, sigma.T, gamma, zero, lead, zero - shift.T], 2)
        p, w, u, sums = parts.dual(state.x, state.p, coef)
        if not isinstance(parts.operators[0], Gradient):  # Only the TV kernel adds the carry.
            w = torch.addcmul(w, along(coef[0, :, CARRY], w), state.x)
        predicted, blurred = parts.primal(w, u, shift)
        x = torch.lerp(state.x, predicted, weight) if relaxed else predicted
        if blurred is not None:
            parts.remember(x, torch.lerp(parts.blurred(state.x), blurred, weight) if relaxed else blurred)
        new = PrimalDualState(x, p, predicted, Schedule(sigma, state.schedule.age + 1))
        return new, lambda: method.residual(problem, torch.stack(sums, 1), state, new, tau)

    return step
