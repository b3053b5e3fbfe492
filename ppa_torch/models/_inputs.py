"""How the builders read their arguments."""

from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._batch import Scalar, along, constant, flatten_batch
from ..operators import Operator, as_operator


def batched(name: str, value: Any, ndim: int) -> tuple[Tensor, tuple[int, ...]]:
    """``value``, whose samples have ``ndim`` axes, with one batch axis; and its batch shape."""
    _checks.floating(name, value, or_complex=True)
    return flatten_batch(value, ndim, name)


def square(name: str, value: Any) -> tuple[Tensor, tuple[int, ...]]:
    matrices, batch_shape = batched(name, value, 2)
    if matrices.shape[1] != matrices.shape[2]:
        raise ValueError(f"{name} has shape {tuple(value.shape)}; expected square matrices")
    return matrices, batch_shape


def weight(name: str, value: Scalar, like: Tensor) -> Tensor:
    """A non-negative number, or one per sample, shaped to broadcast against ``like``."""
    weights = constant(value, like).flatten()
    _checks.non_negative(name, weights)
    if len(weights) not in (1, len(like)):
        raise ValueError(
            f"{name} has {len(weights)} entries; expected 1, or {len(like)} (one per sample)"
        )
    return along(weights, like)


def regression(A: Operator | Tensor, b: Tensor) -> tuple[Operator, Tensor, Tensor, tuple[int, ...]]:
    """``A`` as an operator, ``b`` with one batch axis, a zero ``x``, and the batch shape."""
    rows, batch_shape = batched("b", b, 1)
    if isinstance(A, Tensor) and (A.ndim < 2 or A.shape[-2] != rows.shape[1]):
        raise ValueError(f"A has shape {tuple(A.shape)}; expected ({rows.shape[1]}, n), to match b")
    operator = as_operator(A)
    return operator, rows, torch.zeros_like(operator.adjoint(rows.detach())), batch_shape
