"""The data step, ``argmin ½‖Ax − y‖² + weight/2·‖x − z‖²``, for any operator."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._batch import along
from .._modes import forward_mode, only_compiling, transformed
from .._snapshot import snapshot
from .._tree import nodes, tensors
from ..backends import exact_data_step
from ..functions import LeastSquares
from ..operators import (
    Budget,
    Identity,
    Operator,
    Solver,
    conjugate_gradients,
    is_foreign,
    with_gradient,
)
from ..problems import equations_of
from ._precision import full_precision

DataStep = Callable[[Tensor, Tensor], Tensor]
"""``(z, weight) ↦ x``, for weights of shape ``(N or 1,)``."""


def has_direct_solve(f: LeastSquares, like: Tensor) -> bool:
    return equations_of(f, [Identity()], like).structured is not None


def data_step(f: LeastSquares, like: Tensor, max_iter: int, tol: float) -> DataStep:
    """The step, with all that does not depend on ``z`` and the weight prepared once.

    Without a direct solve, conjugate gradients solve for ``x − z``, and again for the gradient.
    """
    if has_direct_solve(f, like):
        return exact_data_step(f, like)
    A, recording = f.operator, torch.is_grad_enabled()
    back_projection, gram = A.adjoint(f.target), A.gram_product(like)
    trained = _may_need_gradients(A)
    with torch.no_grad():  # The backward pass must not see later changes to the operator.
        fixed = snapshot(A).gram_product(like) if recording else gram

    def step(z: Tensor, weight: Tensor) -> Tensor:
        shift, budget = along(weight, z), Budget(max_iter, tol, weight.detach())
        if forward_mode() or (transformed() and not only_compiling()):
            rhs = back_projection - gram(z)  # These differentiate the steps themselves.
            return z + conjugate_gradients(_shifted(gram, shift), rhs, budget)
        with torch.no_grad():
            product = _shifted(fixed, shift.detach().clone())
            change = conjugate_gradients(product, back_projection - fixed(z), budget)
            x = z + change
        if not torch.is_grad_enabled():
            return x
        residual = back_projection + shift * (z - x)
        x = with_gradient(x, residual - gram(x) if trained else residual, product, budget)
        if x.requires_grad and not transformed():
            x.register_hook(_refuse_second_order)
        return x

    return step


def _refuse_second_order(grad: Tensor) -> None:
    if torch.is_grad_enabled():
        raise RuntimeError(
            "a data step by conjugate gradients gives first derivatives only; for "
            "create_graph=True use torch.func, which differentiates its steps"
        )


def _may_need_gradients(A: Operator) -> bool:
    """The user's own code may hold parameters that cannot be seen."""
    hidden = [isinstance(part, Operator) and is_foreign(part) for part in nodes(A)]
    return any(hidden + [t.requires_grad for t in tensors(A)])


def _shifted(gram: Solver, shift: Tensor) -> Solver:
    def product(x: Tensor) -> Tensor:
        with full_precision(x):
            return torch.addcmul(gram(x), shift, x)

    return product
