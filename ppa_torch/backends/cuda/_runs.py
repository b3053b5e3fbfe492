"""Runs of ADMM's steps as a loop of launches, for a TV term with one weight to a sample."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import torch
from torch import Tensor

from ..._batch import dot
from .._layout import CARRY, COEFFICIENTS, LEAD, SUMS, RunGradients, RunRows, RunState, Stencil
from ._prox import Prox
from ._terms import TV
from ._x_step import Fourier

_PARTS = len(RunState._fields)


def why_not_runs(stencil: Stencil, like: Tensor) -> str:
    return "runs on CUDA need one lam to a sample" if stencil.lam.numel() > len(stencil.lam) else ""


def _stack(steps: Sequence[Any]) -> Any:
    return torch.stack(list(steps)) if steps and steps[0] is not None else None


class Run:
    """`backends/_runs.py` describes the methods. It keeps the parts of each state in turn."""

    def __init__(self, x_step: Fourier, term: TV, second: Prox | None = None) -> None:
        self.x_step, self.term, self.second = x_step, term, second

    def forward(self, state: RunState, rows: RunRows, keep: bool, reuse: bool) -> tuple[Any, ...]:
        (x, blurred, s, t), term, between, u = state, self.term, [], None
        w, sums = torch.empty_like(x), [x.new_empty(len(x), term.blocks, SUMS)]
        steps = zip(cycle(rows.lams.unbind()), rows.coefs.unbind(), rows.weights.unbind())
        for k, (lam, coef, weight) in enumerate(steps):
            between += [x, blurred, s, t] if keep and k else []
            new = torch.empty_like(s) if keep or k == 0 else s
            term.update(x, s, lam, coef, new, new, sums[0], in_run=k + 1 < len(rows.coefs))
            term.adjoint(s := new, x, coef, w)
            if self.second is not None:
                image = x if blurred is None else blurred
                t, _, *sums[1:] = self.second.forward(image, t, rows.second_coefs[k], False)
                w, u = (w.add_(t), None) if blurred is None else (w, t)
            x, blurred = self.x_step.solve(w, u, weight, True, False)
        return RunState(x, blurred, s, t), sums, between

    def stacked(self, between: Sequence[Any]) -> RunState:
        return RunState(
            _stack(between[::_PARTS]), None, None, _stack(between[_PARTS - 1 :: _PARTS])
        )

    def backward(
        self, state: RunState, rows: RunRows, last: RunState, between: Sequence[Any],
        grads: RunState, wanted: RunRows, wants_ws: bool,
    ) -> RunGradients:  # fmt: skip
        term, count, (grad_x, grad_blurred, given_s, grad_t) = self.term, len(rows.coefs), grads
        kept = [RunState(*between[k : k + _PARTS]) for k in range(0, len(between), _PARTS)]
        states = [state, *(kept or [state] * (count - 1)), last]
        grad_s, grad_g, out = map(torch.empty_like, (state.s, state.s, state.x))
        sums = state.x.new_empty(count, len(state.x), term.blocks, COEFFICIENTS)
        by_step = (each.unbind() for each in (rows.coefs, rows.weights, sums))
        steps = zip(range(count), cycle(rows.lams.unbind()), *by_step)
        solved, seconds = [], []
        parameters: list[Any] = [None, None]
        for k, lam, coef, weight, own_sums in reversed(list(steps)):
            (x, blurred, s, t), new = states[k : k + 2]
            grad_w, grad_u = self.x_step.solve(grad_x, grad_blurred, weight, False, False)
            solved += [(grad_w, grad_blurred)] if wants_ws else []
            given = given_s, grad_w, new.x, grad_w
            term.update(x, s, lam, coef, grad_s, grad_g, own_sums, True, given)
            grad_x, given_s = term.adjoint(grad_g, grad_w, coef, out), grad_s
            if self.second is None:
                continue
            image, after, grad_q = (
                (x, new.x, grad_w) if blurred is None else (blurred, new.blurred, grad_u)
            )
            assert t is not None
            assert after is not None
            assert grad_q is not None
            grad_image, grad_t, *own, grad_coef = self.second.backward(
                image, t, rows.second_coefs[k], grad_t, grad_q, None
            )
            grad_x, grad_blurred = (
                (grad_x.add_(grad_image), None) if blurred is None else (grad_x, grad_image)
            )
            for j, wants in enumerate((wanted.first, wanted.second)):
                parameters[j] = parameters[j].add_(own[j]) if wants and k + 1 < count else own[j]
            seconds += [(grad_coef, dot(grad_q, after))] if any(wanted) else []
        found = RunState(grad_x, grad_blurred, grad_s, grad_t)
        ws, blurs = map(_stack, zip(*solved[::-1], strict=True)) if solved else (None, None)
        if not any(wanted):
            return RunGradients(found, wanted, ws, blurs)
        sums = sums.sum(2)  # ADMM has no lead and no carry, so the kernel uses those two columns.
        lams = sums[..., LEAD].view(count, -1, *rows.lams.shape[2:])
        weights, coefs = sums[..., CARRY:], None
        if seconds:
            coefs, dots = map(_stack, zip(*seconds[::-1], strict=True))
            weights = torch.cat([weights, dots.unsqueeze(-1)], -1)
        return RunGradients(found, RunRows(lams, weights, sums, coefs, *parameters), ws, blurs)
