"""The real LASSO, solved to rounding by the backend's active-set kernel, and its derivative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._modes import batched, differentiated
from ..backends import operator_kernel
from ..operators import times
from ._active_set import Support
from ._sparse_code import Variant
from ._working_sets import chosen_columns

_FIRST_SIZE, _MOST_ENTRIES = 32, 2**26
"""The columns of the first working set, and the most entries that all samples' sets may have."""


class Gram(NamedTuple):
    """An ``(N or 1, m, n)`` matrix and ``AᵀA``, in double precision."""

    matrix: Tensor
    gram: Tensor

    @classmethod
    def of(cls, A: Tensor) -> "Gram":
        A = A.detach().to(torch.float64, copy=True)
        return cls(A, (A[0].T @ A[0]).unsqueeze(0) if len(A) == 1 else A.mT @ A)


def solved_exactly(
    A: Tensor, known: Gram | None, b: Tensor, lam: Tensor, variant: Variant, max_iter: int,
    start: Tensor | None = None,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """The solutions and the rounds that each took, which are 0 where the kernel gave up.

    Without a ``known`` Gram matrix, the one ``(1, m, n)`` matrix is solved on working sets.
    """
    kernel, weights = operator_kernel("active_set", b), lam.detach().double()
    shape, target = (len(b), A.shape[2]), b.detach().double()
    x = target.new_zeros(shape) if start is None else start.detach().to(target, copy=True)

    def solve(known: Gram, b: Tensor, lam: Tensor, x: Tensor) -> Tensor:
        given = known.gram, times(b, known.matrix), lam, variant.l2, variant.positive, max_iter, x
        rounds = kernel and kernel(*given)
        return torch.zeros_like(x[:, 0], dtype=torch.int64) if rounds is None else rounds

    if known is not None:
        rounds = solve(known, target, weights, x)
    else:
        rounds = _on_working_sets(A[0].detach(), target, weights, variant.positive, x, solve)
    if not rounds.all():
        x[rounds == 0] = 0
    x = x.to(b.dtype)
    if any(map(differentiated, (A, b, lam))):
        x = _Solution.apply(A, b, lam, [x], known, variant)
    return x, rounds


def _on_working_sets(
    A: Tensor, b: Tensor, lam: Tensor, positive: bool, x: Tensor, solve: Callable[..., Tensor]
) -> Tensor:
    """Solve on the columns that correlate best, and widen the sets until no other would help."""
    lam, size, rounds = lam.expand(x.shape), _FIRST_SIZE, torch.zeros_like(x[:, 0]).long()
    own: Any = slice(None)
    residual, columns = b - (x.to(A.dtype) @ A.T if x.any() else 0), None
    while True:
        pushes = residual.to(A.dtype) @ A
        excess = (pushes if positive else pushes.abs()) - lam[own] * (1 + 1e-6)
        if columns is not None:
            going = ~(excess.scatter(1, columns, 0.0) <= 0).all(1) & (rounds[own] > 0)
            if not going.any():
                return rounds
            own, excess = torch.arange(len(x), device=x.device)[own][going], excess[going]
        used = x[own] != 0
        size = min(max(size, 2 * int(used.sum(1).max())), x.shape[1])
        if len(used) * size * max(size, len(A)) > _MOST_ENTRIES:
            rounds[own] = 0
            return rounds
        columns = excess.masked_fill_(used, torch.inf).topk(size, 1, sorted=False).indices
        known, part = Gram.of(chosen_columns(A, columns)), x[own].gather(1, columns)
        taken = solve(known, b[own], lam[own].gather(1, columns), part)
        x[own], rounds[own] = x[own].scatter(1, columns, part), (rounds[own] + taken) * (taken > 0)
        residual, size = b[own] - times(part, known.matrix.mT), size + size // 2


class _Solution(torch.autograd.Function):
    """Attaches the solution. On its support, ``Aᵀ(b − Ax) − l2·x = lam·sign(x)``."""

    @staticmethod
    def forward(ctx: Any, A: Tensor, b: Tensor, lam: Tensor, found: Any, *rest: Any) -> Tensor:
        x = found.pop()
        ctx.save_for_backward(A, b, lam, x)
        ctx.known, ctx.variant = rest
        return x

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        (A, b, lam, x), known, ridge = ctx.saved_tensors, ctx.known, ctx.variant.l2
        used, u = (x != 0) if ctx.variant.positive else (x != 0) | (lam == 0), None
        if known is not None and not (torch.is_grad_enabled() or batched(grad)):
            kernel, A = operator_kernel("on_support", grad), known.matrix
            u = kernel and kernel(known.gram, used, ridge, grad)
        if u is None:
            u = Support(A, ridge, used.double(), True).solve(grad.double())
        u, x, grad_A = u.to(A.dtype), x.to(A.dtype), None
        moved = times(u, A.mT)
        if ctx.needs_input_grad[0]:
            left, right = torch.stack([b - times(x, A.mT), -moved], 1), torch.stack([u, x], 1)
            grad_A = left.view(len(A), -1, A.shape[1]).mT @ right.view(len(A), -1, A.shape[2])
        return grad_A, moved, -x.detach().sign() * u, None, None, None
