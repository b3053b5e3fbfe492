"""Functions of the eigenvalues or singular values of the matrices in the last two axes."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._batch import Scalar, tiny, total, widened
from .._modes import differentiated, perturbation
from ._base import Function, Set

# Maps a row of eigenvalues, in ascending order, to new values and to the slopes there.
_Rule = Callable[[Tensor], tuple[Tensor, Tensor]]


def _spectral_map(matrix: Tensor, rule: _Rule) -> Tensor:
    """Apply ``rule`` to the eigenvalues of the Hermitian part of ``matrix``.

    The derivative is Daleckii and Krein's formula, which needs no derivative of an eigenvector and
    so holds at repeated eigenvalues, where a divided difference becomes a slope. It is exact to
    first order.
    """
    matrix = (matrix + matrix.mH) / 2
    values, vectors = torch.linalg.eigh(matrix.detach().nan_to_num(0.0, 0.0, 0.0))
    values = values.unsqueeze(-2)
    images, slopes = rule(values)
    result = (vectors * images) @ vectors.mH
    if not differentiated(matrix):
        return result + perturbation(matrix)  # Zero, but a NaN in the input stays visible.
    images, slopes = images.detach(), slopes.detach()
    gaps = values - values.mT
    size = values.abs().maximum(values.mT.abs())
    close = gaps.abs() <= torch.finfo(values.dtype).eps ** 0.5 * size
    divided = torch.where(close, (slopes + slopes.mT) / 2, (images - images.mT) / gaps)
    return result + vectors @ (divided * (vectors.mH @ perturbation(matrix) @ vectors)) @ vectors.mH


def _scale_singular_values(matrix: Tensor, rule: _Rule) -> Tensor:
    """Multiply each singular value by ``rule`` of its square.

    Diagonalising the smaller Gram matrix, in double precision, is faster than an SVD and shares
    the derivative above.
    """
    if matrix.shape[-2] < matrix.shape[-1]:
        return _scale_singular_values(matrix.mH, rule).mH
    wide = widened(matrix)
    return (wide @ _spectral_map(wide.mH @ wide, rule)).to(matrix.dtype).to(matrix.device)


class PSDCone(Set):
    """Symmetric positive semidefinite matrices, ``X ⪰ 0``, in a batch ``(N, n, n)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.functions.PSDCone().project(torch.tensor([[[0.0, 2.0], [2.0, 0.0]]]))[0]
        tensor([[1.0000, 1.0000],
                [1.0000, 1.0000]])
    """

    def project(self, v: Tensor) -> Tensor:
        return _spectral_map(v, lambda values: (values.clamp_min(0), (values > 0).to(values.dtype)))


class LogDet(Function):
    """``−log det X``, on a batch ``(N, n, n)`` of symmetric positive definite matrices.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.functions.LogDet().value(2 * torch.eye(3).unsqueeze(0))
        tensor([-2.0794])
    """

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        def rule(values: Tensor) -> tuple[Tensor, Tensor]:
            root = (values**2 + 4 * step).sqrt()
            larger = (values.abs() + root) / 2
            images = torch.where(values > 0, larger, step / larger)
            return images, images / root

        return _spectral_map(v, rule)

    def value(self, x: Tensor) -> Tensor:
        return -total(torch.linalg.slogdet(x).logabsdet.unsqueeze(-1))


class NuclearNorm(Function):
    """``weight`` times the sum of the singular values, of each matrix in a batch ``(N, m, n)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.functions.NuclearNorm().value(torch.tensor([[[3.0, 0.0], [0.0, -2.0]]]))
        tensor([5.])
    """

    def __init__(self, weight: Scalar = 1.0) -> None:
        self.weight = weight

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        threshold = step * self.weight

        def rule(squares: Tensor) -> tuple[Tensor, Tensor]:
            squares = squares.clamp_min(tiny(squares))
            ratio = threshold * squares.rsqrt()
            return (1 - ratio).clamp_min(0), torch.where(ratio < 1, ratio / (2 * squares), 0.0)

        return _scale_singular_values(v, rule)

    def value(self, x: Tensor) -> Tensor:
        return total(self.weight * torch.linalg.svdvals(x).unsqueeze(-1))


class Rank(Set):
    """Matrices of rank at most ``rank``, in a batch ``(N, m, n)``. Not convex.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> torch.linalg.matrix_rank(ppa.functions.Rank(2).project(torch.randn(1, 5, 4)), rtol=1e-4)
        tensor([2])
    """

    convex = False

    def __init__(self, rank: int) -> None:
        self.rank = rank

    def project(self, v: Tensor) -> Tensor:
        def rule(squares: Tensor) -> tuple[Tensor, Tensor]:
            from_top = torch.arange(squares.shape[-1], 0, -1, device=v.device)
            return (from_top <= self.rank) * torch.ones_like(squares), torch.zeros_like(squares)

        return _scale_singular_values(v, rule)
