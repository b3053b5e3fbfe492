"""Tomography as it is usually written by hand: PDHG, with the projector as a sparse matrix."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .loops import Loop, State, divergence, slopes

_APART = 8
"""Detectors of one view that are this far apart share no pixel."""


def matrix_of(A: Any, like: Tensor) -> scipy.sparse.csr_array:
    """A projector's matrix. A comb of detectors is projected back twice: once as it is, for the
    entries, and once with each detector's number, to tell whose they are."""
    y = A(like)
    (views, detectors), entries, rows, columns = y.shape[2:], [], [], []
    for view in range(views):
        combs = y.new_zeros(2, _APART, 1, views, detectors)
        for first in range(_APART):
            combs[0, first, 0, view, first::_APART] = 1
        combs[1] = combs[0] * torch.arange(detectors)
        plain, numbered = A.adjoint(combs.flatten(0, 1)).reshape(2, _APART, -1)
        seen = plain > 0
        entries.append(plain[seen])
        rows.append((numbered[seen] / plain[seen]).round().long() + view * detectors)
        columns.append(seen.nonzero()[:, 1])
    values, *places = (torch.cat(each).numpy() for each in (entries, rows, columns))
    matrix = scipy.sparse.csr_array((values, np.int32(places)), (y.numel(), like.numel()))
    assert np.allclose(matrix @ like.flatten().numpy(), y.flatten(), atol=1e-4 * float(y.max()))
    return matrix


def _dual(x: Tensor, p: Tensor, q: Tensor, sigma: Tensor, lam: Tensor) -> State:
    down, right = slopes(x)
    p, q = p + sigma * down, q + sigma * right
    factor = (lam * (p * p + q * q + 1e-30).rsqrt()).clamp_max(1)
    return p * factor, q * factor


@torch.compiler.disable
def _fit(ahead: Tensor, r: Tensor, y: Tensor, step: float, A: Any, adjoint: Any) -> State:
    misfit = A @ ahead.numpy().ravel() - y.numpy().ravel()
    r = (r.numpy() + step * misfit) / (1 + step)
    return torch.from_numpy(r), torch.from_numpy(adjoint @ r).view_as(ahead)


def _step(x: Tensor, ahead: Tensor, p: Tensor, q: Tensor, r: Tensor, *tables: Any) -> State:
    tau, sigma, lam, fit = tables
    r, back = _fit(ahead, r, *fit)
    p, q = _dual(ahead, p, q, sigma, lam)
    move = tau * (divergence(p, q) + back)
    return x - move, x - 2 * move, p, q, r


def pdhg(
    A: Any, adjoint: Any, y: Tensor, start: Tensor, lam: float, weight: float, tau: float
) -> Loop:
    """``A`` has norm 1 at most, and enters with this ``weight`` beside the differences."""
    sigma = 0.99 / (tau * (8 + weight**2))
    duals = torch.zeros_like(start), torch.zeros_like(start), y.new_zeros(y.numel())
    numbers = (y.new_full((), value) for value in (tau, sigma, lam))
    tables: Any = *numbers, (y.contiguous(), sigma * weight**2, A, adjoint)
    return Loop(_step, (start.clone(), start.clone(), *duals), tables)
