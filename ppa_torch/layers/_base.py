"""What every layer shares: solver options, learned steps, and the call to the solver."""

import inspect
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any, TypedDict

import torch
from torch import Tensor, nn

from .. import _checks
from .._modes import traced_where_possible
from .._tree import mapped
from ..backends import as_in_forward
from ..methods import Method, as_method
from ..problems import Problem
from ..solver import AT_FIXED_POINT, MAX_ITER, Callback, Options, Solution, solve_stages
from ._scalars import convert_scalars


class SolverOptions(TypedDict, total=False):
    """The keyword options that every layer takes.

    Attributes:
        method: A name such as ``"admm"``, ``"pdhg"`` or ``"cppa"``, or a method object. The default
            is the fastest for the problem.
        max_iter: The most steps to take; 20,000 by default. Stopping here short of ``tol`` warns.
        tol: Each sample stops when its residual is this small. The default aims at an objective
            within 1e-3 of the optimum; 0 takes exactly ``max_iter`` steps.
        backward: ``"unrolled"`` (the default), ``"checkpoint"``, ``"implicit"`` or
            ``"jacobian-free"``.
        backward_tol: The tolerance of the implicit gradient's linear solve.
        learn: The names of what becomes a parameter. ``"steps"`` means the method's step sizes.
        per_iteration: Give each of the ``max_iter`` steps its own parameters.

    Examples:
        >>> import ppa_torch as ppa
        >>> options = ppa.SolverOptions(method="cppa", tol=0, max_iter=10, learn=["lam", "steps"])
        >>> [name for name, _ in ppa.TVDenoise(0.1, **options).named_parameters()]
        ['raw_steps', 'raw_lam']
    """

    method: str | Method[Any, Any] | None
    max_iter: int | None
    tol: float | None
    backward: str
    backward_tol: float | None
    learn: str | Iterable[str]
    per_iteration: bool


class SolverLayer(nn.Module):
    """Holds the `SolverOptions`, as attributes that may be changed between calls."""

    raw_steps: nn.Parameter | None
    _scalars: tuple[str, ...] = ()
    """The parameters that stand for one number, and have an axis only because FSDP needs one."""

    def __init_subclass__(cls) -> None:
        """Makes ``help`` and ``inspect`` show the options that ``**options`` stands for."""
        if "solve" in vars(cls):
            cls.solve = traced_where_possible(cls.solve)  # type: ignore[attr-defined]
        init = vars(cls).get("__init__")
        if init is not None and cls.__module__.startswith(__package__):
            signature = inspect.signature(init)
            *own, _ = signature.parameters.values()
            shared = list(inspect.signature(SolverLayer.__init__).parameters.values())[2:]
            init.__signature__ = signature.replace(parameters=[*own, *shared])

    def __init__(
        self,
        learnable: Collection[str],
        *,
        method: str | Method[Any, Any] | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        backward: str = "unrolled",
        backward_tol: float | None = None,
        learn: str | Iterable[str] = (),
        per_iteration: bool = False,
    ) -> None:
        super().__init__()
        self.learn = (learn,) if isinstance(learn, str) else tuple(learn or ())
        for name in self.learn:
            _checks.one_of("learn", name, learnable)
        _checks.one_of("per_iteration", per_iteration, (False, True))
        if per_iteration:
            if max_iter is None:
                raise ValueError("per_iteration=True needs max_iter, the number of steps")
            if backward in AT_FIXED_POINT:
                raise ValueError(
                    f'per_iteration=True was given with backward="{backward}", but steps that '
                    'differ have no fixed point; expected "unrolled" or "checkpoint"'
                )
            tol = 0.0 if tol is None else tol
        self.method, self.per_iteration = method, per_iteration
        self.max_iter = MAX_ITER if max_iter is None else max_iter
        self.tol, self.backward, self.backward_tol = tol, backward, backward_tol
        self._options()
        chosen = None if method is None else as_method(method)
        self.register_parameter("raw_steps", None)
        if "steps" in self.learn:
            self.method = method or "admm"  # The meaning of the parameters must not change.
            count = len((chosen or as_method("admm")).ranges)
            self.raw_steps = self._parameter(torch.zeros(count))

    def _options(self) -> Options:
        return Options(
            self.max_iter, self.tol, self.backward, self.backward_tol, "lam" in self.learn
        )

    def _method(self, problem: Problem) -> str | Method[Any, Any] | None:
        return self.method

    def _parameter(self, raw: Tensor) -> nn.Parameter:
        """A parameter that starts at ``raw``, with one copy per step if ``per_iteration``."""
        raw = raw.detach()
        return nn.Parameter(
            torch.stack([raw] * self.max_iter) if self.per_iteration else raw.clone()
        )

    def _learned(self, name: str, raw: Tensor) -> nn.Parameter:
        """As `_parameter`, for the parameter ``name``, which may be one number."""
        if raw.ndim or self.per_iteration:
            return self._parameter(raw)
        self._scalars += (name,)
        return self._parameter(raw.unsqueeze(0))

    def _as_given(self, name: str, value: Tensor) -> Tensor:
        """The ``value`` of the parameter ``name``, in the shape of its starting value."""
        return value.squeeze() if name in self._scalars else value

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        convert_scalars(self, self._scalars, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _by_step(self, value: Tensor, name: str) -> list[Tensor]:
        """The values of the attribute ``name``: one, or one per step."""
        return list(value.unbind()) if self.per_iteration and name in self.learn else [value]

    def _run(self, problems: Sequence[Problem], start: Any, callback: Callback | None) -> Solution:
        raw = None if self.raw_steps is None else torch.atleast_2d(self.raw_steps)
        with as_in_forward(self):
            method = self._method(problems[-1])
            return solve_stages(problems, method, raw, self._options(), start, callback)

    def extra_repr(self) -> str:
        names = ["method", "max_iter", "tol", "backward", "learn", "per_iteration"]
        shown = {name: getattr(self, name) for name in names}
        return ", ".join(
            f"{k}={v!r}" for k, v in shown.items() if v not in (None, ()) and v is not False
        )


def working(x: Tensor) -> Tensor:
    """``x`` in at least single precision."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def one_sample(x: Tensor) -> Tensor:
    """One sample that stands in for an empty batch, which FFTs refuse. It stays in the graph."""
    return x.sum(0, keepdim=True) + 1 if x.shape[0] == 0 else x


def finished(
    solution: Solution, dtype: torch.dtype, empty_batch: tuple[int, ...] | None
) -> Solution:
    """``solution`` in ``dtype``, and without the stand-in sample of an empty batch."""
    solution.x = solution.x.to(dtype)
    if empty_batch is not None:
        for name in ("gap", "objective", "x", "iterations", "converged", "residual"):
            with suppress(NotImplementedError):  # A denoiser has no objective.
                value = getattr(solution, name)
                vars(solution)[name] = mapped(
                    lambda t: t[:0].reshape(empty_batch + t.shape[1:]), value
                )
    return solution
