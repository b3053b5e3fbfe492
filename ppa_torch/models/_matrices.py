"""Problems whose variable is a matrix. Inputs are ``(..., m, n)``."""

import torch
from torch import Tensor

from .. import _checks
from .._batch import Scalar, along, constant, total
from ..functions import (
    L1,
    Ball,
    Box,
    Distance,
    LogDet,
    NuclearNorm,
    PSDCone,
    Rank,
    Tilted,
    WeightedSquares,
)
from ..operators import Column, Diagonal, Identity
from ..problems import Advice, Bilinear, Block, Composite, Separable, Term
from ._inputs import batched, square, weight
from ._regression import ConstrainedFit


def _identities(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device).expand_as(like)


def _observed(M: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """``M`` with zeros where it is not seen, and the mask, with one batch axis; the batch shape."""
    values, shape = batched("M", M, 2)
    if mask is not None and not _checks.broadcasts(mask.shape, M.shape):
        raise ValueError(f"mask has shape {tuple(mask.shape)}; expected {tuple(M.shape)}, as M")
    seen = (
        torch.ones_like(values) > 0
        if mask is None
        else (mask != 0).expand_as(M).reshape(values.shape)
    )
    return torch.where(seen, values, 0.0), seen, shape


def nearest_correlation(C: Tensor) -> Separable:
    """``½‖X − C‖²`` subject to ``X ⪰ 0`` and a unit diagonal, for ``C`` of shape ``(..., n, n)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> C = torch.tensor([[1.0, 2.0], [2.0, 1.0]])
        >>> ppa.solve(ppa.models.nearest_correlation(C)).x.round(decimals=2)
        tensor([[1., 1.],
                [1., 1.]])
    """
    C, shape = square("C", C)
    identity = _identities(C)
    blocks = [Block(Distance(C, PSDCone()), Diagonal(identity[:1]), identity)]
    advice = Advice(constant(2.0, C).expand(len(C), 1), method="contraction")
    return Separable(blocks, identity, batch_shape=shape, advice=advice)


def matrix_completion(M: Tensor, mask: Tensor) -> Separable:
    """The sum of ``X``'s singular values, ``‖X‖_*``, subject to ``X = M`` where ``mask`` is true.

    ``M`` and ``mask`` have the shape ``(..., m, n)``, and ``M`` is not read elsewhere.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> mask = torch.ones(3, 3, dtype=torch.bool)
        >>> mask[2, 2] = False
        >>> ppa.solve(ppa.models.matrix_completion(torch.ones(3, 3), mask)).x[2].round(decimals=2)
        tensor([1., 1., 1.])
    """
    M, seen, shape = _observed(M, mask)
    blocks = [Block(NuclearNorm(), Diagonal(seen.to(M.dtype)), torch.zeros_like(M))]
    return Separable(blocks, M, batch_shape=shape, advice=Advice(method="contraction"))


def _sparsity(lam: Scalar | None, M: Tensor) -> L1:
    return L1(weight("lam", max(M.shape[1:]) ** -0.5 if lam is None else lam, M))


def robust_pca(M: Tensor, lam: Scalar | None = None) -> Separable:
    """``‖L‖_* + lam·‖S‖₁`` subject to ``L + S = M``, for ``M`` of shape ``(..., m, n)``.

    The solution is ``(L, S)``: a matrix of low rank and a sparse one. ``lam`` defaults to
    ``1/√max(m, n)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> M = torch.ones(8, 8)
        >>> M[0, 0] = 6.0
        >>> L, S = ppa.solve(ppa.models.robust_pca(M)).x
        >>> round(float(L[0, 0]), 2), round(float(S[0, 0]), 2)
        (1.0, 5.0)
    """
    M, shape = batched("M", M, 2)
    blocks = [Block(h, Identity(), torch.zeros_like(M)) for h in (NuclearNorm(), _sparsity(lam, M))]
    return Separable(blocks, M, batch_shape=shape)


def stable_pca(
    M: Tensor, noise: Scalar, lam: Scalar | None = None, *, nonnegative: bool = False
) -> Separable:
    """`robust_pca` with ``L + S + Z = M`` and ``‖Z‖ ≤ noise``; the solution is ``(L, S, Z)``.

    ``nonnegative`` also asks for ``L ≥ 0``, and appends the copy of ``L`` that meets it exactly.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> M = torch.ones(8, 8) + 0.01 * torch.eye(8)
        >>> L, S, Z = ppa.solve(ppa.models.stable_pca(M, noise=0.05), tol=1e-3).x
        >>> torch.allclose(L + S + Z, M, atol=0.02)
        True
    """
    M, shape = batched("M", M, 2)
    zero, functions = (
        torch.zeros_like(M),
        [NuclearNorm(), _sparsity(lam, M), Ball(weight("noise", noise, M))],
    )
    if not nonnegative:
        return Separable([Block(h, Identity(), zero) for h in functions], M, batch_shape=shape)
    columns = [Column([Identity(a), Identity(b)], M) for a, b in ((1, 1), (1, 0), (1, 0), (0, -1))]
    blocks = [Block(h, A, zero) for h, A in zip([*functions, Box(0.0)], columns, strict=True)]
    return Separable(blocks, columns[1](M), batch_shape=shape)


def sparse_inverse_covariance(S: Tensor, lam: Scalar) -> Composite:
    """The graphical LASSO: ``⟨S, X⟩ − log det X + lam·‖X‖₁``, for covariances ``(..., n, n)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.sparse_inverse_covariance(torch.eye(2), lam=1.0)
        >>> ppa.solve(problem).x.diagonal().round(decimals=2)
        tensor([0.5000, 0.5000])
    """
    S, shape = square("S", S)
    terms = [Term(L1(weight("lam", lam, S)))]
    return Composite(Tilted(LogDet(), S), terms, _identities(S), batch_shape=shape)


def latent_inverse_covariance(S: Tensor, lam: Scalar, trace_weight: Scalar) -> Separable:
    """``⟨S, R⟩ − log det R + lam·‖P‖₁ + trace_weight·tr L``, with ``R = P − L`` and ``L ⪰ 0``.

    The solution is ``(R, P, L)`` (Chandrasekaran, Parrilo and Willsky 2012).

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> R, P, L = ppa.solve(ppa.models.latent_inverse_covariance(torch.eye(2), 1.0, 1.0)).x
        >>> R.diagonal().round(decimals=2)
        tensor([0.5000, 0.5000])
    """
    S, shape = square("S", S)
    identity, zero = _identities(S), torch.zeros_like(S)
    blocks = [
        Block(Tilted(LogDet(), S), Identity(), identity),
        Block(L1(weight("lam", lam, S)), Identity(-1.0), identity),
        Block(
            Tilted(PSDCone(), weight("trace_weight", trace_weight, S) * identity), Identity(), zero
        ),
    ]
    return Separable(blocks, zero, batch_shape=shape)


def low_rank(M: Tensor, rank: int, mask: Tensor | None = None) -> Composite:
    """``½‖mask·(X − M)‖²`` over matrices ``(..., m, n)`` of rank at most ``rank``.

    The problem is not convex, so a method is only a heuristic for it.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.low_rank(torch.tensor([[3.0, 0.0], [0.0, 0.1]]), rank=1)
        >>> ppa.solve(problem, ppa.ADMM(unchecked=True)).x.diagonal().round(decimals=2).abs()
        tensor([3., 0.])
    """
    _checks.integer("rank", rank)
    M, seen, shape = _observed(M, mask)
    f, advice = WeightedSquares(M, seen.to(M.dtype)), Advice(constant(1.5, M).expand(len(M), 1))
    return ConstrainedFit(f, [Term(Rank(rank))], M, batch_shape=shape, advice=advice)


def nonnegative_factorisation(
    M: Tensor, rank: int, mask: Tensor | None = None, *, seed: int = 0
) -> Bilinear:
    """``½‖mask·(UV − M)‖²`` over ``U, V ≥ 0``, from a seeded start.

    For ``M`` of shape ``(..., m, n)``, the solution is ``U`` of shape ``(..., m, rank)`` and ``V``
    of shape ``(..., rank, n)``. The problem is not convex, so the method is only a heuristic.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.nonnegative_factorisation(torch.ones(4, 3), rank=1)
        >>> U, V = ppa.solve(problem, ppa.methods.FactorisationADMM(unchecked=True)).x
        >>> U.shape, V.shape
        (torch.Size([4, 1]), torch.Size([1, 3]))
    """
    _checks.integer("rank", rank)
    M, seen, shape = _observed(M, mask)
    generator, (rows, columns) = torch.Generator().manual_seed(seed), M.shape[1:]
    scale = along((4 * total(M.abs()) / (rank * total(seen).clamp_min(1))).sqrt(), M)
    U, V = (
        scale * torch.rand(size, generator=generator, dtype=M.dtype, device="cpu").to(M.device)
        for size in ((rows, rank), (rank, columns))
    )
    return Bilinear(M, seen, (U, V), batch_shape=shape, advice=Advice(method="factorisation-admm"))
