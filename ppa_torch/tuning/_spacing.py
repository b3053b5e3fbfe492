"""Decides after which steps the stopping criterion is tested."""

from typing import NamedTuple

from .. import _modes
from ..problems import Problem
from ._hints import hints_for
from ._schedule import FIRST_PAUSE

_STEPS_BETWEEN_READS = 8
"""Tests on a GPU are this far apart, since each waits for all the queued work."""


class Spacing(NamedTuple):
    every: int
    """Each test comes after a multiple of so many steps."""
    widest: int = 1
    """The least distance between tests, after the first."""
    first: int = 0
    """No test comes before so many steps."""
    swept: int = 0
    """Up to here, tests come only after powers of two."""
    ill_conditioned: bool = False
    """Whether those tests also look at how far ``x`` has moved; see `Criterion.ill_conditioned`."""

    @classmethod
    def of(cls, problem: Problem, swept: int) -> "Spacing":
        stop = hints_for(problem).stop
        every, widest, first = (1, 1, 0) if stop is None else (stop.every, stop.widest, stop.first)
        least = 1 if _modes.on_host(problem.like) else _STEPS_BETWEEN_READS
        ill_conditioned = stop is not None and stop.ill_conditioned
        # An ill-conditioned problem is tested a sweep earlier, to have an x to compare with.
        if swept:
            first = FIRST_PAUSE if ill_conditioned else 2 * FIRST_PAUSE
        return cls(max(every, least), widest, first, swept, ill_conditioned)

    def is_due(self, count: int) -> bool:
        """Whether to test after so many steps. A test can cost as much as a step, so a long run
        spaces them out, which takes it at most a few percent past its stop."""
        if count <= self.swept:
            return count >= self.first and count.bit_count() == 1
        apart = max(min(1 << count.bit_length() >> 6, 32), self.widest)
        regular = count % (self.every * -(-apart // self.every)) == 0
        return count >= self.first and (regular or count == self.every)

    def following(self, count: int) -> int:
        """The first test after so many steps."""
        count = max(count, self.first - 1)
        if count < self.swept:
            return 1 << count.bit_length()
        count += self.every - count % self.every
        while not self.is_due(count):
            count += self.every
        return count

    def is_first_since_doubling(self, count: int) -> bool:
        """Whether this is the first test from a power of two on, and close to it."""
        power = 1 << count.bit_length() - 1
        return count - power < 64 and self.following(power - 1) >= count
