"""Restoration with a denoiser as the prior."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

import torch
from torch import Tensor, nn

from .. import _checks
from .._batch import squared_norm
from .._modes import free_to_read
from ..functions import Function, LeastSquares
from ..methods import HalfQuadratic, Method, ProximalGradient, as_method
from ..problems import Advice, Composite, Problem, Term, split_shape
from ..solver import (
    AT_FIXED_POINT,
    Callback,
    Progress,
    Solution,
    full_precision,
    has_direct_solve,
)
from ..tuning import best_multiple
from ._base import SolverLayer, SolverOptions, finished, one_sample
from ._constraints import positive, raw_positive
from ._custom_op import describe
from ._data_consistency import DataConsistency, masked, misfit_of, per_sample
from ._plug_ins import Dualised, NetworkStep, PreparedMisfit
from ._schedules import Schedule, by_step, checked_schedule, steps_in

if TYPE_CHECKING:
    from ._prior import LearnedPrior

_TO_ROUNDING = DataConsistency(max_iter=2000, tol=1e-7)


class PlugAndPlay(SolverLayer):
    """Restores ``y ≈ Ax`` with a denoiser in place of the prior's proximal map.

    Each step fits the data, with the weight ``penalty`` on staying near the last estimate, and
    calls the denoiser once. Convergence is guaranteed only for a firmly non-expansive denoiser
    (Venkatakrishnan, Bouman and Wohlberg 2013; Ryu et al. 2019).

    A *schedule* is a number, one number for each step, or a tensor ``(steps or 1, N)``.

    Args:
        denoiser: A module from ``(N, C, H, W)`` to the same, or a list with one for each step.
        penalty: A schedule. It is part of the model, since the fixed point depends on it. The
            default is 0.1. For ``"pgd"`` and ``"fista"``, whose step size is one over it, the
            default is ``‖A‖²``.
        sigma: A schedule of noise levels. With it, the call is ``denoiser(x, sigma)``.
        inner_iter: The ``max_iter`` of a `DataConsistency`, for an operator with no direct solve.
        inner_tol: Its ``tol``. With neither, unrolled ``"hqs"`` takes its defaults, and otherwise
            the data step is solved to rounding.
        **options: `SolverOptions`. ``method`` may also be ``"hqs"``. The layer takes ``max_iter``
            steps: 8, or as many as there are denoisers or scheduled values. With
            ``backward="implicit"``, ``"jacobian-free"`` or a ``tol``, it runs to its fixed point
            instead. ``learn`` takes ``"penalty"``, ``"sigma"`` and ``"steps"``.

    Shape:
        With a kernel, ``(H, W)``, ``(C, H, W)`` or ``(N, C, H, W)`` in, and the same out. With an
        operator, its measurements of ``(N, C, H, W)`` images in, and such images out.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> layer = ppa.PlugAndPlay(torch.nn.Conv2d(1, 1, 3, padding=1), [0.1, 0.3], method="hqs")
        >>> layer(torch.rand(2, 1, 16, 16), ppa.kernels.gaussian(1.0)).shape
        torch.Size([2, 1, 16, 16])
    """

    _dualises = False
    """Whether PDHG avoids an inner solve. Layers that were stored without this keep theirs."""

    def __init__(
        self,
        denoiser: nn.Module | Sequence[nn.Module],
        penalty: Schedule | None = None,
        sigma: Schedule | None = None,
        *,
        inner_iter: int | None = None,
        inner_tol: float | None = None,
        **options: Unpack[SolverOptions],
    ) -> None:
        is_list = isinstance(denoiser, (Sequence, nn.ModuleList))
        denoisers: Any = list(denoiser) if is_list else [denoiser]  # type: ignore[arg-type]
        method = options["method"] = options.get("method") or "admm"
        if is_hqs := method == "hqs":  # Only this layer knows that name.
            options["method"] = HalfQuadratic()
        penalty = 0.1 if penalty is None and not _is_explicit(method) else penalty
        schedules = {"penalty": penalty, "sigma": sigma}
        schedules = {name: checked_schedule(name, value) for name, value in schedules.items()}
        lengths = {"denoiser": len(denoisers), **{k: steps_in(v) for k, v in schedules.items()}}
        implicit = options.get("backward") in AT_FIXED_POINT
        if not implicit and options.get("tol") is None:
            longest = max(lengths.values())
            options["max_iter"] = options.get("max_iter") or (longest if longest > 1 else 8)
            options["tol"] = 0.0
        steps = 1 if implicit else options.get("max_iter") or max(lengths.values())
        for name, length in lengths.items():
            if length not in (1, steps) or not length:
                raise ValueError(
                    f"{name} has {length} {'modules' if name == 'denoiser' else 'values'}; "
                    "expected one, or one for each of max_iter unrolled steps"
                )
        super().__init__(("steps", "penalty", "sigma"), **options)
        self.denoisers, self.method, self._dualises = (
            nn.ModuleList(denoisers),
            method,
            method == "pdhg",
        )
        for name, value in schedules.items():
            self._hold(name, value)
        if inner_iter is not None or inner_tol is not None or (is_hqs and self.tol == 0):
            tol = (0.0 if inner_iter else 1e-2) if inner_tol is None else inner_tol
            self._inner_step = DataConsistency(max_iter=inner_iter, tol=tol)

    def _hold(self, name: str, value: Any) -> None:
        if name not in self.learn:
            setattr(self, name, value)
            return
        if value is None:
            raise ValueError(f"{name} is None; expected a starting value, since it is learned")
        raw = raw_positive(name, torch.as_tensor(value).detach().reshape(-1))
        count = self.max_iter if self.per_iteration else len(raw)
        setattr(self, f"raw_{name}", nn.Parameter(raw.expand(count).clone()))

    def __getattr__(self, name: str) -> Any:
        """A learned schedule reads like a fixed one."""
        if name in ("penalty", "sigma") and name in self.learn:
            return positive(getattr(self, f"raw_{name}"))
        if name in ("sigma", "_inner_step") and name not in {**self._parameters, **self._modules}:
            return None
        return super().__getattr__(name)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._dualises:
            destination[prefix + "dualises"] = torch.ones(1, device="cpu")

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        self._dualises = state_dict.pop(prefix + "dualises", None) is not None
        super()._load_from_state_dict(state_dict, prefix, *rest)

    @staticmethod
    def pretrained(path: str | os.PathLike[str] | None = None) -> "LearnedPrior":
        """The shipped prior for every operator, or the one at ``path``; see `LearnedPrior`."""
        from ._prior import LearnedPrior

        return LearnedPrior._loaded(path)

    def _method(self, problem: Problem) -> Method[Any, Any]:
        """The method. One given by name is not over-relaxed, as that is proved only for proximal
        maps.
        """
        method = HalfQuadratic() if self.method == "hqs" else as_method(self.method)
        changes: dict[str, Any] = {"unchecked": True}
        if isinstance(self.method, str) and "relaxation" in method.ranges:
            changes["relaxation"] = 1.2 if self.method == "cppa" else 1.0
        if isinstance(problem, Dualised):
            changes["_norms"] = problem.norms
        return replace(method, **changes)

    def forward(
        self,
        y: Tensor,
        operator: Any = None,
        x0: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        penalty: Schedule | None = None,
        sigma: Schedule | None = None,
        iterates: bool = False,
        kernel: Any = None,
    ) -> Tensor:
        """The image behind ``y``.

        Args:
            y: The measurements.
            operator: An `Operator`, a physics of deepinv, or a kernel for circular blur.
            x0: The start. It is ``Aᵀy`` by default, scaled to fit ``y`` if no step solves for that.
            mask: It weighs each measurement. Where it is 0 or false, ``y`` is not read.
            penalty: It replaces the layer's own for this call.
            sigma: Likewise.
            iterates: Return the result of every step, stacked along a new first axis.
            kernel: Another name for ``operator``.
        """
        call = {"penalty": penalty, "sigma": sigma, "kernel": kernel}
        if not iterates:
            return self.solve(y, operator, x0, mask, **call).x
        if self.backward != "unrolled":
            raise ValueError(f'backward is "{self.backward}"; expected "unrolled", for iterates')
        found = []

        def keep(progress: Progress) -> None:
            found.append(progress._reader.primal(progress.state))

        x = self.solve(y, operator, x0, mask, **call, callback=keep).x
        return torch.stack([each[: x.numel()].reshape(x.shape) for each in found]).to(x.dtype)

    def solve(
        self,
        y: Tensor,
        operator: Any = None,
        x0: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        penalty: Schedule | None = None,
        sigma: Schedule | None = None,
        kernel: Any = None,
        start: Any = None,
        callback: Callback | None = None,
    ) -> Solution:
        """As `forward`, with the whole `Solution`; `ppa.solve` explains the last two arguments."""
        _checks.floating("y", y, or_complex=True)
        if (operator is None) == (kernel is None):
            raise TypeError("expected either operator or kernel, which are one argument")
        operator = kernel if operator is None else operator
        steps = 1 if self.backward in AT_FIXED_POINT else self.max_iter
        penalties = by_step("penalty", self.penalty if penalty is None else penalty, steps)
        sigmas = by_step("sigma", self.sigma if sigma is None else sigma, steps)
        count = max(len(self.denoisers), len(penalties), len(sigmas))
        networks = [
            NetworkStep(self.denoisers[k % len(self.denoisers)], sigmas[k % len(sigmas)], y)
            for k in range(count)
        ]
        is_image = isinstance(operator, Tensor)
        empty = y.shape[0] == 0 and (y.ndim == 4 or not is_image)
        with full_precision(y):
            f = masked(misfit_of(y, operator), mask)
            shape = split_shape(one_sample(y), 2)[0] if is_image else None
            solution = self._run(self._problems(f, x0, penalties, networks, shape), start, callback)
            if _is_explicit(self.method) and penalties[-1] is not None:
                _warn_if_unstable(f, solution, per_sample("penalty", penalties[-1], f.target))
        if is_image:
            solution.x = solution.x.reshape(one_sample(y).shape)
        dtype = solution.x.dtype if solution.x.is_complex() else y.real.dtype
        return finished(solution, dtype, (0,) if empty else None)

    def _problems(
        self,
        f: LeastSquares,
        x0: Tensor | None,
        penalties: list[Any],
        networks: list[NetworkStep],
        batch_shape: tuple[int, ...] | None,
    ) -> list[Composite]:
        """The problem of each step."""
        A, explicit = f.operator, _is_explicit(self.method)
        like = A.adjoint(f.target)
        direct = has_direct_solve(f, like)
        dualised = self._dualises and self.method == "pdhg" and not direct
        if x0 is not None:
            x0 = _checked_start(x0, like)
        else:
            x0 = best_multiple(A, like) if explicit or dualised else like
        norms: Any = (
            A.norm(x0).expand(x0.shape[0]) ** 2 if dualised or penalties[0] is None else None
        )
        rhos = [norms if rho is None else per_sample("penalty", rho, x0) for rho in penalties]
        fit = f if explicit or dualised else self._with_budget(f, x0, direct)
        problems: list[Composite] = []
        for k, network in enumerate(networks):
            rho = rhos[k % len(rhos)].expand(x0.shape[0]).unsqueeze(1)
            if dualised:
                problems.append(Dualised.of(f, network, x0, rho, norms.unsqueeze(1), batch_shape))
            else:
                problems.append(
                    Composite(fit, [Term(network)], x0, advice=Advice(rho), batch_shape=batch_shape)
                )
        return problems

    def _with_budget(self, f: LeastSquares, like: Tensor, direct: bool) -> Function:
        """``f``, or the same with a prox that is prepared once and keeps to the inner budget."""
        inner: DataConsistency | None = self._inner_step
        if inner is None and torch.compiler.is_compiling() and describe(f.operator) is not None:
            inner = _TO_ROUNDING
        if direct:
            inner = _TO_ROUNDING if self.method == "hqs" else None
        return f if inner is None else PreparedMisfit(inner._prepared(f, like))


def _is_explicit(method: Any) -> bool:
    """Whether the method takes gradient steps on the data."""
    return method in ("pgd", "fista") or type(method) is ProximalGradient


def _checked_start(x0: Tensor, like: Tensor) -> Tensor:
    _checks.floating("x0", x0, or_complex=like.is_complex())
    _checks.same_device("x0", x0, "y", like)
    x0 = one_sample(x0)
    if not _checks.broadcasts(x0.shape, like.shape) or x0.shape[-1:] != like.shape[-1:]:
        raise ValueError(f"x0 has shape {tuple(x0.shape)}; expected {tuple(like.shape)}")
    return x0.to(like.dtype).expand_as(like).contiguous()


def _warn_if_unstable(f: LeastSquares, solution: Solution, penalty: Tensor) -> None:
    """A step that is too long amplifies what ``A`` amplifies most, so its result shows ``‖A‖``."""
    if not free_to_read(f.target):
        return
    with torch.no_grad():
        curvature = squared_norm(f.operator(solution.state.x)) / squared_norm(solution.state.x)
    if (curvature > 2 * penalty).any():
        _checks.warn(
            f"penalty is {float(penalty.detach().min()):g}, so the gradient steps grow; expected "
            f"more than ‖A‖² / 2, which is at least {float(curvature.max()) / 2:.3g}",
            _checks.ConvergenceWarning,
        )
