"""The proximal map of TV as one differentiable operation, which keeps one field for backward."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._batch import along, dot, squared_norm
from .._modes import (
    batched,
    differentiated,
    free_to_read,
    only_compiling,
    readable,
    recorded,
    transformed,
)
from ._switch import tv_prox_kernel
from ._tv_prox_torch import Planes


class Accuracy(NamedTuple):
    """A plane stops at the first of these that its duality gap proves, or after ``most`` steps."""

    distance: float
    """The distance from the solution, over the plane's standard deviation."""
    objective: float
    """The objective's relative distance from the optimum."""
    most: int


def _peak(x: Tensor) -> Tensor:
    return x.flatten(1).amax(1).maximum(-x.flatten(1).amin(1))


def _least(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny


def _usable(y: Tensor, lam: Tensor) -> Tensor:
    """``lam``, but large enough that ``y / lam`` can be squared."""
    return lam.maximum(1e-9 * _peak(y)).clamp_min(_least(y))


def _warn_of(planes: Tensor, trouble: str) -> None:
    if planes.any():
        message = f"{int(planes.sum())} of {len(planes)} planes {trouble}"
        _checks.warn(message, _checks.ConvergenceWarning)


def _solve(
    y: Tensor,
    lam: Tensor,
    isotropic: bool,
    distance: float,
    objective: float,
    most: int,
    overrun: bool = True,
) -> tuple[Tensor, Tensor, Tensor]:
    """The forward op. Exported programs hold calls of it, so a new argument must have a default."""
    goals, stops = (distance, objective, most, overrun), bool(distance or objective)
    found = tv_prox_kernel("solve", y.contiguous(), lam.contiguous(), isotropic, *goals)
    if found is None:
        z = (y - along(y.flatten(1).mean(1), y)) / along(_usable(y, lam), y)
        adjoint, t, steps = Planes(y, isotropic, stops).solve(
            z, distance**2 * squared_norm(z), *goals[1:]
        )
        found = (y - along(lam, y) * adjoint).contiguous(), t.contiguous(), steps
    x, _, steps = found
    if stops and free_to_read(x):
        broken = ~x.flatten(1)[:, 0].isfinite()
        _warn_of(broken, "are not finite; check the input for NaN or infinite values")
        _warn_of(steps == most, f"stopped at max_iter={most}; raise it, or tol")
    return found


def _fake_solve(y: Tensor, lam: Tensor, *options: Any) -> tuple[Tensor, Tensor, Tensor]:
    field = y.new_empty(y.shape[0], y.ndim - 1, *y.shape[1:])
    return y.new_empty(y.shape), field, y.new_empty(y.shape[0], dtype=torch.int32)


def _derivative(
    grad: Tensor, t: Tensor, isotropic: bool, tol: float, most: int
) -> tuple[Tensor, Tensor]:
    """The Jacobian, which is symmetric, times ``grad``; and the gradient of ``lam``."""
    grad, t = grad.contiguous(), t.contiguous()
    found = tv_prox_kernel("derivative", grad, t, isotropic, tol, most)
    if found is None:
        planes, peak = Planes(grad, isotropic, tol > 0), _peak(grad).clamp_min(_least(grad))
        v, steps = planes.derivative(grad / along(peak, grad), t, tol, most)
        v = (v * along(peak, v)).contiguous()
        found = v, -dot(planes.slopes(v), planes.project(t)), steps
    if tol and free_to_read(grad):
        _warn_of(found[2] == most, f"stopped their backward pass at max_iter={most}; raise it")
    return found[:2]


def _fake_derivative(grad: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return grad.new_empty(grad.shape), grad.new_empty(grad.shape[0])


def _as_op(name: str, function: Any, fake: Any) -> Any:
    """Register ``function`` as a custom op, so that a tracer sees it as one operation.

    It keeps constants between calls and may read on the host, so the compiler must leave it out of
    CUDA graphs. Versions of torch without that tag have no such option.
    """
    unsafe = getattr(torch.Tag, "cudagraph_unsafe", None)
    tags: dict[str, Any] = {} if unsafe is None else {"tags": (unsafe,)}
    op = torch.library.custom_op(f"ppa_torch::{name}", mutates_args=(), **tags)(function)
    op.register_fake(fake)

    def rule(info: Any, dims: Any, *arguments: Any) -> Any:
        """Under ``vmap``, the hidden axis joins that of the planes."""

        def merged(value: Any, dim: int | None) -> Any:
            if not isinstance(value, Tensor):
                return value
            lead = (
                value.expand(info.batch_size, *value.shape)
                if dim is None
                else value.movedim(dim, 0)
            )
            return lead.flatten(0, 1)

        results = op(*map(merged, arguments, dims))
        return tuple(t.unflatten(0, (info.batch_size, -1)) for t in results), (0,) * len(results)

    op.register_vmap(rule)
    return op


_solve_op = _as_op("tv_prox", _solve, _fake_solve)
_derivative_op = _as_op("tv_prox_derivative", _derivative, _fake_derivative)


class _Prox(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(y: Tensor, lam: Tensor, *options: Any) -> Any:
        return (_solve if readable(y) and not recorded() else _solve_op)(y, lam, *options)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(output[1])
        isotropic, distance, objective, most = inputs[2:6]
        ctx.options = isotropic, max(distance, objective**0.5), most

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: Any) -> Any:
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        if torch.is_grad_enabled() and not transformed():
            raise RuntimeError(
                "this TV layer gives first derivatives only; for create_graph=True use "
                'TVDenoise(method="admm")'
            )
        run = (
            _derivative if readable(grad) and not (recorded() or batched(grad)) else _derivative_op
        )
        with torch.no_grad():
            grads = run(grad, *ctx.saved_tensors, *ctx.options)
        return *grads, *[None] * (len(ctx.needs_input_grad) - 2)


_solve_op.register_autograd(_Prox.backward, setup_context=_Prox.setup_context)


def tv_prox(
    y: Tensor, lam: Tensor, ndim: int, isotropic: bool, accuracy: Accuracy
) -> tuple[Tensor, Tensor, Tensor]:
    """``argmin ½‖x − y‖² + lam·TV(x)`` over the last ``ndim`` axes; ``lam`` has the other ones.

    For each plane it also gives the field whose projection is the dual solution, and the steps.
    """
    run = _solve_op if only_compiling() else _Prox.apply
    overrun = differentiated(y) or differentiated(lam)
    planes, weights = y.reshape(-1, *y.shape[-ndim:]), lam.expand(y.shape[:-ndim]).reshape(-1)
    x, field, steps = run(planes, weights, isotropic, *accuracy, overrun)
    return x.view(y.shape), field, steps
