"""The choice of a LASSO's weight, by cross-validation over the rows of its dictionary."""

import torch
from torch import Tensor

from .. import _checks
from .._batch import tiny, with_axes
from ..functions import Sparsity
from ..operators import times
from ._base import working
from ._lasso import Lasso

_FOLDS, _WEIGHTS = 5, 37


def cross_validated(layer: Lasso, b: Tensor, dictionary: Tensor | None = None) -> Tensor:
    """Each signal's best weight, from that at which its code is zero down by four decades, or by
    two if there are more columns than rows. Every fifth row is in one fold."""
    if layer.per_iteration:
        raise ValueError("the layer has per_iteration=True; expected one problem for all steps")
    _checks.finite("y", b)
    layer(0 * b, dictionary, 1.0)  # This checks the shapes.
    A = with_axes((layer.dictionary if dictionary is None else dictionary).to_dense(), 3)
    dtype = torch.promote_types(working(b).dtype, A.dtype if A.is_complex() else torch.float32)
    A, rows, count = A.to(dtype), b.to(dtype).reshape(-1, b.shape[-1]), b.shape[-1]
    if count < _FOLDS:
        raise ValueError(f"y has {count} entries; expected at least {_FOLDS}, one for each fold")
    if not len(rows):
        return rows.real.new_empty(b.shape[:-1])
    pushes = times(rows - rows.mean(1, keepdim=True) if layer.intercept else rows, A.conj())
    variant = layer._variant(A)
    pushes = Sparsity(pushes, groups=variant.groups, positive=layer.positive).lengths(pushes)
    factors = layer._by_group(torch.ones_like(pushes[:1]), variant)
    largest = (pushes / factors).where(factors > 0, 0.0).amax(1).clamp_min(tiny(rows))
    lams = (
        torch.logspace(0, -4 if count > A.shape[2] else -2, _WEIGHTS).to(largest)[:, None] * largest
    )
    errors = torch.zeros_like(lams)
    for fold in range(_FOLDS):
        held = torch.arange(count, device=b.device) % _FOLDS == fold
        share = 1 - int(held.sum()) / count  # The objective is a sum, so lam follows the rows.
        codes = layer.path(rows[:, ~held], share * lams, A[:, ~held])
        for error, x in zip(errors, codes, strict=True):
            fitted = times(x[:, : A.shape[2]], A[:, held].mT) + x[:, A.shape[2] :].sum(1, True)
            error += (fitted - rows[:, held]).abs().square().sum(1)
    return lams.gather(0, errors.argmin(0, keepdim=True)).reshape(b.shape[:-1])
