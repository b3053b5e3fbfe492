"""Runs of ADMM's steps as a loop of launches, for a TV term with one weight to a sample."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import torch
from torch import Tensor

from .._layout import CARRY, COEFFICIENTS, LEAD, SUMS, RunGradients, Stencil
from ._terms import TV
from ._x_step import Fourier


def why_not_runs(stencil: Stencil, like: Tensor) -> str:
    return "runs on CUDA need one lam to a sample" if stencil.lam.numel() > len(stencil.lam) else ""


class Run:
    """`backends/_runs.py` describes the methods. It keeps each step's ``x`` and ``s``."""

    def __init__(self, term: TV, x_step: Fourier) -> None:
        self.term, self.x_step = term, x_step

    def forward(self, *inputs: Tensor, keep: bool, reuse: bool) -> tuple[Any, ...]:
        (x, s, lams, coefs, weights), term, between = inputs, self.term, []
        w, sums = torch.empty_like(x), x.new_empty(len(x), term.blocks, SUMS)
        rows = zip(cycle(lams.unbind()), coefs.unbind(), weights.unbind())
        for k, (lam, coef, weight) in enumerate(rows):
            between += [x, s] if keep and k else []
            new = torch.empty_like(s) if keep or k == 0 else s
            term.update(x, s, lam, coef, new, new, sums, in_run=k + 1 < len(coefs))
            term.adjoint(new, x, coef, w)
            x, s = self.x_step.solve(w, None, weight, True, False)[0], new
        return x, s, sums, between

    def iterates(self, between: Sequence[Tensor]) -> Sequence[Tensor]:
        return [x.unsqueeze(0) for x in between[::2]]

    def backward(
        self, x: Tensor, s: Tensor, lams: Tensor, coefs: Tensor, weights: Tensor, x_last: Tensor,
        between: Sequence[Tensor], grad_x: Tensor, given_s: Tensor, wants_rows: bool,
        wants_ws: bool,
    ) -> RunGradients:  # fmt: skip
        term, count, grad_ws = self.term, len(coefs), []
        states = [x, s, *(between or [x, s] * (count - 1)), x_last]
        grad_s, grad_g, out = map(torch.empty_like, (s, s, x))
        sums = x.new_empty(count, len(x), term.blocks, COEFFICIENTS)
        rows = zip(range(count), cycle(lams.unbind()), *map(Tensor.unbind, (coefs, weights, sums)))
        for k, lam, coef, weight, own_sums in reversed(list(rows)):
            grad_w = self.x_step.solve(grad_x, None, weight, False, False)[0]
            x, s, x_new = states[2 * k : 2 * k + 3]
            given = given_s, grad_w, x_new, grad_w
            term.update(x, s, lam, coef, grad_s, grad_g, own_sums, True, given)
            grad_x, given_s = term.adjoint(grad_g, grad_w, coef, out), grad_s
            grad_ws += [grad_w] if wants_ws else []
        stacked = torch.stack(grad_ws[::-1]) if wants_ws else None
        if not wants_rows:
            return RunGradients(grad_x, grad_s, None, None, None, stacked)
        sums = sums.sum(2)  # ADMM has no lead and no carry, so the kernel uses those two columns.
        grad_lams = sums[..., LEAD].view(count, -1, *lams.shape[2:])
        return RunGradients(grad_x, grad_s, grad_lams, sums, sums[..., CARRY:], stacked)
