"""Restoration with a denoiser as the prior."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

from torch import Tensor, nn

from .. import _checks
from .._batch import constant
from ..functions import Denoiser, LeastSquares
from ..methods import Method, as_method
from ..operators import Convolution, Operator, as_operator, is_physics, vetted
from ..problems import Advice, Composite, Problem, Term, as_images, as_kernels, split_shape
from ..solver import AT_FIXED_POINT, Callback, Solution, full_precision
from ._base import SolverLayer, SolverOptions, working
from ._operator import for_data

if TYPE_CHECKING:
    from ._prior import LearnedPrior


class PlugAndPlay(SolverLayer):
    """Restores ``y ≈ Ax`` with a denoiser in place of the prior's proximal map.

    Each step solves ``argmin ½‖Ax − y‖² + penalty/2·‖x − z‖²`` exactly, and denoises ``x`` to get
    the next ``z``. Convergence is guaranteed only for a firmly non-expansive denoiser
    (Venkatakrishnan, Bouman and Wohlberg 2013; Ryu et al. 2019).

    Args:
        denoiser: A module from ``(N, C, H, W)`` to the same, or a list with one for each step.
        penalty: The weight of the denoiser's output against the data. It is part of the model: the
            fixed point depends on it, and is the same for ADMM, PDHG and C-PPA.
        **options: `SolverOptions`. The layer takes ``max_iter`` steps: 8, or one per denoiser. With
            ``backward="implicit"``, ``"jacobian-free"`` or a ``tol``, it runs to its fixed point
            instead. ``learn="steps"`` learns the penalty and the relaxation.

    Shape:
        With a kernel, ``(H, W)``, ``(C, H, W)`` or ``(N, C, H, W)`` in, and the same out. With an
        operator, its measurements of ``(N, C, H, W)`` images in, and such images out.

    Examples:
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
        denoisers = (
            list(denoiser) if isinstance(denoiser, (Sequence, nn.ModuleList)) else [denoiser]
        )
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

    @staticmethod
    def pretrained(path: str | os.PathLike[str] | None = None) -> "LearnedPrior":
        """The shipped prior for every operator, or the one at ``path``; see `LearnedPrior`."""
        from ._prior import LearnedPrior

        return LearnedPrior._loaded(path)

    def _method(self, problem: Problem) -> Method[Any, Any]:
        """The method. One given by name is not over-relaxed, as that is proved only for proximal
        maps.
        """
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
            if data.operator is kernel:
                data = LeastSquares(y, vetted(kernel, x0))
            advice = Advice(constant(self.penalty, x0).expand(len(x0), 1))
            problems = [
                Composite(data, [Term(Denoiser(module))], x0, advice=advice, batch_shape=shape)
                for module in self.denoisers
            ]
            solution = self._run(problems, start, callback)
        if shape is not None:
            solution.x = solution.x.reshape(y.shape).to(y.dtype)
        return solution
