"""The twin steps: the plain ones, regrouped into one pass per term and one primal solve."""

from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .._batch import added, along, constant, dot, real_dtype, squared_norm
from .._tree import tensors
from ..functions import Function, LeastSquares, Zero
from ..methods._admm import ADMM, ADMMState
from ..methods._anderson import Anderson
from ..methods._base import Method, Residual, Steps, repeated
from ..methods._primal_dual import CPPA, PDHG, PrimalDual, PrimalDualState
from ..methods._proximal_admm import ProximalADMM
from ..methods._schedule import Schedule
from ..operators import Convolution, Identity, Operator
from ..operators._filters import Filters
from ..problems import Composite, Problem
from . import _switch
from ._primal import Primal, primal_step
from ._runs import Run, run_of
from ._sizes import AHEAD, Upcoming
from ._terms import has_kernel, term_update

_IDENTITY, _ZERO = Identity(), Zero()


class Shared:
    """What the steps of one stretch of the loop hand on, so that no FFT is done twice.

    With ``reuse``, a step that records no gradient overwrites the state that it returned before.
    """

    def __init__(self, reuse: bool = False, earlier: "Shared | None" = None) -> None:
        self.reuse = reuse
        self.primal: tuple[list[Any], Primal] | None = None if earlier is None else earlier.primal
        """The ``f`` and the operators last seen, and their primal step."""
        self.blurred: tuple[Tensor, Operator, Tensor] | None = None
        """The last ``x``, the blur and ``blur ∗ x``."""


def twin(
    problem: Problem, method: Method[Any, Any], shared: Shared, count: int = 1
) -> Steps[Any] | None:
    """Fused steps equal to ``method.stepper(problem)``, if any part of that has a kernel.

    They are quickest if ``count`` are taken in all, each from the last one's state.
    """
    build: Any
    if type(method) is Anderson:  # It keeps earlier states, so none may be overwritten.
        inner = twin(problem, method.method, Shared())
        return inner and repeated(method._around(lambda state: inner(state, 1)))
    if type(method) is ADMM and not method.balance:
        build = _admm
    elif type(method) is ProximalADMM:
        build = _proximal_admm
    elif (type(method) is PDHG or type(method) is CPPA) and method.order == "dual-primal":
        build = _primal_dual
    else:
        return None
    if not (isinstance(problem, Composite) and _switch.wanted(problem.x0) and gains(problem)):
        return None
    return _switch.guarded(
        problem.x0,
        lambda backend: build(partial(Halves, backend, problem, shared), problem, method, count),
        lambda: repeated(method.stepper(problem)),
    )


def linearised(
    problem: Problem, method: Method[Any, Any], state: Any
) -> Callable[[Any, int], Any] | None:
    """``(gradient, count) ↦ (Jᵀ)^count·gradient`` as one run, if the backend has runs.

    ``J`` is the Jacobian at ``state`` of the step of ``method``, whose step sizes are constant.
    """
    if type(method) is not ADMM or not isinstance(problem, Composite):
        return None
    if not (_switch.wanted(problem.x0) and gains(problem)):
        return None

    def fused(backend: ModuleType) -> Any:
        operators = [A for _, A in problem.terms]
        run = Halves(backend, problem, Shared(), problem.f, operators, leads=False).run()
        if run is None:
            return None
        _, (coefs,), weights = admm_sizes(problem, method, AHEAD).several(state.schedule, AHEAD)

        def power(grad: ADMMState, count: int) -> ADMMState:
            sizes = coefs[:count], weights[:count]
            x, s = run.transposed_at(state.x, state.s[0], *sizes, grad.x, grad.s[0])
            return grad._replace(x=x, s=(s,))

        return power

    return _switch.built(problem.x0, fused)


