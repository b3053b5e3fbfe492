"""Runs of ADMM's steps, for the usual TV term on planes that fit into the cache."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._layout import COEFFICIENTS, SUMS
from . import _tv_usual
from ._fourier import Fourier
from ._program import Launch, Program, Series
from ._recycling import recycled
from ._spectral import WHOLE_PLANES, solve
from ._terms import UsualTV

Array = Any

_programs: dict[Any, tuple[Program, Any]] = {}
"""By all that is constant in them; each with the FFT's plans, into which it points."""
_MOST_PROGRAMS = 64


def runs(term: Any, primal: Any) -> "Runs | None":
    suits = type(term) is UsualTV and type(primal) is Fourier and primal.whole
    return Runs(term, primal) if suits else None


class Runs:
    """Lists hold the states before and after each step, and other tensors have a row for each.
    ``lams`` may have one for all."""

    def __init__(self, term: UsualTV, primal: Fourier) -> None:
        self.term, self.primal = term, primal
        self.bands = term.bands // primal.shape[0]
        self.offset, self.symbols = ([torch.from_numpy(t)] for t in (primal.offset, primal.symbols))
        tables = term.lam.shape, primal.offset.shape, primal.symbols.shape
        self.key = term.lam.dtype, primal.size, primal.shape, term.options, tables
        self.last: Any = None
        """The state and the scratch memory that may be overwritten."""

    def _run(
        self, step: Callable[..., Any], count: int, backwards: bool, *variables: Series
    ) -> None:
        key, primal = (backwards, len(variables), self.key), self.primal
        if (kept := _programs.get(key)) is None:
            if len(_programs) >= _MOST_PROGRAMS:
                _programs.clear()
            kept = _programs[key] = Program(step, variables), (primal.along, primal.across)
        kept[0].run(variables, count, backwards, primal.phases[0][1], 4 * primal.size)

    def _solve(self, w: Array, x: Array, *tables: Array) -> Launch:
        w, x = w.ravel(), x.ravel()
        return solve, 1, WHOLE_PLANES, *self.primal.arguments((w, w, x, x), w, *tables)

    def _step(
        self, x: Array, s: Array, lam: Array, coef: Array, weights: Array, x_new: Array,
        s_new: Array, w: Array, owed: Array, sums: Array, offset: Array, symbols: Array,
    ) -> Sequence[Launch]:  # fmt: skip
        given = x, s, lam.reshape(lam.shape[:2]), coef, *self.term.options
        return [
            (_tv_usual.forward, self.bands, *given, s_new, w, owed, sums.reshape(-1, SUMS)),
            (_tv_usual.settle, self.bands, w, owed),
            self._solve(w, x_new, offset, symbols, weights),
        ]

    def _step_back(
        self, x: Array, s: Array, lam: Array, coef: Array, weights: Array, of_x_new: Array,
        of_s_new: Array, of_x: Array, of_s: Array, of_w: Array, owed: Array, sums: Array,
        symbols: Array, x_new: Array = None, dots: Array = None,
    ) -> Sequence[Launch]:  # fmt: skip
        given = x, s, lam.reshape(lam.shape[:2]), coef, *self.term.options, of_s_new, of_w
        launches = [
            self._solve(of_x_new, of_w, self.primal.none, symbols, weights),
            (_tv_usual.backward, self.bands, *given, of_s, of_x, owed, sums),
            (_tv_usual.settle, self.bands, of_x, owed),
        ]
        if dots is not None:
            scales = self.term.options[1]
            launches.append((_tv_usual.slope_dot, self.bands, of_w, x_new, scales, dots))
        return launches

    def _owed(self, x: Tensor) -> list[Tensor]:
        return [x.new_empty(x.shape[0] * self.term.bands, x.shape[3])]

    def _scratch(self, x: Tensor) -> tuple[Any, ...]:
        return [recycled(x)], self._owed(x), x.new_empty(x.shape[0], self.term.bands, SUMS)

    def _fill(self, xs: list[Tensor], ss: list[Tensor], scratch: Any, *sizes: Tensor) -> Tensor:
        """Fill all states but the first, and return the last step's sums."""
        (w, owed, sums), count = scratch, len(xs) - 1
        made = xs[1:], ss[1:], w, owed, [None] * (count - 1) + [sums]
        given = xs[:-1], ss[:-1], *sizes
        self._run(self._step, count, False, *given, *made, self.offset, self.symbols)
        return sums

    def forward(
        self, x: Tensor, s: Tensor, lams: Tensor, coefs: Tensor, weights: Tensor, reuse: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        memory = self.last or (torch.empty_like(x), torch.empty_like(s), self._scratch(x))
        (new_x, new_s, scratch), self.last = memory, memory if reuse else None
        xs, ss = [x] + [new_x] * coefs.shape[0], [s] + [new_s] * coefs.shape[0]
        return new_x, new_s, self._fill(xs, ss, scratch, lams, coefs, weights)

    def forward_keeping(
        self, x: Tensor, s: Tensor, lams: Tensor, coefs: Tensor, weights: Tensor
    ) -> tuple[list[Tensor], list[Tensor], Tensor]:
        xs, ss = ([t, *recycled(t, len(coefs) - 1).unbind(), recycled(t)] for t in (x, s))
        return xs, ss, self._fill(xs, ss, self._scratch(x), lams, coefs, weights)

    def backward(
        self, xs: list[Tensor], ss: list[Tensor], lams: Tensor, coefs: Tensor, weights: Tensor,
        of_x_new: Tensor, of_s_new: Tensor, wanted: Sequence[bool],
    ) -> tuple[Any, ...]:  # fmt: skip
        x, count, (of_weights, of_offset) = xs[0], len(xs) - 1, wanted[2:]
        of_ws = recycled(x, count if of_offset else 1)
        of_x, of_s, tasks = recycled(x), recycled(ss[0]), len(x) * self.term.bands
        sums, dots = x.new_empty(count, tasks, COEFFICIENTS + 1), x.new_empty(count, tasks)
        self._run(
            self._step_back,
            count,
            True,
            *(xs[:-1], ss[:count], lams, coefs, weights),
            *([of_x] * (count - 1) + [of_x_new], [of_s] * (count - 1) + [of_s_new]),
            *([of_x], [of_s], of_ws, self._owed(x), sums, self.symbols),
            *((xs[1:], dots) if of_weights else ()),
        )
        of_w = of_ws.sum(0) if of_offset else None
        if not any(wanted[:3]):
            return of_x, of_s, None, None, None, of_w
        by_plane = sums.view(count, *x.shape[:2], -1, COEFFICIENTS + 1).sum(3)
        of_lams, of_coefs = by_plane[..., -1:, None], by_plane[..., :-1].sum(2)
        of_each = dots.view(count, len(x), -1).sum(2, keepdim=True) if of_weights else None
        return of_x, of_s, of_lams, of_coefs, of_each, of_w
