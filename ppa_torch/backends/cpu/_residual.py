"""The stopping criterion in NumPy, where its few dozen tiny operations take a tenth of the time."""

from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...problems import Composite
from ...tuning import Schedule, from_sums, hints_for, measure_of, precision_of
from ._numba import as_array


def residual(problem: Composite) -> Callable[..., Tensor]:
    """As `measure_of`, but from each term's partial sums."""
    stop, precision = hints_for(problem).stop, precision_of(problem.x0)
    if stop is None:
        plain = measure_of(problem)
        return lambda sums, *rest: plain([rows.sum(1) for rows in sums], *rest)
    # A lone sample's numbers are taken as scalars, which are ten times as fast again.
    who = 0 if len(problem.x0) == 1 else slice(None)
    floor, rounding = as_array(stop.floor)[who], list(as_array(stop.rounding)[who].T)

    @np.errstate(all="ignore")
    def measure(sums: Sequence[Tensor], schedule: Schedule, moved: Any, x: Tensor) -> Tensor:
        f = as_array(problem.f.value(x))[who] if stop.evaluates else 0.0
        moved = moved if isinstance(moved, float) else as_array(moved)[who]
        penalties, age = as_array(schedule.penalty)[who].T, as_array(schedule.age)[who, 0]
        terms = [
            (np.add.reduce(rows.numpy()[who], -2).T, rho, error)
            for rows, rho, error in zip(sums, cycle(penalties), cycle(rounding))
        ]
        found = from_sums(age, terms, moved, floor, f, stop.margins, precision)
        return torch.from_numpy(np.array(found, floor.dtype, ndmin=1))

    return measure
