"""Dense and sparse matrices."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._batch import along, complex_dtype, constant, real_dtype, tiny, widened
from .._modes import differentiated, perturbation, without_autocast
from ._base import Operator, Solver, rounded_up
from ._custom import Physics, is_physics


def times(x: Tensor, matrix: Tensor, offset: Tensor | None = None) -> Tensor:
    """Row vectors ``(N, k)`` times matrices ``(N or 1, k, l)``, plus any ``offset``."""
    if matrix.shape[0] == 1:
        return x @ matrix[0] if offset is None else torch.addmm(offset, x, matrix[0])
    product = (x.unsqueeze(1) @ matrix).squeeze(1)
    return product if offset is None else product + offset


def _small_gram(matrix: Tensor) -> Tensor:
    """The smaller of ``AAᵀ`` and ``AᵀA``."""
    return matrix @ matrix.mH if matrix.shape[-2] < matrix.shape[-1] else matrix.mH @ matrix


class Factorisation(NamedTuple):
    """The eigenvalues and eigenvectors of a matrix's smaller Gram matrix, without derivatives."""

    values: Tensor
    vectors: Tensor


def factorise(matrix: Tensor) -> Factorisation:
    """Diagonalise the smaller Gram matrix of ``matrix``, of shape ``(N or 1, m, n)``."""
    wide = widened(matrix.detach())
    values, vectors = torch.linalg.eigh(_small_gram(wide).nan_to_num(0.0, 0.0, 0.0))
    values, vectors = values.clamp_min(0).to(real_dtype(matrix)), vectors.to(matrix.dtype)
    return Factorisation(values.to(matrix.device), vectors.to(matrix.device))


