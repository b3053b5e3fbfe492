"""The LASSO's exact derivative. On the support, ``Aᵀ(b − Ax) − ridge·x = lam·sign(x)``."""

from typing import Any

import torch
from torch import Tensor

from .._batch import tiny, widened
from .._modes import perturbation
from .._tree import mapped
from ..functions import Sparsity
from ..operators import times

_ROUNDS = 4


class Support:
    """Solves with the Gram matrix of the columns whose ``signs`` are not zero."""

    def __init__(self, A: Tensor, ridge: Any, signs: Tensor, may_read: bool) -> None:
        sizes = signs.abs()
        width = max(int(sizes.sum(1).max()), 1) if may_read else signs.shape[1]
        used, self.index = sizes.topk(width, 1, sorted=False)
        self.used = used > 0
        samples = torch.arange(len(signs), device=A.device).unsqueeze(1)
        columns = widened(A.mT[samples % len(A), self.index]) * used.unsqueeze(2)
        gram = columns @ columns.mT
        ridge = ridge.expand_as(signs).gather(1, self.index) if isinstance(ridge, Tensor) else ridge
        # A tiny ridge picks the least-norm answer when columns of the support are dependent.
        ridge = ridge + 1e-11 * gram.diagonal(dim1=1, dim2=2).amax(1, keepdim=True) + tiny(gram)
        self.factor = torch.linalg.cholesky_ex(
            gram + torch.where(self.used, ridge, 1.0).diag_embed()
        ).L

    def solve(self, rhs: Tensor) -> Tensor:
        part = (rhs.gather(1, self.index) * self.used).unsqueeze(2)
        return torch.zeros_like(rhs).scatter(
            1, self.index, torch.cholesky_solve(part, self.factor).squeeze(2)
        )


def _correlations(A: Tensor, b: Tensor, h: Sparsity, x: Tensor) -> Tensor:
    found = times(b - times(x, A.mT), A)
    return found - h.ridge * x if isinstance(h.ridge, Tensor) else found


def _exact(
    A: Tensor, b: Tensor, h: Sparsity, start: Tensor, may_read: bool
) -> tuple[Tensor, Tensor, Support]:
    """The solution, its signs and its support, by active-set rounds from a point near it.

    An iterate that is good enough by value may still have a tiny entry on the wrong side of zero,
    which would spoil the whole derivative. A sample that does not settle keeps ``start``.
    """
    x, signs, energy = start, start.sign(), A.square().sum(1) + h.ridge
    for _ in range(_ROUNDS):
        support, x = Support(A, h.ridge, signs, may_read), x * signs.abs()
        x = x + support.solve(_correlations(A, b, h, x) - h.weight * signs)
        push = energy * x + _correlations(A, b, h, x)
        previous, signs = signs, push.sign() * (h.lengths(push) > h.weight)
        settled = (signs == previous).all(1, keepdim=True)
        if may_read and settled.all():
            return x, signs, support
    x, signs = torch.where(settled, x, start), torch.where(settled, signs, start.sign())
    return x, signs, Support(A, h.ridge, signs, may_read)


def with_derivative(A: Tensor, b: Tensor, h: Sparsity, x: Tensor, may_read: bool) -> Tensor:
    """``x``, unchanged in value, with the derivative of the exact solution."""
    A, b, h = mapped(widened, (A, b, h))
    exact, signs, support = _exact(*mapped(Tensor.detach, (A, b, h, widened(x))), may_read)
    condition = _correlations(A, b, h, exact) - h.weight * signs
    return x + support.solve(perturbation(condition)).to(x.dtype).to(x.device)
