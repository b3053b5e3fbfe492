"""Total variation."""

from dataclasses import dataclass

from ..functions import TVNorm
from ._base import Grid, Prior, Terms


@dataclass(frozen=True)
class TV(Prior):
    """``Σ |∇x|`` (Rudin, Osher and Fatemi 1992). It keeps edges, and turns ramps into stairs."""

    def _terms(self, grid: Grid) -> Terms:
        _, gradient, isotropic, joint, extent, _ = grid
        return lambda lam: [
            (TVNorm(lam, isotropic=isotropic, joint=joint, extent=extent), gradient)
        ]
