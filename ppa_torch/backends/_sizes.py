"""Step sizes for a run of steps at once, since small tensor operations are slow one at a time."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _modes
from ..methods import Table
from ..tuning import Schedule

AHEAD, _LONGEST = 32, 256
"""The usual number of steps in one table, and the most if they are asked for at once. A run never
spans two tables.
"""


class Sizes(NamedTuple):
    """The numbers that one step needs."""

    schedule: Schedule
    coefs: tuple[Tensor, ...]
    weights: Tensor
    """The weights of the operators in the x-step."""


@_modes.cached
def _counting(like: Tensor, count: int) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device).view(-1, 1, 1)


class Upcoming:
    """The sizes of the steps after a schedule.

    Args:
        tables: Gives the `Table` for a range of steps, counted from the first that is asked for.
        expected: How many steps will be taken in all.
    """

    def __init__(
        self, tables: Callable[[range], Table], constant_steps: bool, expected: int
    ) -> None:
        self.tables, self.constant_steps, self.expected = tables, constant_steps, expected
        self.last: Schedule | None = None
        self.used = self.count = self.taken = 0
        self.fixed: Tensor | None = None

    def _fill(self, schedule: Schedule, count: int) -> None:
        ages = schedule.age + _counting(schedule.age, count)
        penalties, columns, weights = self.tables(range(self.taken, self.taken + count))(
            schedule, ages
        )
        coefs = torch.stack(torch.broadcast_tensors(ages, *columns)[1:], 3)
        by_term = tuple(term.contiguous() for term in coefs.unbind(2))
        penalties, weights = (t.expand(count, -1, -1).contiguous() for t in (penalties, weights))
        self.stacked = Sizes(Schedule(penalties, ages + 1), by_term, weights)
        self.rows: list[Sizes] = []
        self.used, self.count = 0, count

    def _claim(self, schedule: Schedule, most: int) -> slice:
        if schedule is not self.last:
            self.fixed = None
            self._fill(schedule, max(min(self.expected, AHEAD), min(most, _LONGEST)))
        elif self.used == self.count:
            self._fill(schedule, max(AHEAD, min(most, _LONGEST)))
        first, self.used = self.used, min(self.used + most, self.count)
        self.taken += self.used - first
        return slice(first, self.used)

    def _unbound(self) -> list[Sizes]:
        (penalties, ages), coefs, weights = self.stacked
        if self.constant_steps and self.fixed is None:
            self.fixed = weights[0]  # The x-step keeps its solver while this stays the same.
        return list(
            map(
                Sizes,
                map(Schedule, penalties.unbind(), ages.unbind()),
                zip(*(term.unbind() for term in coefs), strict=True),
                weights.unbind() if self.fixed is None else [self.fixed] * self.count,
            )
        )

    def one(self, schedule: Schedule) -> Sizes:
        at = self._claim(schedule, 1).start
        self.rows = self.rows or self._unbound()
        self.last = self.rows[at].schedule
        return self.rows[at]

    def several(self, schedule: Schedule, most: int) -> Sizes:
        """The schedule after up to ``most`` steps, and their other sizes stacked."""
        span = self._claim(schedule, most)
        (penalties, ages), coefs, weights = self.stacked
        self.last = Schedule(penalties[span.stop - 1], ages[span.stop - 1])
        return Sizes(self.last, tuple([term[span] for term in coefs]), weights[span])
