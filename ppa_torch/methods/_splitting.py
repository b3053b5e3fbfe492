"""Douglas-Rachford splitting and the three-term primal-dual fixed point method."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from torch import Tensor

from .._batch import added, along, constant, relative, squared_norm
from ..functions import Zero
from ..operators import Identity, is_identity
from ..problems import (
    Composite,
    Problem,
    Recast,
    Subproblem,
    UnsuitableError,
    as_composite,
    proximal_composite,
    squared_norms,
)
from ._admm import ADMM
from ._base import POSITIVE, RELAXATION, Method, Residual, Setting, Step
from ._primal_dual import dual_steps


class DouglasRachfordState(NamedTuple):
    z: Tensor
    x: Tensor


@dataclass(frozen=True, eq=False)
class DouglasRachford(Method[Composite, DouglasRachfordState]):
    """Relaxed Douglas-Rachford splitting for ``f(x) + h(x)`` (Lions and Mercier 1979).

    Args:
        step: Any ``t > 0``. Self-chosen by default.
        relaxation: In ``(0, 2)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.lasso(torch.eye(2), torch.tensor([3.0, -2.0]), lam=1.0)
        >>> ppa.solve(problem, ppa.methods.DouglasRachford(step=1.0), tol=1e-6).x.round(decimals=2)
        tensor([ 2., -1.])
    """

    step: Setting | None = None
    relaxation: Setting = 1.8

    ranges = {"step": POSITIVE, "relaxation": RELAXATION}

    def _recast(self, problem: Problem) -> Recast:
        recast = proximal_composite(problem)
        terms = recast.problem.terms
        if len(terms) > 1 or not is_identity(terms[0].A):
            raise UnsuitableError("it needs f(x) + h(x), one term with no operator")
        return recast

    def configure(self, problem: Composite) -> Self:
        if self.step is not None:
            return self
        penalty = ADMM().configure(problem).penalty
        assert isinstance(penalty, Tensor)
        return replace(self, step=1 / penalty[:, 0])

    def _step(self, problem: Composite) -> Tensor:
        assert self.step is not None
        return along(constant(self.step, problem.x0), problem.x0)

    def init(self, problem: Composite) -> DouglasRachfordState:
        return DouglasRachfordState(problem.x0, problem.x0)

    def stepper(self, problem: Composite) -> Step[DouglasRachfordState]:
        t, h = self._step(problem), problem.terms[0].h
        gamma = along(constant(self.relaxation, t), t)
        minimise = Subproblem(problem.f, [Identity()], problem.x0).solver([1 / t.flatten()])

        def step(state: DouglasRachfordState) -> tuple[DouglasRachfordState, Residual]:
            y = h.prox(state.z, t)
            x = minimise((state.z - 2 * y) / t)
            new = DouglasRachfordState(state.z + gamma * (x - y), x)
            return new, lambda: relative(
                squared_norm(x - y), squared_norm(y) + squared_norm(state.z - y)
            )

        return step

    def result(
        self, problem: Composite, state: DouglasRachfordState
    ) -> tuple[Tensor, tuple[Tensor]]:
        t = self._step(problem)
        return state.x, (problem.terms[0].h.prox_conjugate(state.z / t, 1 / t),)


class PDFPState(NamedTuple):
    x: Tensor
    p: tuple[Tensor, ...]


@dataclass(frozen=True, eq=False)
class PDFP(Method[Composite, PDFPState]):
    """The primal-dual fixed point method for three terms (Chen, Huang and Zhang 2016).

    The smooth part takes gradient steps, so no linear system is solved. A smooth ``f`` counts as
    that part if the problem names none.

    Args:
        primal_step: ``γ·L`` in ``(0, 2)``, where ``L`` is the smooth part's Lipschitz constant.
        dual_step: ``λ·‖A‖²`` in ``(0, 1)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.lasso(torch.eye(2), torch.tensor([3.0, -2.0]), lam=1.0)
        >>> ppa.solve(problem, ppa.methods.PDFP(), tol=1e-6).x.round(decimals=2)
        tensor([ 2., -1.])
    """

    primal_step: Setting = 1.8
    dual_step: Setting = 0.99
    _scales: tuple[Tensor, Tensor] | None = field(default=None, repr=False, kw_only=True)

    ranges = {"primal_step": (0.0, 2.0), "dual_step": (0.0, 1.0)}

    def _recast(self, problem: Problem) -> Recast:
        recast = as_composite(problem)
        inner = recast.problem
        if inner.smooth is None and inner.f.lipschitz(inner.x0) is not None:
            return recast._replace(problem=replace(inner, f=Zero(), smooth=inner.f))
        if inner.smooth is not None and inner.smooth.lipschitz(inner.x0) is None:
            raise UnsuitableError("its smooth part has no Lipschitz gradient")
        return recast

    def configure(self, problem: Composite) -> Self:
        """A smaller ``γ`` than ``L`` allows is taken where the dual would otherwise crawl."""
        norms = squared_norms(problem)
        sigma = dual_steps(proximal_composite(problem).problem, None, steady_state=True)
        sigma = sigma[:, : len(problem.terms)]
        load = (sigma * norms).sum(1)
        lipschitz = None if problem.smooth is None else problem.smooth.lipschitz(problem.x0)
        stiffness = load if lipschitz is None else load.maximum(lipschitz)
        return replace(self, _scales=(1 / stiffness, sigma / load.unsqueeze(1)))

    def init(self, problem: Composite) -> PDFPState:
        return PDFPState(problem.x0, problem.zero_duals())

    def stepper(self, problem: Composite) -> Step[PDFPState]:
        assert self._scales is not None
        like, terms = problem.x0, range(len(problem.terms))
        tau = constant(self.primal_step, like) * self._scales[0]
        sigma = (constant(self.dual_step, like) / tau).unsqueeze(1) * self._scales[1]
        gamma = along(tau, like)

        def step(state: PDFPState) -> tuple[PDFPState, Residual]:
            v = (
                state.x
                if problem.smooth is None
                else state.x - gamma * problem.smooth.gradient(state.x)
            )
            y = problem.f.prox(v - gamma * problem.pull(state.p), gamma)
            p = []
            for i, (h, A) in enumerate(problem.terms):
                t = along(sigma[:, i], state.p[i])
                p.append(h.prox_conjugate(state.p[i] + t * A(y), t))
            x = problem.f.prox(v - gamma * problem.pull(p), gamma)

            def length(x: Tensor, p: list[Tensor]) -> Tensor:
                return squared_norm(x) / tau + added(
                    squared_norm(p[i]) / sigma[:, i] for i in terms
                )

            def measure() -> Tensor:
                return relative(
                    length(x - state.x, [p[i] - state.p[i] for i in terms]), length(x, p)
                )

            return PDFPState(x, tuple(p)), measure

        return step

    def result(self, problem: Composite, state: PDFPState) -> tuple[Tensor, tuple[Tensor, ...]]:
        return state.x, state.p
