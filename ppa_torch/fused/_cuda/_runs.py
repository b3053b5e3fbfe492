"""Runs of ADMM's steps, for a TV term with one weight to a sample."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import torch
from torch import Tensor

from .._layout import CARRY, COEFFICIENTS, LEAD, SUMS
from ._primal import Fourier
from ._terms import TV


def runs(term: Any, primal: Any) -> "Runs | None":
    suits = type(term) is TV and not term.flags["MAP"] and term.rank == len(primal.shape) + 2
    return Runs(term, primal) if suits else None


class Runs:
    """`fused._runs.Run` describes the methods."""

    def __init__(self, term: TV, primal: Fourier) -> None:
        self.term, self.primal = term, primal

    def _steps(
        self, x: Tensor, s: Tensor, lams: Tensor, coefs: Tensor, weights: Tensor, keeps: bool
    ) -> tuple[list[Tensor], list[Tensor], Tensor]:
        term, xs, ss, last = self.term, [x], [s], len(coefs) - 1
        w, sums = torch.empty_like(x), x.new_empty(len(x), term.blocks, SUMS)
        rows = zip(cycle(lams.unbind()), coefs.unbind(), weights.unbind())
        for k, (lam, coef, weight) in enumerate(rows):
            new = torch.empty_like(s) if keeps or k == 0 else s
            term.update(x, s, lam, coef, new, new, sums, in_run=k < last)
            term.pull(new, x, coef, w)
            x, s = self.primal.solve(w, None, weight, True, False)[0], new
            xs, ss = ([*xs, x], [*ss, s]) if keeps else ([x], [s])
        return xs, ss, sums

    def forward(
        self, x: Tensor, s: Tensor, lams: Tensor, coefs: Tensor, weights: Tensor, reuse: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        (x,), (s,), sums = self._steps(x, s, lams, coefs, weights, keeps=False)
        return x, s, sums

    def forward_keeping(
        self, x: Tensor, s: Tensor, lams: Tensor, coefs: Tensor, weights: Tensor
    ) -> tuple[list[Tensor], list[Tensor], Tensor]:
        return self._steps(x, s, lams, coefs, weights, keeps=True)

    def backward(
        self, xs: list[Tensor], ss: list[Tensor], lams: Tensor, coefs: Tensor, weights: Tensor,
        of_x: Tensor, of_s_new: Tensor, wanted: Sequence[bool],
    ) -> tuple[Any, ...]:  # fmt: skip
        term, count, total = self.term, len(coefs), None
        of_s, of_g, pulled = map(torch.empty_like, (of_s_new, of_s_new, of_x))
        sums = of_x.new_empty(count, len(of_x), term.blocks, COEFFICIENTS)
        rows = zip(range(count), cycle(lams.unbind()), *map(Tensor.unbind, (coefs, weights, sums)))
        for k, lam, coef, weight, own_sums in reversed(list(rows)):
            of_w = self.primal.solve(of_x, None, weight, False, False)[0]
            given = of_s_new, of_w, xs[k + 1], of_w
            term.update(xs[k], ss[k], lam, coef, of_s, of_g, own_sums, True, given)
            term.pull(of_g, of_w, coef, pulled)
            of_x, of_s_new = pulled, of_s
            if wanted[3]:
                total = of_w if total is None else total.add_(of_w)
        if not any(wanted[:3]):
            return of_x, of_s, None, None, None, total
        sums = sums.sum(2)  # No step of a run leads or carries, so those columns are free.
        of_lams = sums[..., LEAD].view(count, -1, *lams.shape[2:])
        return of_x, of_s, of_lams, sums, sums[..., CARRY:], total
