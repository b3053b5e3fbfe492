"""The fused steps: the plain ones, regrouped into one pass for each term and one x-step."""

from typing import Any

import torch
from torch import Tensor

from .._batch import added, along, constant, dot, squared_norm
from ..functions import LeastSquares
from ..methods import ADMMState, Fusion, PrimalDualState, Residual, Step, Steps, repeated
from ..operators import Operator
from ..problems import Composite
from ..tuning import Schedule
from ._layout import CARRY
from ._sizes import Upcoming


class Blurred:
    """Remembers ``blur ∗ x`` from one step to the next, so that no FFT is done twice."""

    def __init__(self) -> None:
        self.last: tuple[Tensor, Operator, Tensor] | None = None

    def of(self, x: Tensor, blur: Operator) -> Tensor:
        if self.last is None or self.last[0] is not x or self.last[1] is not blur:
            self.last = x, blur, blur(x)
        return self.last[2]

    def keep(self, x: Tensor, blur: Any, blurred: Tensor) -> None:
        self.last = x, blur, blurred


class Halves:
    """The two halves of a step, as `Fusion` describes them."""

    def __init__(
        self, problem: Composite, choice: Any, updates: list[Any], x_step: Any, cache: Blurred
    ) -> None:
        self.problem, self.updates, self.x_step, self.cache = problem, updates, x_step, cache
        pairs = zip(choice.terms, problem.terms, strict=True)
        self.operators = [kernel.operator or A for kernel, (_, A) in pairs]
        self.blur = choice.x_step.blur
        self.applies = [term.stencil is not None for term in choice.terms]
        self.residual = choice.backend.residual(problem)

    def blurred(self, x: Tensor) -> Tensor:
        return self.cache.of(x, self.operators[self.blur])

    def remember(self, x: Tensor, blurred: Tensor) -> None:
        self.cache.keep(x, self.operators[self.blur], blurred)

    def terms(
        self, x: Tensor, s: tuple[Tensor, ...], coefs: tuple[Tensor, ...]
    ) -> tuple[tuple[Tensor, ...], Tensor, Tensor | None, list[Tensor]]:
        """The new ``s``; ``ΣAᵀq`` without the blur's share; the blur's ``q``; each term's sums."""
        news, all_sums, shares, u = [], [], [], None
        for i, (update, A, applies) in enumerate(
            zip(self.updates, self.operators, self.applies, strict=True)
        ):
            given = x if applies else self.blurred(x) if i == self.blur else A(x)
            new, q, sums = update(given, s[i], coefs[i])
            news.append(new)
            all_sums.append(sums)
            if i == self.blur:
                u = q
            else:
                shares.append(q if applies else A.adjoint(q))
        return tuple(news), added(shares) if shares else torch.zeros_like(x), u, all_sums


def fused_steps(halves: Halves, fusion: Fusion, count: int) -> Steps[Any]:
    """The fused steps. Their sizes are worked out ahead, for ``count`` steps in a row."""
    step = _SCHEMES[fusion.scheme](halves, fusion, count)
    return repeated(step if fusion.around is None else fusion.around(step))


def _admm(halves: Halves, fusion: Fusion, count: int) -> Step[ADMMState]:
    sizes = Upcoming(lambda _: fusion.table, fusion.constant, count)

    def step(state: ADMMState) -> tuple[ADMMState, Residual]:
        schedule, coefs, penalty = sizes.one(state.schedule)
        s, w, u, sums = halves.terms(state.x, state.s, coefs)
        x, blurred = halves.x_step(w, u, penalty)
        if blurred is not None:
            halves.remember(x, blurred)
        return ADMMState(x, s, schedule), lambda: halves.residual(sums, schedule, 0.0, x)

    return step


def _primal_dual(halves: Halves, fusion: Fusion, count: int) -> Step[PrimalDualState]:
    like = halves.problem.x0
    weight = along(constant(fusion.relaxation, like), like)
    relaxed = isinstance(fusion.relaxation, Tensor) or fusion.relaxation != 1
    # The first TV kernel adds carry·x on its way. If there is none, the step adds it.
    carrier = halves.applies.index(True) if any(halves.applies) else -1
    carries = torch.arange(len(halves.applies), device=like.device) == carrier

    def table(schedule: Schedule, ages: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
        sigma, coefs, shift = fusion.table(schedule, ages)
        return sigma, [*coefs[:CARRY], coefs[CARRY] * carries], shift

    sizes = Upcoming(lambda _: table, fusion.constant, count)

    def step(state: PrimalDualState) -> tuple[PrimalDualState, Residual]:
        schedule, coefs, shift = sizes.one(state.schedule)
        p, w, u, sums = halves.terms(state.x, state.p, coefs)
        if carrier < 0:
            w = torch.addcmul(w, along(shift, w), state.x, value=-1)
        predicted, blurred = halves.x_step(w, u, shift)
        x = torch.lerp(state.x, predicted, weight) if relaxed else predicted
        if blurred is not None:
            halves.remember(
                x, torch.lerp(halves.blurred(state.x), blurred, weight) if relaxed else blurred
            )

        def measure() -> Tensor:
            length = squared_norm(predicted - state.x) * shift[:, 0]
            return halves.residual(sums, schedule, length, predicted)

        return PrimalDualState(x, p, predicted, schedule), measure

    return step


def _proximal_admm(halves: Halves, fusion: Fusion, count: int) -> Step[PrimalDualState]:
    f, like = halves.problem.f, halves.problem.x0
    weight = along(constant(fusion.relaxation, like), like)
    sizes = Upcoming(lambda _: fusion.table, fusion.constant, count)

    def step(state: PrimalDualState) -> tuple[PrimalDualState, Residual]:
        schedule, coefs, weights = sizes.one(state.schedule)
        p, w, u, sums = halves.terms(state.x, state.p, coefs)
        w = w + f.gradient(state.x) if isinstance(f, LeastSquares) else w
        dx, blurred = halves.x_step(w, u, weights)
        x, predicted = torch.addcmul(state.x, weight, dx), state.x + dx
        if blurred is not None:
            halves.remember(x, torch.addcmul(halves.blurred(state.x), weight, blurred))

        def measure() -> Tensor:
            length = -dot(w, dx) if u is None or blurred is None else -dot(w, dx) - dot(u, blurred)
            return halves.residual(sums, schedule, length, predicted)

        return PrimalDualState(x, p, predicted, schedule), measure

    return step


_SCHEMES: dict[str, Any] = {
    "admm": _admm,
    "primal-dual": _primal_dual,
    "proximal-admm": _proximal_admm,
}
