"""Total variation with a rounded corner."""

from dataclasses import dataclass

from torch import Tensor

from .. import _checks
from .._batch import along, constant, safe_sqrt, squared_norm
from ..functions import Huber, differences_within
from ..operators import last_axes
from ._base import Grid, Prior, Terms


@dataclass(frozen=True)
class HuberTV(Prior):
    """``Σ huber(|∇x|)``: quadratic for slopes up to ``knee``, and like TV for steeper ones.

    Gentle shading stays smooth, where TV would break it into stairs.

    Args:
        knee: In the image's units. By default it is 5% of the standard deviation of each sample's
            first estimate, the back-projection ``Aᵀy`` scaled to fit ``y``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> prior = ppa.priors.HuberTV(knee=0.02)
        >>> ppa.Reconstruct(ppa.operators.Identity(), 0.1, prior)(torch.rand(1, 1, 16, 16)).shape
        torch.Size([1, 1, 16, 16])
    """

    knee: float | None = None

    _any_unit = True

    def __post_init__(self) -> None:
        _checks.setting("knee", self.knee)

    def terms(self, grid: Grid, lam: Tensor) -> Terms:
        x = grid.start
        if self.knee is None:
            centred = x - x.mean(last_axes(grid.gradient.ndim), keepdim=True)
            knee = 0.05 * safe_sqrt(squared_norm(centred) / x[0].numel())
        else:
            knee = constant(self.knee, x) / grid.unit
        knee = along(knee, x).unsqueeze(1)
        counted = None if grid.extent is None else differences_within(grid.extent, x).to(x.dtype)
        return [(Huber(lam.unsqueeze(1), knee, grid.dims, counted), grid.gradient)]