def gains(problem: Composite) -> bool:
    """Whether there is a kernel to run, and no tensor that would widen the iterates."""
    like, parts = problem.x0, (problem.f, tuple(problem.terms))
    if any(t.ndim and real_dtype(t) == torch.float64 != like.dtype for t in tensors(parts)):
        return False
    blurs = isinstance(getattr(problem.f, "operator", None), (Convolution, Filters))
    return blurs or any(has_kernel(term, like) for term in problem.terms)


class Halves:
    """The two halves of a step. The primal one minimises ``f`` plus squares of the ``inside``
    operators. Unless it ``leads``, a term's ``q`` is its new ``s``."""

    def __init__(
        self,
        backend: ModuleType,
        problem: Composite,
        shared: Shared,
        f: Function,
        inside: Sequence[Operator],
        leads: bool,
    ) -> None:
        like, self.shared, self.backend = problem.x0, shared, backend
        self.operators = [A for _, A in problem.terms]
        parts = [f, *self.operators, *inside]
        if shared.primal is None or shared.primal[0] != parts:
            reuse = shared.reuse and not leads  # A primal-dual step still needs the last x.
            shared.primal = parts, primal_step(backend, problem, f, list(inside), reuse)
        (self.primal, self.blur), self.residual = shared.primal[1], backend.residual(problem)
        self.updates = [
            term_update(backend, term, like, leads, shared.reuse) for term in problem.terms
        ]

    def blurred(self, x: Tensor) -> Tensor:
        known, blur = self.shared.blurred, self.operators[self.blur or 0]
        if known is None or known[0] is not x or known[1] is not blur:
            known = self.shared.blurred = x, blur, blur(x)
        return known[2]

    def remember(self, x: Tensor, blurred: Tensor) -> None:
        self.shared.blurred = x, self.operators[self.blur or 0], blurred

    def dual(
        self, x: Tensor, s: tuple[Tensor, ...], coefs: tuple[Tensor, ...]
    ) -> tuple[tuple[Tensor, ...], Tensor, Tensor | None, list[Tensor]]:
        """The new ``s``; ``ΣAᵀq`` without the blur's share; the blur's ``q``; each term's sums."""
        news, all_sums, pulls, u = [], [], [], None
        for i, (run, applies) in enumerate(self.updates):
            given = x if applies else self.blurred(x) if i == self.blur else self.operators[i](x)
            new, q, sums = run(given, s[i], coefs[i])
            news.append(new)
            all_sums.append(sums)
            if i == self.blur:
                u = q
            else:
                pulls.append(q if applies else self.operators[i].adjoint(q))
        return tuple(news), added(pulls) if pulls else torch.zeros_like(x), u, all_sums

    def run(self) -> Run | None:
        """Both halves of many ADMM steps at once, if the backend can."""
        return run_of(self.backend, self.updates, self.primal)


