"""The proximal map of TV as one differentiable operation, which keeps one field for backward."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks, fused
from .._batch import along, dot, squared_norm
from .._modes import batched, free_to_read, only_compiling, readable, recorded, transformed
from ._plain import Planes


class Accuracy(NamedTuple):
    """A plane stops at the first of these that its duality gap proves, or after ``most`` steps."""

    distance: float
    """From the solution, over the plane's standard deviation."""
    objective: float
    """Above the optimum, relatively."""
    most: int


def _usable(y: Tensor, lam: Tensor) -> Tensor:
    """``lam``, but large enough that ``y / lam`` can be squared."""
    peak = y.flatten(1).amax(1).maximum(-y.flatten(1).amin(1))
    return lam.maximum(1e-9 * peak).clamp_min(torch.finfo(y.dtype).tiny)


def _solve(
    y: Tensor, lam: Tensor, isotropic: bool, distance: float, objective: float, most: int
) -> tuple[Tensor, Tensor, Tensor]:
    found = fused.on_planes(
        "solve", y.contiguous(), lam.contiguous(), isotropic, distance, objective, most
    )
    if found is None:
        unit = along(_usable(y, lam), y)
        z = (y - along(y.flatten(1).mean(1), y)) / unit
        pull, t, steps = Planes(y, isotropic).solve(
            z, distance**2 * squared_norm(z), objective, most
        )
        found = (y - along(lam, y) * pull).contiguous(), t.contiguous(), steps
    x, _, steps = found
    if free_to_read(x) and (distance or objective):
        broken, short = ~x.flatten(1)[:, 0].isfinite(), steps == most
        for planes, message in (
            (broken, "are not finite; check the input for NaN or infinite values"),
            (short, f"stopped at max_iter={most}; raise it, or tol"),
        ):
            if planes.any():
                _checks.warn(
                    f"{int(planes.sum())} of {len(x)} planes {message}", _checks.ConvergenceWarning
                )
    return found


def _fake_solve(y: Tensor, lam: Tensor, *options: Any) -> tuple[Tensor, Tensor, Tensor]:
    field = y.new_empty(y.shape[0], y.ndim - 1, *y.shape[1:])
    return y.new_empty(y.shape), field, y.new_empty(y.shape[0], dtype=torch.int32)


def _derivative(
    grad: Tensor, t: Tensor, steps: Tensor, isotropic: bool, most: int
) -> tuple[Tensor, Tensor]:
    """The Jacobian, which is symmetric, times ``grad``; and the gradient of ``lam``."""
    grad = grad.contiguous()
    found = fused.on_planes("derivative", grad, t.contiguous(), steps.contiguous(), isotropic)
    if found is not None:
        return found
    planes = Planes(grad, isotropic)
    v = planes.derivative(grad, t, steps, most)
    return v.contiguous(), -dot(planes.slopes(v), planes.project(t))


def _fake_derivative(grad: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return grad.new_empty(grad.shape), grad.new_empty(grad.shape[0])


def _as_op(name: str, function: Any, fake: Any) -> Any:
    """Whatever watches torch's operations sees ``function`` as one."""
    op = torch.library.custom_op(f"ppa_torch::{name}", mutates_args=())(function)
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
    def forward(
        y: Tensor, lam: Tensor, isotropic: bool, distance: float, objective: float, most: int
    ) -> Any:
        run = _solve if readable(y) and not recorded() else _solve_op
        return run(y, lam, isotropic, distance, objective, most)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output[1:])
        ctx.options = inputs[2], inputs[5]

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: Any) -> Any:
        if grad is None:
            return (None,) * 6
        if torch.is_grad_enabled() and not transformed():
            raise RuntimeError(
                "this TV layer gives first derivatives only; for create_graph=True use "
                'TVDenoise(method="admm")'
            )
        run = (
            _derivative if readable(grad) and not (recorded() or batched(grad)) else _derivative_op
        )
        with torch.no_grad():
            return *run(grad, *ctx.saved_tensors, *ctx.options), None, None, None, None


_solve_op.register_autograd(_Prox.backward, setup_context=_Prox.setup_context)


def tv_prox(y: Tensor, lam: Tensor, ndim: int, isotropic: bool, accuracy: Accuracy) -> Tensor:
    """``argmin ½‖x − y‖² + lam·TV(x)`` over the last ``ndim`` axes; ``lam`` has the other ones."""
    weights = lam.expand(y.shape[:-ndim]).reshape(-1)
    if y.numel() == 0:
        return y + 0 * weights.sum()
    run = _solve_op if only_compiling() else _Prox.apply
    return run(y.reshape(-1, *y.shape[-ndim:]), weights, isotropic, *accuracy)[0].view(y.shape)
