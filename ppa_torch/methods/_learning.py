"""Learned step sizes: raw parameters of any value move a method's settings within safe ranges."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._batch import as_rows, constant


def moved(value: Tensor, raw: Tensor, low: float, high: float) -> Tensor:
    """Move ``value`` by ``raw``, which may be anything, and stay strictly in ``(low, high)``."""
    shift = 8 * torch.tanh(raw / 8)
    if high == math.inf:
        return low + (value - low) * shift.exp()
    position = torch.logit((value - low) / (high - low), eps=1e-3)
    return low + (high - low) * torch.sigmoid(position + shift).clamp(1e-4, 1 - 1e-4)


def stacked_settings(methods: Sequence[Any], like: Tensor) -> dict[str, Tensor]:
    """Each setting in `Method.ranges`, with a further first axis that has a row for each method."""
    return {
        name: as_rows([constant(getattr(each, name), like) for each in methods])
        for name in methods[0].ranges
    }


def restrained(raw: Tensor, ranges: dict[str, tuple[float, float]], convex: bool) -> Tensor:
    """Limit ``raw`` for a run that must reach its tolerance: unchanged up to ±1, and within ±1.5.

    A step that is a thousand times off still converges in theory, but not in practice. Where the
    problem is not convex, the penalty selects the fixed point, and so stays free.
    """
    limited = raw.clamp(-1, 1)
    limited = limited + torch.tanh(2 * (raw - limited)) / 2
    columns = [
        raw if not convex and limits == (0, math.inf) and name != "primal_step" else limited
        for name, limits in ranges.items()
    ]
    return torch.stack([column[..., k] for k, column in enumerate(columns)], -1)