def admm_sizes(problem: Composite, method: ADMM, count: int) -> Upcoming:
    """The settings of ``method`` may have a further first axis, with a row for each step."""
    alpha, zero = constant(method.relaxation, problem.x0).unsqueeze(-1), constant(0.0, problem.x0)

    def table(schedule: Schedule, ages: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
        rho = method._penalties(Schedule(schedule.penalty, ages)).expand(ages.shape[0], -1, -1)
        before = torch.cat([schedule.penalty.unsqueeze(0), rho[:-1]])
        return rho, [before, rho, alpha, rho, zero, zero], rho

    return Upcoming(table, method._ramp is None, count)


def in_runs(halves: Halves, run: Run, after: Upcoming) -> Steps[ADMMState]:
    def steps(state: ADMMState, count: int) -> tuple[ADMMState, Residual]:
        x, (s,), schedule = state
        while count:
            schedule, (coefs,), penalties = after.several(schedule, count)
            x, s, sums = run(x, s, coefs, penalties)
            count -= coefs.shape[0]
        return ADMMState(x, (s,), schedule), lambda: halves.residual([sums], schedule, 0.0, x)

    return steps


def _admm(
    make: Callable[..., Halves], problem: Composite, method: ADMM, count: int
) -> Steps[ADMMState]:
    halves = make(problem.f, [A for _, A in problem.terms], leads=False)
    after, run = admm_sizes(problem, method, count), halves.run()

    def step(state: ADMMState) -> tuple[ADMMState, Residual]:
        schedule, coefs, penalty = after.one(state.schedule)
        s, w, u, sums = halves.dual(state.x, state.s, coefs)
        x, blurred = halves.primal(w, u, penalty)
        if blurred is not None:
            halves.remember(x, blurred)
        return ADMMState(x, s, schedule), lambda: halves.residual(sums, schedule, 0.0, x)

    return repeated(step) if run is None else in_runs(halves, run, after)


def _primal_dual(
    make: Callable[..., Halves], problem: Composite, method: PrimalDual, count: int
) -> Steps[PrimalDualState]:
    halves = make(problem.f, [_IDENTITY], leads=True)
    gamma, zero = constant(method._gamma, problem.x0).unsqueeze(1), constant(0.0, problem.x0)
    lead, weight = 1 + method._theta - gamma, along(gamma, problem.x0)
    relaxed = isinstance(method._gamma, Tensor) or method._gamma != 1
    carrier = next((i for i, update in enumerate(halves.updates) if update.applies), -1)
    carries = torch.arange(len(problem.terms), device=zero.device) == carrier

    def table(schedule: Schedule, ages: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
        tau, sigma = method._steps(ages)
        shift = 1 / tau.unsqueeze(-1)
        return sigma, [zero, sigma, gamma, zero, lead, -shift * carries], shift

    after = Upcoming(table, method._ramp is None, count)

    def step(state: PrimalDualState) -> tuple[PrimalDualState, Residual]:
        schedule, coefs, shift = after.one(state.schedule)
        p, w, u, sums = halves.dual(state.x, state.p, coefs)
        if carrier < 0:
            w = torch.addcmul(w, along(shift, w), state.x, value=-1)
        predicted, blurred = halves.primal(w, u, shift)
        x = torch.lerp(state.x, predicted, weight) if relaxed else predicted
        if blurred is not None:
            halves.remember(
                x, torch.lerp(halves.blurred(state.x), blurred, weight) if relaxed else blurred
            )

        def measure() -> Tensor:
            length = squared_norm(predicted - state.x) * shift[:, 0]
            return halves.residual(sums, schedule, length, predicted)

        return PrimalDualState(x, p, predicted, schedule), measure

    return repeated(step)


def _proximal_admm(
    make: Callable[..., Halves], problem: Composite, method: ProximalADMM, count: int
) -> Steps[PrimalDualState]:
    halves, f = make(_ZERO, method._metric(problem), leads=True), problem.f
    gamma, zero = constant(method.relaxation, problem.x0).unsqueeze(1), constant(0.0, problem.x0)
    weight = along(gamma, problem.x0)

    def table(schedule: Schedule, ages: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
        rho = method._penalties(ages).expand(len(ages), -1, -1)
        return rho, [zero, rho, gamma, zero, 2 - gamma, zero], method._weights(problem, rho)

    after = Upcoming(table, method._ramp is None, count)

    def step(state: PrimalDualState) -> tuple[PrimalDualState, Residual]:
        schedule, coefs, weights = after.one(state.schedule)
        p, w, u, sums = halves.dual(state.x, state.p, coefs)
        w = w + f.gradient(state.x) if isinstance(f, LeastSquares) else w
        dx, blurred = halves.primal(w, u, weights)
        x, predicted = torch.addcmul(state.x, weight, dx), state.x + dx
        if blurred is not None:
            halves.remember(x, torch.addcmul(halves.blurred(state.x), weight, blurred))

        def measure() -> Tensor:
            length = -dot(w, dx) if u is None or blurred is None else -dot(w, dx) - dot(u, blurred)
            return halves.residual(sums, schedule, length, predicted)

        return PrimalDualState(x, p, predicted, schedule), measure

    return repeated(step)
