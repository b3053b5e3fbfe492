"""The solver's variable, and operators on the user's image as operators on that variable.

The variable is real and has an axis of channels, as the fused kernels need. A complex image's real
and imaginary parts lie along that axis, where a prior's norm can join them. A prior's own unknowns
follow the image along the same axis.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch import along, complex_dtype, constant, with_axes
from ._base import CirculantSolver, Operator, Solver
from ._bound import rank_of
from ._structure import Sampling


class Layout(NamedTuple):
    sample: tuple[int, ...]
    """The shape of one of the user's images."""
    ndim: int
    is_complex: bool
    joint: bool
    parts: int = 1
    """The variable is this many times the size of the image."""

    @property
    def planes(self) -> tuple[int, ...]:
        """The shape of one image inside the variable."""
        channels, space = math.prod(self.sample[: -self.ndim]), self.sample[-self.ndim :]
        if not self.is_complex:
            return channels, *space
        return (2 * channels, *space) if self.joint or channels == 1 else (2, channels, *space)

    @property
    def is_plain(self) -> bool:
        return self.parts == 1 and self.planes == self.sample and not self.is_complex

    def image(self, v: Tensor) -> Tensor:
        v = v[:, : self.planes[0]] if self.parts > 1 else v
        v = torch.complex(*v.chunk(2, 1)) if self.is_complex else v
        return v.reshape(v.shape[0], *self.sample)

    def variable(self, x: Tensor) -> Tensor:
        """The adjoint of `image`."""
        if self.is_complex:
            x = torch.stack([x.real, x.imag], 1)
        return self._padded(x.reshape(x.shape[0], *self.planes))

    def _padded(self, v: Tensor) -> Tensor:
        if self.parts == 1:
            return v
        return torch.cat(
            [v, v.new_zeros(v.shape[0], (self.parts - 1) * v.shape[1], *v.shape[2:])], 1
        )

    def spread(self, table: Tensor) -> Tensor:
        """A real table that broadcasts against the image, as one for the image's planes."""
        table, ndim = with_axes(table, len(self.sample) + 1), self.ndim
        lead, tail = self.planes[:-ndim], table.shape[-ndim:]
        if math.prod(table.shape[1:-ndim]) == 1:
            return table.reshape(table.shape[0], *(1,) * len(lead), *tail)
        table = table.expand(table.shape[0], *self.sample[:-ndim], *tail).reshape(
            table.shape[0], -1, *tail
        )
        if len(lead) == 2:
            return table.unsqueeze(1)
        return torch.cat([table, table], 1) if self.is_complex else table

    def symbol(self, table: Tensor) -> Tensor:
        """As `spread`, and zero for the prior's own unknowns."""
        table = self.spread(table)
        return (
            table
            if self.parts == 1
            else self._padded(table.expand(-1, self.planes[0], *table.shape[2:]))
        )


class InLayout(Operator):
    """``A`` on the image that a variable holds. With ``pairs``, a complex result is viewed as
    real."""

    def __init__(self, A: Operator, layout: Layout, pairs: bool = False) -> None:
        self.A, self.layout, self.pairs, self.ndim = A, layout, pairs, rank_of(A)
        self.gram_scale = A.gram_scale if layout.parts == 1 else None

    def __call__(self, x: Tensor) -> Tensor:
        y = self.A(self.layout.image(x))
        return torch.view_as_real(y.resolve_conj()) if self.pairs else y

    def adjoint(self, y: Tensor) -> Tensor:
        return self.layout.variable(
            self.A.adjoint(torch.view_as_complex(y.contiguous()) if self.pairs else y)
        )

    def _like(self, like: Tensor) -> Tensor:
        dtype = complex_dtype(like.dtype) if self.layout.is_complex else like.dtype
        return like.new_zeros((), dtype=dtype).expand(like.shape[0], *self.layout.sample)

    def _structure(self, like: Tensor) -> Sampling | None:
        found = self.A._structure(self._like(like)) if self.layout.parts == 1 else None
        return found._replace(split=True) if isinstance(found, Sampling) else None

    def norm(self, like: Tensor) -> Tensor:
        return self.A.norm(self._like(like))

    def gram_product(self, like: Tensor) -> Solver:
        product = self.A.gram_product(self._like(like))
        return lambda v: self.layout.variable(product(self.layout.image(v)))

    def gram_spectrum(self, like: Tensor) -> tuple[Tensor, int] | None:
        found = self.A.gram_spectrum(self._like(like))
        if self.gram_scale is None and self.A.gram_scale is not None:
            found = along(constant(self.A.gram_scale, like), self._like(like)), self.layout.ndim
        if found is None or found[1] != self.layout.ndim:
            return None
        return self.layout.symbol(found[0]), found[1]

    def gram_bound(self, like: Tensor) -> Tensor | None:
        found = self.A.gram_bound(self._like(like))
        return None if found is None else self.layout.symbol(found)

    def circulant_solver(self, like: Tensor) -> tuple[CirculantSolver, int] | None:
        found, layout = self.A.circulant_solver(self._like(like)), self.layout
        if found is None or layout.parts > 1:
            return None

        def solver(weight: Tensor, symbol: Tensor) -> Solver:
            lead = (1,) * (len(layout.sample) - layout.ndim)
            solve = found[0](
                weight, symbol.reshape(symbol.shape[0], *lead, *symbol.shape[-layout.ndim :])
            )
            return lambda rhs: layout.variable(solve(layout.image(rhs)))

        return solver, found[1]


def in_layout(A: Operator, layout: Layout, pairs: bool = False) -> Operator:
    return A if layout.is_plain and not pairs else InLayout(A, layout, pairs)
