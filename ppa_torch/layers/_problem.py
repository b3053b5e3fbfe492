"""Any problem and method as a trainable layer, and plug-and-play restoration."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from .. import _checks
from .._batch import constant
from .._tree import changed
from ..functions import Denoiser, LeastSquares
from ..methods import Method
from ..methods._registry import as_method
from ..operators import Convolution, Operator
from ..operators._custom import is_physics
from ..operators._matrix import as_operator
from ..problems import Advice, Composite, Problem, Term
from ..problems._shapes import as_images, as_kernels, split_shape
from ..solver import Solution
from ..solver._solve import AT_FIXED_POINT, Callback, full_precision
from ._base import SolverLayer, SolverOptions, working
from ._constraints import positive as as_positive
from ._constraints import raw_positive
from ._operator import for_data


def _as_stored(problem: Problem) -> Problem:
    """Fixed steps give other outputs under other advice, so nothing is read off the parts."""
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
            no `Advice` of its own gets its steps from a pilot run, as stored layers expect.

    Example:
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
            self.free[name] = self._parameter(torch.as_tensor(value) * 1.0)
        for name, value in (positive or {}).items():
            self.raw_positive[name] = self._parameter(raw_positive(name, torch.as_tensor(value)))

    def learned(self) -> dict[str, Tensor]:
        """The parameters as ``build`` gets them, stacked by step if ``per_iteration``."""
        return {**self.free, **{name: as_positive(raw) for name, raw in self.raw_positive.items()}}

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
            return self._run(problems, start, callback)


class PlugAndPlay(SolverLayer):
    """Restores ``y ≈ Ax`` with a denoiser in place of the prior's proximal map.

    The data step is exact. Convergence is guaranteed only for a firmly non-expansive denoiser
    (Venkatakrishnan, Bouman and Wohlberg 2013; Ryu et al. 2019).

    Args:
        denoiser: A module from ``(N, C, H, W)`` to the same, or a list with one for each step.
        penalty: The weight of the denoiser's output against the data. It is part of the model: the
            fixed point depends on it, and is the same for ADMM, PDHG and C-PPA.
        **options: `SolverOptions`. The layer takes ``max_iter`` steps: 8, or one per denoiser. With
            ``backward="implicit"``, ``"jacobian-free"`` or a ``tol``, it runs to its fixed point
            instead. ``learn="steps"`` learns the penalty and the relaxation.

    Example:
        >>> import torch, ppa_torch as ppa
        >>> layer = ppa.PlugAndPlay(torch.nn.Conv2d(1, 1, 3, padding=1), max_iter=4)
        >>> layer(torch.rand(2, 1, 16, 16), ppa.kernels.gaussian(1.0)).shape
        torch.Size([2, 1, 16, 16])
    """

    def __init__(
        self,
        denoiser: nn.Module | Sequence[nn.Module],
        penalty: float = 0.1,
        **options: Unpack[SolverOptions],
    ) -> None:
        denoisers = list(denoiser) if isinstance(denoiser, Sequence | nn.ModuleList) else [denoiser]
        _checks.number("penalty", penalty)
        implicit, max_iter = options.get("backward") in AT_FIXED_POINT, options.get("max_iter")
        if len(denoisers) != 1 and (implicit or max_iter not in (None, len(denoisers))):
            raise ValueError(
                f"denoiser has {len(denoisers)} modules; expected one, or one for each of max_iter "
                "unrolled steps"
            )
        if not implicit and options.get("tol") is None:
            options["max_iter"] = max_iter or (8 if len(denoisers) == 1 else len(denoisers))
            options["tol"] = 0.0
        options["method"] = options.get("method") or "admm"
        super().__init__(("steps",), **options)
        self.denoisers, self.penalty = nn.ModuleList(denoisers), penalty

    def _method(self, problem: Problem) -> Method[Any, Any]:
        """Over-relaxation is proved only for proximal maps, so a named method goes without."""
        method = as_method(self.method)
        changes: dict[str, Any] = {"unchecked": True}
        if isinstance(self.method, str) and "relaxation" in method.ranges:
            changes["relaxation"] = 1.2 if self.method == "cppa" else 1.0
        return replace(method, **changes)

    def forward(self, y: Tensor, kernel: Tensor | Operator) -> Tensor:
        """Restore ``y``, blurred circularly by ``kernel``, or measured by an operator or
        physics."""
        return self.solve(y, kernel).x

    def solve(
        self,
        y: Tensor,
        kernel: Tensor | Operator,
        *,
        start: Any = None,
        callback: Callback | None = None,
    ) -> Solution:
        """As `forward`, with the whole `Solution`; `ppa.solve` explains the last two arguments."""
        shape = None
        with full_precision(y):
            if isinstance(kernel, Operator):
                data = LeastSquares(y, kernel)
            elif is_physics(kernel):
                data = LeastSquares(y, for_data(as_operator(kernel), y))
            else:
                _checks.floating("y", y)
                _checks.floating("kernel", kernel)
                images, shape = as_images(working(y), 2), split_shape(y, 2)[0]
                data = LeastSquares(
                    images, Convolution(as_kernels(kernel.to(images), images), y.shape[-2:])
                )
            x0 = data.operator.adjoint(data.target)
            advice = Advice(constant(self.penalty, x0).expand(len(x0), 1))
            problems = [
                Composite(data, [Term(Denoiser(module))], x0, advice=advice, batch_shape=shape)
                for module in self.denoisers
            ]
            solution = self._run(problems, start, callback)
        if shape is not None:
            solution.x = solution.x.reshape(y.shape).to(y.dtype)
        return solution
