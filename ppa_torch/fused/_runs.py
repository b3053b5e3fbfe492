"""A run of ADMM's steps as one differentiable operation, where the backend can take one."""

from itertools import cycle
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._modes import batched
from ._primal import ByFourier, offset_gradient
from ._terms import ByKernel, Update, dense, plain_gradients, tracked


class Run(NamedTuple):
    """``(x, s, coefficients, weights) ↦ (x', s', the last sums)``, with a row for each step."""

    kernel: Any
    update: ByKernel
    primal: ByFourier
    lams: Tensor
    """The term's weight at each step, or one for all."""
    last: list[Tensor]
    """The state that may be overwritten."""

    def __call__(self, x: Tensor, s: Tensor, coefs: Tensor, weights: Tensor) -> Any:
        x, s, lams = x.contiguous(), s.contiguous(), self.lams
        if tracked(x, s, lams, coefs, weights, self.primal.offset):
            return _Run.apply(self, x, s, lams, coefs, weights, self.primal.offset)
        new_x, new_s = self.last or (torch.empty_like(x), torch.empty_like(s))
        self.last[:] = (new_x, new_s) if self.update.reuse else ()
        xs, ss = [x] + [new_x] * coefs.shape[0], [s] + [new_s] * coefs.shape[0]
        return new_x, new_s, self.kernel.forward(xs, ss, lams, coefs, weights, self.update.reuse)

    def transposed_at(
        self, x: Tensor, s: Tensor, coefs: Tensor, weights: Tensor, grad_x: Tensor, grad_s: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The backward pass of steps that all start from the same ``(x, s)``."""
        count, given = len(coefs), (dense(grad_x), dense(grad_s), self.kernel.empty(x, 1))
        states = [x.contiguous()] * (count + 1), [s.contiguous()] * count
        return self.kernel.backward(*states, self.lams, coefs, weights, *given, [False])[:2]

    def stepwise(
        self, x: Tensor, s: Tensor, lams: Tensor, coefs: Tensor, weights: Tensor, offset: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The definition."""
        primal = self.primal._replace(offset=offset)
        for lam, coef, weight in zip(cycle(lams), coefs, weights):
            s, w = self.update.plain(x, s, lam, coef)
            x, _ = primal(w, None, weight)
        return x, s


def run_of(backend: ModuleType, updates: list[Update], primal: Any) -> Run | None:
    """There must be one term, beside a squared misfit whose operator needs no gradient."""
    update = updates[0].run
    if len(updates) > 1 or not (isinstance(update, ByKernel) and isinstance(primal, ByFourier)):
        return None
    if primal.offset is None or tracked(*primal.symbols):
        return None
    kernel = backend.runs(update.kernel, primal.kernel.fourier)
    return kernel and Run(kernel, update, primal, update.parameters[0].unsqueeze(0), [])


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: Run, *inputs: Tensor) -> Any:
        x, s, lams, coefs, weights, _ = inputs
        empty = run.kernel.empty
        between = empty(x, len(coefs) - 1), empty(s, len(coefs) - 1)
        xs, ss = [x, *between[0].unbind(), empty(x)], [s, *between[1].unbind(), empty(s)]
        sums = run.kernel.forward(xs, ss, lams, coefs, weights, False)
        # On torch 2.6, a checkpoint that stops here would never free a saved output, or the rest.
        ctx.save_for_backward(*inputs, *between, xs[-1].detach())
        ctx.mark_non_differentiable(sums)
        ctx.run = run
        return xs[-1], ss[-1], sums

    @staticmethod
    def backward(ctx: Any, grad_x: Tensor, grad_s: Tensor, _: Tensor) -> Any:
        saved, wanted = ctx.saved_tensors, ctx.needs_input_grad[1:]
        if torch.is_grad_enabled() or batched(grad_x, grad_s):
            grads = plain_gradients(ctx.run.stepwise, saved[:6], (grad_x, grad_s))
        else:
            x, s, lams, coefs, weights, _, xs, ss, last = (t.contiguous() for t in saved)
            count, of_offset = len(coefs), wanted[5]
            states = [x, *xs.unbind(), last], [s, *ss.unbind()]
            grad_ws = ctx.run.kernel.empty(x, count if of_offset else 1)
            given = dense(grad_x), dense(grad_s), grad_ws, wanted[2:5]
            grads = ctx.run.kernel.backward(*states, lams, coefs, weights, *given)
            grads = *grads, offset_gradient(grad_ws.sum(0)) if of_offset else None
        return None, *(grad if keep else None for grad, keep in zip(grads, wanted, strict=True))
