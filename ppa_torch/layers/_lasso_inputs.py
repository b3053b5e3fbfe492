"""Checks the LASSO's dictionary, groups and weights, and brings them to one layout."""

from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._batch import widened, with_axes
from ..models import Dictionary, column_scales
from ..operators import CentredSparse, SparseMatrix


def as_labels(groups: Any, count: int) -> Tensor:
    """``(1, n)``: each column's group, numbered from zero."""
    if isinstance(groups, int):
        _checks.integer("groups", groups)
        if count % groups:
            raise ValueError(
                f"groups is {groups}; expected a size that divides the {count} columns"
            )
        return (torch.arange(count, device="cpu") // groups).unsqueeze(0)
    items = [torch.as_tensor(item, device="cpu") for item in groups]
    if items and all(item.ndim == 1 for item in items):
        members = torch.cat(items)
        if not torch.equal(members.sort().values.long(), torch.arange(count, device="cpu")):
            raise ValueError(f"groups does not name each of the {count} columns exactly once")
        numbers = torch.cat([torch.full_like(item, k) for k, item in enumerate(items)])
        return numbers[members.argsort()].long().unsqueeze(0)
    if len(items) != count or any(item.ndim for item in items):
        raise ValueError(
            f"groups has {len(items)} entries; expected a label for each of the {count} columns, "
            "lists of columns, or the size of every group"
        )
    return torch.stack(items).unique(return_inverse=True)[1].unsqueeze(0)


def column_means(A: Tensor) -> Tensor:
    """``(N or 1, n)``, in double precision."""
    if A.layout != torch.strided:
        return SparseMatrix(A).adjoint(widened(A.values().new_ones(1, A.shape[0]))) / A.shape[0]
    return widened(with_axes(A, 3)).mean(1)


def sparse_dictionary(A: Tensor, groups: Tensor | None, centred: bool) -> Dictionary:
    operator = (CentredSparse if centred else SparseMatrix)(A)
    squares = operator._entries.detach().abs() ** 2
    energies = squares.new_zeros(1, A.shape[1]).index_add(
        1, operator._columns, squares.unsqueeze(0)
    )
    scales = column_scales(energies.sqrt(), groups)
    operator._entries = operator._entries / scales[0, operator._columns]
    return Dictionary(operator, (energies / scales**2).mean(1), scales)


def check_dictionary(A: Tensor) -> None:
    if A.ndim not in (2, 3) or 0 in A.shape[-2:]:
        raise ValueError(f"dictionary has shape {tuple(A.shape)}; expected (m, n) or (N, m, n)")


def as_weights(lam: Tensor, batch_shape: tuple[int, ...], size: int) -> Tensor:
    """``lam`` as ``(N or 1, n or 1)``. The batch's own shape means one number per sample."""
    if lam.ndim and tuple(lam.shape) == batch_shape:
        return lam.flatten().unsqueeze(1)
    if not _checks.broadcasts(lam.shape, (*batch_shape, size)):
        raise ValueError(
            f"lam has shape {tuple(lam.shape)}; expected a number, one per sample {batch_shape}, "
            f"or weights that broadcast against x, {(*batch_shape, size)}"
        )
    if lam.ndim < 2:
        return lam.reshape(1, -1)
    return lam.expand(*batch_shape, -1).flatten(0, -2)