class Matrix(Operator):
    """A dense ``(m, n)`` matrix, or one per sample ``(N, m, n)``, acting on ``(N, n)``.

    The smaller Gram matrix is diagonalised once. Unlike a Cholesky factor, that serves every
    sample's own penalty and every change of penalty.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.operators.Matrix(torch.tensor([[1.0, 2.0, 3.0]]))(torch.ones(2, 3))
        tensor([[6.],
                [6.]])
    """

    _sources = ("matrix",)

    def __init__(self, matrix: Tensor, *, _factorisation: Factorisation | None = None) -> None:
        if matrix.ndim not in (2, 3):
            raise ValueError(
                f"matrix has shape {tuple(matrix.shape)}; expected (m, n) or (N, m, n)"
            )
        self.matrix = matrix if matrix.ndim == 3 else matrix.unsqueeze(0)
        with without_autocast(matrix):
            self._prepare(_factorisation)

    def _prepare(self, known: Factorisation | None) -> None:
        matrix = self.matrix
        self._values, self._vectors = factorise(matrix) if known is None else known
        self._column_energy = self._values.sum(1) / matrix.shape[-1]
        self._wide = matrix.shape[-2] < matrix.shape[-1]
        # Takes a right-hand side, as a row, to the eigenbasis.
        self._basis = self.matrix.mT @ self._vectors.conj() if self._wide else self._vectors.conj()
        # Eigenvectors have no derivative at repeated eigenvalues, so they stay fixed and this
        # zero matrix carries the Gram matrix's derivatives instead.
        self._drift = None
        if differentiated(matrix):
            drift = perturbation(_small_gram(self.matrix))
            self._drift = (self._vectors.mH @ drift @ self._vectors).mT

    def _rebuilt(self, y: Tensor, **sources: Tensor) -> Operator:
        return Matrix(sources["matrix"])

    def __call__(self, x: Tensor) -> Tensor:
        return times(x, self.matrix.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        return times(y, self.matrix.conj())

    def _channels_of(self, count: int) -> int:
        return self.matrix.shape[-2]

    def norm(self, like: Tensor) -> Tensor:
        return rounded_up(self._values[:, -1].sqrt())

    def shifted_solver(self, weight: Tensor, shift: Tensor, like: Tensor) -> Solver:
        ridge = self._ridge_solver(None, shift / weight)
        scale = along(-1 / weight, like)
        return lambda rhs: ridge(scale * rhs)

    def _ridge_solver(self, target: Tensor | None, shift: Tensor) -> Solver:
        """``w ↦ argmin ½‖Ax − target‖² + shift/2·‖x‖² + ⟨w, x⟩``.

        Forming ``Aᵀ·target − w`` first would lose the digits of ``w`` when ``shift`` is small.
        """
        shift, drift = shift.unsqueeze(1), self._drift
        drift = drift if drift is not None and differentiated(drift) else None
        inverse, outer = 1 / (self._values + shift), -1 / shift
        known = None
        if target is not None and self._wide:
            known = shift * times(target, self._vectors.conj())
        elif target is not None:
            known = -times(self.adjoint(target), self._basis)
        gain = inverse / shift if self._wide else -inverse
        forth, back = self._basis, self._basis.mH

        def solve(w: Tensor) -> Tensor:
            coordinates = corrected = times(w, forth, known)
            if drift is not None:
                for _ in range(2):  # Each round makes one more order of derivative exact.
                    corrected = coordinates - times(corrected * inverse, drift)
            # For a wide matrix this is Woodbury's formula.
            return times(corrected * gain, back, outer * w if self._wide else None)

        return solve


class Unfactorised(Operator):
    """A dense ``(N or 1, m, n)`` matrix that is only multiplied by."""

    def __init__(self, matrix: Tensor, norm: Tensor | None = None) -> None:
        self.matrix, self._norm = matrix, norm

    __call__, adjoint = Matrix.__call__, Matrix.adjoint

    def norm(self, like: Tensor) -> Tensor:
        """The Frobenius norm of a high power of the Gram matrix bounds it, within a few percent."""
        if self._norm is not None:
            return self._norm
        power, logarithm = _small_gram(self.matrix.detach()), constant(0.0, like)
        for k in range(5):
            size = torch.linalg.matrix_norm(power).clamp_min(tiny(power))
            power, logarithm = power / along(size, power), logarithm + size.log() / 2 ** (k + 1)
            power = power @ power if k < 4 else power
        return rounded_up(logarithm.exp())


class Flattened(Operator):
    """Inner products with each of ``(m, *shape)``: ``(N, *shape) → (N, m)``."""

    def __init__(self, stack: Tensor) -> None:
        self.matrix, self.shape = Matrix(stack.flatten(1)), tuple(stack.shape[1:])

    def __call__(self, x: Tensor) -> Tensor:
        return self.matrix(x.flatten(1))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.matrix.adjoint(y).unflatten(1, self.shape)

    def norm(self, like: Tensor) -> Tensor:
        return self.matrix.norm(like)

    def shifted_solver(self, weight: Tensor, shift: Tensor, like: Tensor) -> Solver:
        solve = self.matrix.shifted_solver(weight, shift, like.flatten(1))
        return lambda rhs: solve(rhs.flatten(1)).view_as(rhs)


class SparseMatrix(Operator):
    """A sparse ``(m, n)`` matrix, acting on ``(N, n)``.

    Args:
        matrix: A tensor of any layout, or one of SciPy's sparse arrays.
        domain: The shape of one sample, such as ``(1, H, W)``, if that is not ``(n,)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.operators.SparseMatrix(2 * torch.eye(3).to_sparse())(torch.ones(1, 3))
        tensor([[2., 2., 2.]])
    """

    _batch_first = False
    domain: tuple[int, ...] | None = None

    def __init__(self, matrix: Any, domain: Sequence[int] | None = None) -> None:
        if matrix.ndim != 2:
            raise ValueError(f"matrix has shape {tuple(matrix.shape)}; expected (m, n)")
        entries = (from_scipy(matrix) if hasattr(matrix, "tocoo") else matrix).to_sparse_coo()
        entries = entries.coalesce()
        # These are copies, since the compiler cannot follow a view of a sparse tensor.
        self._rows, self._columns = entries.indices().clone()
        self._entries, self.shape = entries.values().clone(), tuple(matrix.shape)
        self.domain = None if domain is None else _checks.sizes("domain", domain)
        if self.domain is not None and math.prod(self.domain) != self.shape[1]:
            raise ValueError(f"domain is {self.domain}; expected {self.shape[1]} entries in all")

    def _times(
        self, v: Tensor, read: Tensor, written: Tensor, entries: Tensor, size: int
    ) -> Tensor:
        real = real_dtype(v)
        entries = entries.to(v.device, complex_dtype(real) if entries.is_complex() else real)
        products = v[:, read.to(v.device)] * entries
        return products.new_zeros(v.shape[0], size).index_add(1, written.to(v.device), products)

    def __call__(self, x: Tensor) -> Tensor:
        x = x if self.domain is None else x.flatten(1)
        return self._times(x, self._columns, self._rows, self._entries, self.shape[0])

    def adjoint(self, y: Tensor) -> Tensor:
        x = self._times(y, self._rows, self._columns, self._entries.conj(), self.shape[1])
        return x if self.domain is None else x.unflatten(1, self.domain)

    def _channels_of(self, count: int) -> int:
        return self.shape[0]


class CentredSparse(SparseMatrix):
    """The same with each column's mean taken out, which would fill the matrix."""

    def __call__(self, x: Tensor) -> Tensor:
        y = super().__call__(x)
        return y - y.mean(1, keepdim=True)

    def adjoint(self, y: Tensor) -> Tensor:
        return super().adjoint(y - y.mean(1, keepdim=True))


def from_scipy(matrix: Any) -> Tensor:
    """One of SciPy's sparse arrays, as a sparse tensor."""
    entries = matrix.tocoo()
    places = torch.tensor(np.stack([entries.row, entries.col]))
    return torch.sparse_coo_tensor(places, entries.data, entries.shape, check_invariants=True)


def as_operator(value: Any) -> Operator:
    """An operator as it is, or that of a matrix or of an object with ``A`` and ``A_adjoint``."""
    if isinstance(value, Operator):
        return value
    if is_physics(value):
        return Physics(value)
    if hasattr(value, "tocoo"):
        return SparseMatrix(value)
    if not isinstance(value, Tensor):
        raise TypeError(
            f"operator is a {type(value).__name__}; expected an Operator, a matrix, or an object "
            "with A and A_adjoint (wrap a function in ppa.operators.LinearMap)"
        )
    return Matrix(value) if value.layout == torch.strided else SparseMatrix(value)
