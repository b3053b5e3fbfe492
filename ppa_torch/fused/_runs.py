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
    """The backend's. Its ``forward`` gives that result, and ``forward_keeping`` the lists of all
    states in place of the last. Its ``backward`` takes those lists, and flags for ``lams``,
    ``coefs``, ``weights`` and the offset. It gives the gradients of the first state, of the first
    three of these, and the sum of those of each step's ``w``."""
    update: ByKernel
    primal: ByFourier
    lams: Tensor
    """The term's weight at each step, or one for all."""

    def __call__(self, x: Tensor, s: Tensor, coefs: Tensor, weights: Tensor) -> Any:
        x, s, lams = x.contiguous(), s.contiguous(), self.lams
        if tracked(x, s, lams, coefs, weights, self.primal.offset):
            return _Run.apply(self, x, s, lams, coefs, weights, self.primal.offset)
        return self.kernel.forward(x, s, lams, coefs, weights, self.update.reuse)

    def transposed_at(
        self, x: Tensor, s: Tensor, coefs: Tensor, weights: Tensor, grad_x: Tensor, grad_s: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The backward pass of steps that all start from the same ``(x, s)``."""
        count, given = len(coefs), (dense(grad_x), dense(grad_s), [False] * 4)
        states = [x.contiguous()] * (count + 1), [s.contiguous()] * count
        return self.kernel.backward(*states, self.lams, coefs, weights, *given)[:2]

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
    return kernel and Run(kernel, update, primal, update.parameters[0].unsqueeze(0))


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: Run, *inputs: Tensor) -> Any:
        xs, ss, sums = run.kernel.forward_keeping(*inputs[:5])
        # On torch 2.6, a checkpoint that stops here would never free a saved output, or the rest.
        ctx.save_for_backward(*inputs, *xs[1:-1], xs[-1].detach(), *ss[1:-1])
        ctx.mark_non_differentiable(sums)
        ctx.run = run
        return xs[-1], ss[-1], sums

    @staticmethod
    def backward(ctx: Any, grad_x: Tensor, grad_s: Tensor, _: Tensor) -> Any:
        saved, wanted = ctx.saved_tensors, ctx.needs_input_grad[1:]
        if torch.is_grad_enabled() or batched(grad_x, grad_s):
            grads = plain_gradients(ctx.run.stepwise, saved[:6], (grad_x, grad_s))
        else:
            x, s, lams, coefs, weights, _, *later = (t.contiguous() for t in saved)
            states = [x, *later[: len(coefs)]], [s, *later[len(coefs) :]]
            given = dense(grad_x), dense(grad_s), wanted[2:]
            *grads, grad_w = ctx.run.kernel.backward(*states, lams, coefs, weights, *given)
            grads.append(offset_gradient(grad_w) if wanted[5] else None)
        return None, *(grad if keep else None for grad, keep in zip(grads, wanted, strict=True))
