"""Convolutional sparse coding where some pixels are not observed."""

from dataclasses import dataclass, field

from torch import Tensor

from .._batch import along, safe_sqrt, snap, squared_norm, tiny
from .._tree import changed
from ..functions import LeastSquares, WeightedSquares, Zero
from ..operators import Diagonal, Product, pad_end
from ..problems import Term
from ..tuning import masked_code_advice, steady
from ._sparse_code import SparseCode


@dataclass(eq=False)
class _MaskedCode(SparseCode):
    """The misfit is a second term, so the x-step stays exact (Heide et al. 2015)."""

    fit: LeastSquares = field(kw_only=True)
    size: tuple[int, ...] = field(kw_only=True)

    @property
    def _fit(self) -> LeastSquares:
        return self.fit

    def present(self, x: Tensor) -> Tensor:
        return x[..., : self.size[0], : self.size[1]]


def masked_code(code: SparseCode, mask: Tensor, size: tuple[int, ...]) -> SparseCode:
    """The convolutional ``code`` with a weight for each pixel, and codes only within ``size``."""
    (y, A), h, advice = (code.f.target, code.f.operator), code.penalty, code.advice
    assert advice is not None
    level, root = mask.detach().flatten(1).amax(1).clamp_min(tiny(y)), safe_sqrt(mask)
    if size != y.shape[2:]:  # No correlation can reach this weight.
        ceiling = 2 * A.norm(code.x0) * level * squared_norm(y.detach()).sqrt() + tiny(y)
        inside = pad_end(y.new_ones(size), y.shape[2:]) > 0
        h = changed(h, weight=h.weight.where(inside, along(snap(ceiling, 1), y)))
    advice = masked_code_advice(advice, level)
    assert advice.penalties is not None
    return _MaskedCode(
        Zero(),  # type: ignore[arg-type]
        [Term(h), Term(WeightedSquares(y, mask), A)],
        code.x0,
        advice=advice,
        batch_shape=code.batch_shape,
        step=along(1 / steady(advice)[:, 0], y),
        scales=code.scales,
        fit=LeastSquares(root * y, Product(Diagonal(root), A, False)),
        size=size,
        _units=code._units,
    )
