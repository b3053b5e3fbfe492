"""A *run*: many ADMM steps as one autograd node. Each step has its own row of weights and sizes.

A backend's ``Run`` has two methods. ``forward`` gives the last ``x``, ``s`` and sums. If it is told
to keep the states in between, it also gives the tensors that hold them. ``backward`` takes those,
and gives `RunGradients`. Given none, it takes every step to start from the first state.
"""

import functools
from collections.abc import Callable, Sequence
from itertools import cycle
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._batch import as_rows, constant
from .._tree import changed
from ..methods import ADMMState, Fusion, Residual, Steps, Table, stacked_settings
from ..operators import last_axes
from ._autograd import dense, needs_torch, only, torch_gradients, tracked
from ._fourier_step import FourierSolve, offset_gradient
from ._sizes import AHEAD, Upcoming
from ._terms import KernelUpdate


class Run(NamedTuple):
    kernel: Any
    update: KernelUpdate
    x_step: FourierSolve
    residual: Any

    @classmethod
    def of(cls, backend: ModuleType, update: KernelUpdate, x_step: FourierSolve) -> "Run":
        return cls(
            backend.Run(update.kernel, x_step.kernel.fourier), update, x_step, backend.residual
        )

    def __call__(self, x: Tensor, s: Tensor, *rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Take a step for each row. ``rows`` are the term's weights, the coefficients and the
        penalties, and the first may have one row for all steps.
        """
        inputs = x.contiguous(), s.contiguous(), *rows
        tables = self.x_step.offset, self.x_step.symbols[0]
        if tracked(*inputs, *tables):
            return _Run.apply(self, *inputs, *tables)
        return self.kernel.forward(*inputs, keep=False, reuse=self.update.reuse)[:3]

    def stepwise(
        self, x: Tensor, s: Tensor, lams: Tensor, coefs: Tensor, weights: Tensor, offset: Tensor,
        symbol: Tensor,
    ) -> tuple[Tensor, Tensor]:  # fmt: skip
        """The same steps in torch, one by one. This defines a run, and gives its higher
        derivatives.
        """
        x_step = self.x_step._replace(offset=offset, symbols=[symbol, *self.x_step.symbols[1:]])
        for lam, coef, weight in zip(cycle(lams), coefs, weights):
            s, w = self.update.plain(x, s, lam, coef)
            x, _ = x_step(w, None, weight)
        return x, s


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: Run, *inputs: Tensor) -> Any:
        x, s, sums, between = run.kernel.forward(*inputs[:5], keep=True, reuse=False)
        # On torch 2.6, a checkpoint that stops here would never free a saved output, or the rest.
        ctx.save_for_backward(*inputs, x.detach(), *between)
        ctx.mark_non_differentiable(sums)
        ctx.run = run
        return x, s, sums

    @staticmethod
    def backward(ctx: Any, grad_x: Tensor, grad_s: Tensor, _: Tensor) -> Any:
        saved, wanted, kernel = ctx.saved_tensors, ctx.needs_input_grad[1:], ctx.run.kernel
        if needs_torch(grad_x, grad_s):
            return None, *torch_gradients(ctx.run.stepwise, saved[:7], (grad_x, grad_s), wanted)
        inputs, (last, *between) = (
            [t.contiguous() for t in part] for part in (saved[:5], saved[7:])
        )
        given = dense(grad_x), dense(grad_s), any(wanted[2:5]), any(wanted[5:])
        *grads, grad_ws = kernel.backward(*inputs, last, between, *given)
        grads.append(offset_gradient(grad_ws.sum(0)) if wanted[5] else None)
        if wanted[6]:
            xs = torch.cat([*kernel.iterates(between), last.unsqueeze(0)])
            spectra = torch.fft.rfftn(xs, dim=last_axes(last.ndim - 2))
            products = offset_gradient(grad_ws.flatten(0, 1)).view_as(spectra) * spectra.conj()
        return None, *only([*grads, -products.real.sum(0) if wanted[6] else None], wanted)


def in_runs(run: Run, stages: Sequence[Any], span: range) -> Steps[ADMMState]:
    """The steps with the indices ``span``."""
    (problem, method), shape = stages[-1], run.update.parameters[0].shape
    residual_of = functools.cache(lambda k: run.residual(stages[k].problem))

    def indices(rows: range) -> list[int]:
        """Each step's stage, or just the last if they all have that."""
        last, first = len(stages) - 1, span.start + rows.start
        return [last] if first >= last else [min(k, last) for k in range(first, first + len(rows))]

    def table(rows: range) -> Table:
        settings = stacked_settings([stages[k].method for k in indices(rows)], problem.x0)
        return changed(method, **settings)._fusion(problem).table

    sizes = Upcoming(table, False, len(span))

    @functools.lru_cache(1)
    def lams_of(*own: int) -> Tensor:
        weights = [stages[k].problem.terms[0].h._variation().weight for k in own]
        return as_rows([constant(lam, problem.x0) for lam in weights]).contiguous().view(-1, *shape)

    def steps(state: ADMMState, count: int) -> tuple[ADMMState, Residual]:
        x, (s,), schedule = state
        while count:
            first = sizes.taken
            schedule, (coefs,), penalties = sizes.several(schedule, count)
            own = indices(range(first, sizes.taken))
            x, s, sums = run(x, s, lams_of(*own), coefs, penalties)
            count -= sizes.taken - first
        return ADMMState(x, (s,), schedule), lambda: residual_of(own[-1])([sums], schedule, 0.0, x)

    return steps


def transposed_run(run: Run, fusion: Fusion, state: ADMMState) -> Callable[[Any, int], Any]:
    """The backward pass of steps that all start from ``state``."""
    _, (coefs,), weights = Upcoming(lambda _: fusion.table, True, AHEAD).several(
        state.schedule, AHEAD
    )
    x, s, lams = state.x.contiguous(), state.s[0].contiguous(), run.update.parameters[0][None]

    def power(grad: ADMMState, count: int) -> ADMMState:
        given: Any = x, [], dense(grad.x), dense(grad.s[0]), False, False
        found = run.kernel.backward(x, s, lams, coefs[:count], weights[:count], *given)
        return grad._replace(x=found.x, s=(found.s,))

    return power
