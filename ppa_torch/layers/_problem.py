"""Any problem and method as a trainable layer."""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from .._tree import changed
from ..problems import Advice, Composite, Problem, vetted_problem
from ..solver import Callback, Solution, full_precision
from ._base import SolverLayer, SolverOptions
from ._constraints import positive as as_positive
from ._constraints import raw_positive


def _as_tensor(value: float | Tensor) -> Tensor:
    return value if isinstance(value, Tensor) else torch.as_tensor(value)


def _as_stored(problem: Problem) -> Problem:
    """The problem with no derived advice, which would change a stored layer's fixed-step
    outputs."""
    if isinstance(problem, Composite) and problem._as_stored is not None:
        problem = problem._as_stored()
    advice = problem.advice or Advice()
    return changed(problem, advice=advice._replace(method=advice.method or "admm"))


class ProblemLayer(SolverLayer):
    """Solves ``build(*inputs, **parameters)`` in each call.

    Args:
        build: Returns a problem. If it is a module, its parameters train with the layer's.
        free: Starting values of parameters to learn, by the name under which ``build`` takes them.
        positive: The same, for parameters that must stay positive.
        **options: `SolverOptions`. ``learn`` takes ``"steps"``. With ``tol=0``, a problem that has
            no `Advice` of its own gets its steps from a warm-up run, as stored layers expect.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> layer = ppa.ProblemLayer(ppa.models.trend_filter, positive={"lam": 0.5})
        >>> layer(torch.arange(5.0)).round(decimals=3).abs()
        tensor([0., 1., 2., 3., 4.], grad_fn=<AbsBackward0>)
    """

    def __init__(
        self,
        build: Callable[..., Problem],
        *,
        free: Mapping[str, float | Tensor] | None = None,
        positive: Mapping[str, float | Tensor] | None = None,
        **options: Unpack[SolverOptions],
    ) -> None:
        super().__init__(("steps",), **options)
        self.build, self.free, self.raw_positive = build, nn.ParameterDict(), nn.ParameterDict()
        for name, value in (free or {}).items():
            self.free[name] = self._learned(f"free.{name}", _as_tensor(value) * 1.0)
        for name, value in (positive or {}).items():
            raw = raw_positive(name, _as_tensor(value))
            self.raw_positive[name] = self._learned(f"raw_positive.{name}", raw)

    def learned(self) -> dict[str, Tensor]:
        """The parameters as ``build`` gets them, stacked by step if ``per_iteration``."""
        found = {name: self._as_given(f"free.{name}", raw) for name, raw in self.free.items()}
        for name, raw in self.raw_positive.items():
            found[name] = as_positive(self._as_given(f"raw_positive.{name}", raw))
        return found

    def forward(self, *inputs: Any, **named: Any) -> Any:
        """The solution for these inputs."""
        return self.solve(*inputs, **named).x

    def solve(
        self, *inputs: Any, start: Any = None, callback: Callback | None = None, **named: Any
    ) -> Solution:
        """As `forward`, with the whole `Solution`; `ppa.solve` explains the two options."""
        steps = [learned := self.learned()]
        if self.per_iteration and learned:
            steps = [
                {name: value[k] for name, value in learned.items()} for k in range(self.max_iter)
            ]
        problems = [self.build(*inputs, **{**values, **named}) for values in steps]
        if not isinstance(problems[0], Problem):
            raise TypeError(
                f"build returned a {type(problems[0]).__name__}; expected a ppa.Problem"
            )
        if self.tol == 0:
            problems = [_as_stored(each) for each in problems]
        with full_precision(problems[0].like):
            return self._run([vetted_problem(each) for each in problems], start, callback)
