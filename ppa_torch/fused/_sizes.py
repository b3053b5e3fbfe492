"""Step sizes for a run of steps at once, since small tensor operations are slow one at a time."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _modes
from ..methods._schedule import Schedule

_AHEAD = 32
"""The most steps in one table."""


class Sizes(NamedTuple):
    """The numbers that one step needs."""

    schedule: Schedule
    coefs: tuple[Tensor, ...]
    weights: Tensor
    """Of the operators in the primal solve."""


Table = Callable[[Schedule, Tensor], tuple[Tensor, list[Tensor], Tensor]]
"""Given ages ``(K, N, 1)``: penalties, the six coefficients and weights, which broadcast to it."""


@_modes.kept
def _counting(like: Tensor, count: int) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device).view(-1, 1, 1)


def _by_step(table: Tensor, count: int) -> tuple[Tensor, ...]:
    return table.expand(count, -1, -1).contiguous().unbind()


def upcoming(table: Table, constant_steps: bool, expected: int) -> Callable[[Schedule], Sizes]:
    """The sizes of the step after a schedule. The first table covers the ``expected`` steps."""

    def rows(schedule: Schedule) -> Iterator[Sizes]:
        count = min(expected, _AHEAD)
        fixed: tuple[Tensor, ...] = ()
        while True:
            ages = schedule.age + _counting(schedule.age, count)
            penalties, columns, weights = table(schedule, ages)
            coefs = torch.stack(torch.broadcast_tensors(ages, *columns)[1:], 3)
            by_term = (term.contiguous().unbind() for term in coefs.unbind(2))
            rhos = _by_step(penalties, count)
            if constant_steps:  # The primal step keeps its solver while it is given one tensor.
                fixed = fixed or (weights.expand(count, -1, -1)[0].contiguous(),)
                scales = fixed * count
            else:
                scales = rhos if weights is penalties else _by_step(weights, count)
            schedules = list(map(Schedule, rhos, (ages + 1).unbind()))
            yield from map(Sizes, schedules, zip(*by_term, strict=True), scales)
            schedule, count = schedules[-1], _AHEAD

    last: list[Any] = [None, None]

    def after(schedule: Schedule) -> Sizes:
        source = last[1] if schedule is last[0] else rows(schedule)
        sizes = next(source)
        last[:] = sizes.schedule, source
        return sizes

    return after
