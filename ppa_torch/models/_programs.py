"""Conic programs, and problems put together from the user's own functions."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..functions import Blockwise, Box, Function, LeastSquares, PSDCone, Set, Tilted
from ..operators import Flattened, Identity, Operator, Packing, Row, as_operator
from ..problems import Advice, Block, Composite, Separable, Term
from ._inputs import batched, regression


def _common_batch(c: Tensor, b: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    shape = torch.broadcast_shapes(c.shape[:-ndim], b.shape[:-1])
    return c.expand(*shape, *c.shape[-ndim:]), b.expand(*shape, -1)


def linear_program(
    c: Tensor, A: Operator | Tensor, b: Tensor, *, inequality: bool = False
) -> Separable:
    """``⟨c, x⟩`` subject to ``x ≥ 0`` and ``Ax = b``, or ``Ax ≥ b`` if ``inequality``.

    ``c`` is ``(..., n)``, ``A`` is ``(m, n)`` and ``b`` is ``(..., m)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> c, A, b = torch.tensor([1.0, 2.0]), torch.ones(1, 2), torch.ones(1)
        >>> ppa.solve(ppa.models.linear_program(c, A, b)).x.round(decimals=2).abs()
        tensor([1., 0.])
    """
    c, b = _common_batch(c, b, 1)
    A, b, x0, shape = regression(A, b)
    blocks = [Block(Tilted(Box(0.0), batched("c", c, 1)[0]), A, x0)]
    return Separable(blocks, b, inequality, batch_shape=shape)


def semidefinite_program(C: Tensor, A: Tensor, b: Tensor) -> Separable:
    """``⟨C, X⟩`` subject to ``X ⪰ 0`` and ``⟨Aᵢ, X⟩ = bᵢ``; ``A`` is ``(m, n, n)``, symmetric.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> C, A, b = torch.diag(torch.tensor([1.0, 2.0])), torch.eye(2)[None], torch.ones(1)
        >>> ppa.solve(ppa.models.semidefinite_program(C, A, b)).x.diagonal().round(decimals=2).abs()
        tensor([1., 0.])
    """
    C, b = _common_batch(C, b, 2)
    (C, shape), b = batched("C", C, 2), batched("b", b, 1)[0]
    if A.shape != (b.shape[1], *C.shape[1:]):
        raise ValueError(f"A has shape {tuple(A.shape)}; expected {(b.shape[1], *C.shape[1:])}")
    blocks = [Block(Tilted(PSDCone(), C), Flattened(A), torch.zeros_like(C))]
    return Separable(blocks, b, batch_shape=shape)


def projection(y: Tensor, sets: Sequence[Set]) -> Composite:
    """The point nearest to ``y``, of shape ``(..., n)``, in the intersection of ``sets``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> sets = [ppa.functions.Box(0.0), ppa.functions.Ball(1.0)]
        >>> problem = ppa.models.projection(torch.tensor([3.0, 4.0, -1.0]), sets)
        >>> ppa.solve(problem).x.round(decimals=2).abs()
        tensor([0.6000, 0.8000, 0.0000])
    """
    y, shape = batched("y", y, 1)
    return Composite(LeastSquares(y), [Term(each) for each in sets], y, batch_shape=shape)


def exchange(costs: Sequence[Function], total: Tensor) -> Separable:
    """``Σ costᵢ(xᵢ)`` subject to ``Σ xᵢ = total``, of shape ``(..., n)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> costs = [ppa.functions.LeastSquares(torch.tensor([[wish]])) for wish in (2.0, 4.0)]
        >>> shares = ppa.solve(ppa.models.exchange(costs, total=torch.tensor([4.0]))).x
        >>> torch.cat(shares).round(decimals=2)
        tensor([1., 3.])
    """
    total, shape = batched("total", total, 1)
    blocks = [Block(cost, Identity(), torch.zeros_like(total)) for cost in costs]
    return Separable(blocks, total, batch_shape=shape, advice=Advice(method="exchange"))


@dataclass(eq=False)
class _Partitioned(Composite):
    packing: Packing = field(kw_only=True)

    def present(self, x: Tensor) -> tuple[Tensor, ...]:
        return self.packing.split(x)


def block_partitioned(
    fs: Sequence[Function],
    hs: Sequence[Function],
    blocks: Sequence[Sequence[Operator | Tensor]],
    x0: Sequence[Tensor],
) -> Composite:
    """``Σⱼ fⱼ(xⱼ) + Σᵢ hᵢ(Σⱼ Aᵢⱼxⱼ)``, with ``blocks[i][j] = Aᵢⱼ`` and each ``x0[j]`` batched.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> fs, hs = [ppa.functions.L1(1.0)], [ppa.functions.LeastSquares(torch.tensor([[3.0]]))]
        >>> problem = ppa.models.block_partitioned(fs, hs, [[torch.eye(1)]], [torch.zeros(1, 1)])
        >>> ppa.solve(problem).objective.round(decimals=2)
        tensor([2.5000])
    """
    if len(blocks) != len(hs) or any(len(row) != len(fs) for row in [x0, *blocks]):
        raise ValueError(f"expected {len(hs)} rows of {len(fs)} blocks, and {len(fs)} starts in x0")
    packing = Packing(x0)
    rows = [Row([as_operator(A) for A in row], packing) for row in blocks]
    terms = [Term(h, row) for h, row in zip(hs, rows, strict=True)]
    f, start = Blockwise(fs, packing), packing.join(x0)
    return _Partitioned(f, terms, start, packing=packing, advice=Advice(method="block-splitting"))
