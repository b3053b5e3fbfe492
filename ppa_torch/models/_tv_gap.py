"""A duality gap for TV with a squared error: any feasible dual point bounds the optimum below."""

import torch
from torch import Tensor

from .._batch import along, dot, squared_norm, total, widened
from .._tree import mapped
from ..functions import Box, LeastSquares, TVNorm, squared
from ..operators import Convolution, Gradient, filtered, last_axes
from ._sparse_code import certified

_ROUNDS = 30


def tv_gap(
    f: LeastSquares,
    h: TVNorm,
    D: Gradient,
    box: Box | None,
    x: Tensor,
    p: Tensor,
) -> Tensor | None:
    """The gap at ``x``, in double precision, from the multiplier estimate ``p``."""
    f, h, x, p = mapped(widened, (f, h, x, p))
    primal = f.value(x) + h.value(D(x))
    p = h.prox_conjugate(p, p.new_ones(()))
    if not isinstance(f.operator, Convolution):
        best = f.target - D.adjoint(p)
        best = best if box is None else box.project(best)
        return certified(primal, f.value(best) + dot(p, D(best)))
    if box is not None or h.extent is not None:
        return None
    return certified(primal, _deblurring_dual(f, f.operator, h, D, x, p))


def _deblurring_dual(
    f: LeastSquares, K: Convolution, h: TVNorm, D: Gradient, x: Tensor, p: Tensor
) -> Tensor:
    """The dual is ``−½‖q‖² − ⟨q, y⟩``, subject to ``Kᵀq + Dᵀp = 0`` and ``|p| ≤ lam``.

    Douglas-Rachford rounds bring ``(q, p)`` near both constraints. Each round's point meets the
    first exactly, and is scaled until it meets the second.
    """
    laplacian, ndim = D.gram_spectrum(x)
    norm = h._group_norm(p)
    lam = torch.as_tensor(norm.weight, device=p.device)
    # A change of p is made to cost far more than one of q, so p moves only where K cannot help.
    ease = 1e-3 * along(K.norm(x), x) ** 2
    symbol = K._power + ease * laplacian
    symbol = 1 / (symbol + (symbol == 0))
    q0 = K(x) - f.target
    q0 = q0 - q0.mean(last_axes(ndim), keepdim=True)
    adjoint_q, v, best = K.adjoint(q0), p, torch.zeros_like(total(x))
    for _ in range(_ROUNDS):
        correction = filtered(adjoint_q + D.adjoint(v), symbol, ndim)
        q, p = q0 - K(correction), v - ease.unsqueeze(1) * D(correction)
        sizes = squared(p, norm.dims).sqrt()
        room = torch.where(sizes > lam, lam / sizes, 1.0).flatten(1).amin(1)
        best = best.maximum(-room * (room * squared_norm(q) / 2 + dot(q, f.target)))
        v = v + h.prox_conjugate(2 * p - v, p.new_ones(())) - p
    return best
