"""Total variation."""

from dataclasses import dataclass

from torch import Tensor

from ..functions import TVNorm
from ._base import Grid, Prior, Terms


@dataclass(frozen=True)
class TV(Prior):
    """``Σ |∇x|`` (Rudin, Osher and Fatemi 1992). It keeps edges, and turns ramps into stairs.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> prior = ppa.priors.TV()
        >>> ppa.Reconstruct(ppa.operators.Identity(), 0.1, prior)(torch.rand(1, 1, 16, 16)).shape
        torch.Size([1, 1, 16, 16])
    """

    _any_unit = True

    def terms(self, grid: Grid, lam: Tensor) -> Terms:
        options = {"isotropic": grid.isotropic, "joint": grid.joint}
        return [(TVNorm(lam, extent=grid.extent, **options), grid.gradient)]
