"""A *run*: many ADMM steps as one autograd node. Each step has its own row of weights and sizes.

The problem has one TV term. It may have a *second term* with a pointwise prox, of ``x`` itself or
of a blur of it, which is how masks, open edges, other fidelities and bounds come in.

A backend's ``Run`` has three methods. ``forward`` gives the last `RunState` and each term's sums.
If it is told to keep the states in between, it also gives the tensors that hold them, which
``stacked`` turns into one `RunState` with a first axis of steps. ``backward`` takes those tensors,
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
from .._tree import changed, mapped
from ..methods import ADMMState, Fusion, Residual, Steps, Table, stacked_settings
from ._autograd import dense, needs_torch, only, torch_gradients, tracked
from ._fourier_step import FourierSolve, table_gradients
from ._layout import RunRows, RunState
from ._sizes import AHEAD, Upcoming
from ._steps import Blurred
from ._terms import KernelUpdate

_STATE, _ROWS = len(RunState._fields), len(RunRows._fields)


def _parts(inputs: Sequence[Any]) -> tuple[RunState, RunRows, Sequence[Any]]:
    """Split the inputs of the autograd node. The last part holds the x-step's tables."""
    end = _STATE + _ROWS
    return RunState(*inputs[:_STATE]), RunRows(*inputs[_STATE:end]), inputs[end:]


class Run(NamedTuple):
    kernel: Any
    updates: Sequence[KernelUpdate]
    x_step: FourierSolve
    residual: Any

    @classmethod
    def of(cls, backend: ModuleType, updates: list[KernelUpdate], x_step: FourierSolve) -> "Run":
        kernel = backend.Run(x_step.kernel.fourier, *[update.kernel for update in updates])
        return cls(kernel, updates, x_step, backend.residual)

    def state(self, admm: ADMMState, blurred: Blurred) -> RunState:
        blur = self.x_step.kernel.blur
        state = RunState(admm.x, blur and blurred.of(admm.x, blur), *admm.s)
        return mapped(Tensor.contiguous, state)

    def rows(self, lams: Tensor, coefs: Sequence[Tensor], weights: Tensor) -> RunRows:
        parameters = [each for update in self.updates[1:] for each in update.parameters]
        return RunRows(lams, weights, *coefs, *parameters)

    def __call__(self, state: RunState, rows: RunRows) -> tuple[RunState, Sequence[Tensor]]:
        """Take a step for each row. It gives the last state, and each term's sums."""
        tables = self.x_step.spectrum, self.x_step.offset, *self.x_step.symbols
        if not tracked(*state, *rows, *tables):
            return self.kernel.forward(state, rows, keep=False, reuse=self.updates[0].reuse)[:2]
        found = _Run.apply(self, *state, *rows, *tables)
        return RunState(*found[:_STATE]), found[_STATE:]

    def stepwise(self, *inputs: Any) -> RunState:
        """The same steps in torch, one by one. This defines a run, and gives its higher
        derivatives.
        """
        (x, blurred, s, t), rows, (spectrum, offset, *symbols) = _parts(inputs)
        x_step, u = self.x_step._replace(spectrum=spectrum, offset=offset, symbols=symbols), None
        for k, (lam, weights) in enumerate(zip(cycle(rows.lams), rows.weights)):
            s, w = self.updates[0].plain(x, s, lam, rows.coefs[k])
            if t is not None:
                given = t, rows.first, rows.second, rows.second_coefs[k]
                t, q = self.updates[1].plain(x if blurred is None else blurred, *given)
                w, u = (w + q, None) if blurred is None else (w, q)
            x, blurred = x_step(w, u, weights)
        return RunState(x, blurred, s, t)


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: Run, *inputs: Any) -> Any:
        last, sums, between = run.kernel.forward(*_parts(inputs)[:2], keep=True, reuse=False)
        # On torch 2.6, a checkpoint that stops here would never free a saved output, or the rest.
        ctx.save_for_backward(*inputs, *mapped(Tensor.detach, last._replace(s=None)), *between)
        ctx.mark_non_differentiable(*sums)
        ctx.run = run
        return *last, *sums

    @staticmethod
    def backward(ctx: Any, *given: Any) -> Any:
        saved, wanted, kernel = ctx.saved_tensors, ctx.needs_input_grad[1:], ctx.run.kernel
        count, grads = len(wanted), RunState(*given[:_STATE])
        if needs_torch(*grads):
            return None, *torch_gradients(ctx.run.stepwise, saved[:count], grads, wanted)
        state, rows, _ = _parts(mapped(Tensor.contiguous, saved[: _STATE + _ROWS]))
        later = mapped(Tensor.contiguous, saved[count:])
        last, between = RunState(*later[:_STATE]), later[_STATE:]
        _, wants_rows, wants_tables = _parts(wanted)
        found = kernel.backward(
            state, rows, last, between, mapped(dense, grads), wants_rows, any(wants_tables)
        )
        tables: Any = wants_tables
        if any(wants_tables):
            x, u = last.x[None], None if last.blurred is None else last.t[None]
            if len(rows.weights) > 1 and (wants_tables[0] or any(wants_tables[2:])):
                earlier = kernel.stacked(between)
                x, u = torch.cat([earlier.x, x]), None if u is None else torch.cat([earlier.t, u])
            tables = table_gradients(x, u, rows.weights, found.ws, found.blurs, wants_tables)
        return None, *only([*found.state, *found.rows, *tables], wanted)


def in_runs(run: Run, stages: Sequence[Any], span: range, blurred: Blurred) -> Steps[ADMMState]:
    """The steps with the indices ``span``."""
    (problem, method), shape = stages[-1], run.updates[0].parameters[0].shape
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

    def steps(admm: ADMMState, count: int) -> tuple[ADMMState, Residual]:
        state, schedule = run.state(admm, blurred), admm.schedule
        while count:
            first = sizes.taken
            schedule, coefs, penalties = sizes.several(schedule, count)
            own = indices(range(first, sizes.taken))
            state, sums = run(state, run.rows(lams_of(*own), coefs, penalties))
            count -= sizes.taken - first
        blurred.keep(state.x, run.x_step.kernel.blur, state.blurred)
        admm = ADMMState(state.x, (state.s, state.t)[: len(sums)], schedule)
        return admm, lambda: residual_of(own[-1])(sums, schedule, 0.0, state.x)

    return steps


def transposed_run(run: Run, fusion: Fusion, admm: ADMMState) -> Callable[[Any, int], Any]:
    """The backward pass of steps that all start from one state."""
    _, coefs, weights = Upcoming(lambda _: fusion.table, True, AHEAD).several(admm.schedule, AHEAD)
    state, blur = run.state(admm, Blurred()), run.x_step.kernel.blur
    lams, no_rows = run.updates[0].parameters[0][None], RunRows._make([False] * _ROWS)

    def power(grad: ADMMState, count: int) -> ADMMState:
        rows = run.rows(lams, [each[:count] for each in coefs], weights[:count])
        grads = mapped(dense, RunState(grad.x, blur and torch.zeros_like(grad.x), *grad.s))
        x, blurred, *s = run.kernel.backward(state, rows, state, (), grads, no_rows, False).state
        x = x if blur is None else x + blur.adjoint(blurred)
        return grad._replace(x=x, s=tuple(s[: len(coefs)]))

    return power
