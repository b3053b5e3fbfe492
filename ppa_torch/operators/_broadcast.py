"""Operators that measure one image several times, such as one scene under four kernels."""

import math

from torch import Tensor

from .._batch import with_axes
from ._base import Operator, rounded_up
from ._bound import rank_of


class Repeated(Operator):
    """``A`` on copies of ``x`` along some axes of length 1. The adjoint adds the copies up.

    Args:
        lead: The lengths of the axes after the batch, as ``A`` sees them.
        like: A tensor from the domain.
    """

    def __init__(self, A: Operator, lead: tuple[int, ...], like: Tensor) -> None:
        self.A, self.ndim = A, rank_of(A)
        self.wide = (*lead, *like.shape[1 + len(lead) :])
        self.axes = tuple(k for k, size in enumerate(self.wide, 1) if size != like.shape[k])
        self.copies = math.prod(self.wide) // math.prod(like.shape[1:])
        self.gram_scale = None if A.gram_scale is None else self.copies * A.gram_scale

    def _spread(self, x: Tensor) -> Tensor:
        return x.expand(len(x), *self.wide)

    def _summed(self, table: Tensor) -> Tensor:
        """Sum a table that broadcasts against the copies, over those copies."""
        table = with_axes(table, 1 + len(self.wide))
        uniform = math.prod(self.wide[k - 1] for k in self.axes if table.shape[k] == 1)
        table = table.sum(self.axes, keepdim=True)
        return table if uniform == 1 else uniform * table

    def __call__(self, x: Tensor) -> Tensor:
        return self.A(self._spread(x).contiguous())  # The FFT of torch 2.6 needs that.

    def adjoint(self, y: Tensor) -> Tensor:
        return self._summed(self.A.adjoint(y))

    def norm(self, like: Tensor) -> Tensor:
        exact = self.gram_spectrum(like) or (self.gram_diagonal(like),)
        if exact[0] is None:
            return self.copies**0.5 * self.A.norm(self._spread(like))
        return rounded_up(exact[0].detach().flatten(1).amax(1).sqrt())

    def gram_diagonal(self, like: Tensor) -> Tensor | None:
        found = self.A.gram_diagonal(self._spread(like))
        return None if found is None else self._summed(found)

    def gram_spectrum(self, like: Tensor) -> tuple[Tensor, int] | None:
        found = self.A.gram_spectrum(self._spread(like))
        return None if found is None else (self._summed(found[0]), found[1])

    def gram_bound(self, like: Tensor) -> Tensor | None:
        found = self.A.gram_bound(self._spread(like))
        return None if found is None else self._summed(found)


def _refuse_other_batch(name: str, size: int, like: Tensor) -> None:
    if size not in (1, len(like)):
        raise ValueError(
            f"{name} has a batch of {size}, but x0 has {len(like)}; expected the same. The first "
            "axis counts separate problems, so several frames of one scene belong on the second"
        )


def on_domain(A: Operator, like: Tensor, data: Tensor | None = None) -> Operator:
    """``A`` with an adjoint that comes back to ``like``'s shape, although its own tensors, or the
    ``data`` that its result is compared with, may broadcast ``like`` to a larger one."""
    A = A._simplest()
    if data is not None and data.ndim == like.ndim:
        _refuse_other_batch("the data", len(data), like)
    if not A._broadcasts:
        return A
    count, tensors = like.ndim - rank_of(A), [data, *(getattr(A, name) for name in A._sources)]
    shapes = [with_axes(t, like.ndim).shape for t in tensors if t is not None]
    leads = [shape[:count] for shape in shapes if len(shape) == like.ndim]
    lead = tuple(
        max(sizes) if sizes[0] == 1 else sizes[0]
        for sizes in zip(like.shape[:count], *leads, strict=True)
    )
    _refuse_other_batch("the operator", lead[0], like)
    return A if lead == tuple(like.shape[:count]) else Repeated(A, lead[1:], like)
