"""The twin of ``dual_residual``: in torch its dozen tiny operations cost more than a small step."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._batch import tiny
from ...methods._schedule import (
    CALIBRATION,
    HORIZON,
    SLACK_LIMIT,
    Schedule,
    relative_rounding,
)
from ...problems import Problem
from ._numba import as_array, kernel

Array = Any


@kernel
def _accumulate(
    sums: Array, term: int, penalty: Array, compliance: Array, rounding: Array, relative: float,
    totals: Array,
) -> None:  # fmt: skip
    """Add one term's rows of ``sums`` to each sample's change, objective and slack."""
    for n in range(len(sums)):
        rho, change, dual, image = np.float64(penalty[n, term]), 0.0, 0.0, 0.0
        for row in sums[n]:
            change, dual, image = change + row[0], dual + row[1], image + row[2]
            totals[2, n] += row[3]
        totals[0, n] += change / rho - rho * (rounding[n, term] + relative * image)
        totals[1, n] += compliance[n, term] * dual + (np.sqrt(dual * image) if term == 0 else 0.0)


@kernel
def _finish(totals: Array, ages: Array, constants: tuple[float, ...], out: Array) -> None:
    horizon, calibration, weight, limit, patience, least, most = constants
    for n in range(len(out)):
        age, change = ages[n, 0], 0.0 if totals[0, n] < 0 else totals[0, n]
        caution = calibration * min(max(age / patience, least), most)
        moving = caution * np.sqrt(min(age, horizon) * change / totals[1, n])
        out[n] = np.hypot(moving, min(max(weight * totals[2, n] / totals[1, n], 0), limit * moving))
        out[n] += 0 * totals[1, n]


def residual(problem: Problem) -> Callable[..., Tensor]:
    assert problem._tuning is not None
    assert problem._tuning.yardstick is not None
    yardstick = problem._tuning.yardstick
    misfit, compliance, rounding = (as_array(t.contiguous()) for t in yardstick[:3])
    relative, start = relative_rounding(problem.like), np.zeros((3, len(misfit)))
    constants = HORIZON, CALIBRATION, yardstick.slack_weight, SLACK_LIMIT, *yardstick.caution
    start[1] = misfit + tiny(problem.like) ** 1.9

    def measure(sums: Sequence[Tensor], schedule: Schedule, primal: Tensor | None) -> Tensor:
        totals, out, penalty = start.copy(), np.empty_like(misfit), as_array(schedule.penalty)
        if primal is not None:
            totals[0] = as_array(primal)
        for term, rows in enumerate(sums):
            _accumulate(rows.numpy(), term, penalty, compliance, rounding, relative, totals)
        _finish(totals, as_array(schedule.age), constants, out)
        return torch.from_numpy(out)

    return measure
