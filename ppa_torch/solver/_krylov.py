"""GMRES for a batch of systems, each with its own Krylov space and its own stop."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._batch import tiny, widened
from .._modes import any_true

_CHECK_EVERY = 4
_LENGTH = 28
"""The products between restarts. With its first vector, the basis holds one state more."""


def gmres(
    apply: Callable[[Tensor], Tensor],
    rhs: Tensor,
    tol: float,
    max_products: int,
    combine: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """Solve ``apply(x) = rhs``, of shape ``(N, size)``; also return the relative residuals.

    Restarted GMRES (Saad and Schultz 1986). The residual never grows, and a singular system is
    solved if it is consistent. ``combine`` adds inner products across processes.
    """

    def norm(v: Tensor) -> Tensor:
        return combine((v * v).sum(1, keepdim=True)).sqrt()

    scale = norm(rhs).clamp_min(tiny(rhs))
    length = _LENGTH
    basis = rhs.new_empty(length + 1, *rhs.shape).transpose(0, 1)
    x, residual = torch.zeros_like(rhs), rhs / scale
    error = norm(residual)
    for _ in range(max(max_products // length, 1)):
        going = error > tol
        if not any_true(going):
            break
        basis[:, 0] = residual / error.clamp_min(tiny(rhs))
        hessenberg = rhs.new_zeros(len(rhs), length + 1, length)
        weights = rhs.new_zeros(len(rhs), length)
        for j in range(1, length + 1):
            v, known = apply(basis[:, j - 1]).unsqueeze(1), basis[:, :j]
            overlaps = combine(v @ known.mT)
            v = (v - overlaps @ known).squeeze(1)
            height = norm(v)
            hessenberg[:, : j + 1, j - 1] = torch.cat([overlaps.squeeze(1), height], 1)
            basis[:, j] = v * torch.where(height > 16 * torch.finfo(v.dtype).eps, 1 / height, 0.0)
            if j % _CHECK_EVERY == 0:
                found, left = (
                    t.to(v.dtype).to(v.device)
                    for t in _least_squares(
                        widened(hessenberg[:, : j + 1, :j]), torch.finfo(v.dtype).eps
                    )
                )
                weights[:, :j] = torch.where(going, error * found, weights[:, :j])
                going = going & (error * left > 0.9 * tol)
                if not any_true(going):
                    break
        x = x + (weights[:, None, :j] @ basis[:, :j]).squeeze(1)
        residual = rhs / scale - apply(x)
        previous, error = error, norm(residual)
        if not any_true((error > tol) & (error < 0.98 * previous)):
            break
    return x * scale, error.squeeze(1)


def _least_squares(hessenberg: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """Minimise ``‖e₁ − H w‖``, with a rounding-sized ridge since ``H`` may be singular."""
    hessenberg = hessenberg.nan_to_num(0.0, 0.0, 0.0)
    rows, columns = hessenberg.shape[1:]
    identity = torch.eye(rows, dtype=hessenberg.dtype, device=hessenberg.device)
    ridge = (16 * eps * identity[:columns, :columns]).expand(len(hessenberg), -1, -1)
    q, r = torch.linalg.qr(torch.cat([hessenberg, ridge], 1))
    weights = torch.linalg.solve_triangular(r, q[:, :1].mT, upper=True)
    return weights.squeeze(2), (identity[:, :1] - hessenberg @ weights).norm(dim=1)
