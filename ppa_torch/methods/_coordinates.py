"""A method's state as one real vector per sample."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._batch import snap, squared_norm
from .._tree import rebuild
from ..tuning import Schedule


def variables(state: Any) -> list[Tensor]:
    """The tensors that make up the fixed point."""
    if isinstance(state, tuple) and not isinstance(state, Schedule):
        return [tensor for item in state for tensor in variables(item)]
    return [state] if isinstance(state, Tensor) else []


def _with_variables(state: Any, values: Iterator[Tensor]) -> Any:
    if isinstance(state, tuple) and not isinstance(state, Schedule):
        return rebuild(state, [_with_variables(item, values) for item in state])
    return next(values) if isinstance(state, Tensor) else state


def _real(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def scales_of(state: Any) -> Tensor:
    """``(N, variables)``: the size of each variable's entries, to a power of two."""
    sizes = torch.stack(
        [(squared_norm(p) / _real(p)[0].numel()).sqrt() for p in variables(state)], 1
    )
    largest = sizes.amax(1, keepdim=True)
    return snap(torch.where(largest > 0, sizes.maximum(1e-6 * largest), 1.0), 1)


def packed(state: Any, scales: Tensor) -> Tensor:
    pairs = zip(variables(state), scales.split(1, 1), strict=True)
    return torch.cat([_real(part).flatten(1) / scale for part, scale in pairs], 1)


def unpacked(vector: Tensor, scales: Tensor, like: Any) -> Any:
    """The inverse of `packed`, with the schedule of ``like``."""
    olds, parts = variables(like), []
    flats = vector.split([_real(old)[0].numel() for old in olds], 1)
    for flat, scale, old in zip(flats, scales.split(1, 1), olds, strict=True):
        part = (flat * scale).view(_real(old).shape)
        parts.append(torch.view_as_complex(part) if old.is_complex() else part)
    return _with_variables(like, iter(parts))
