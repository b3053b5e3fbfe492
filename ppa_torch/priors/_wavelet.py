"""Sparse wavelet coefficients."""

from dataclasses import dataclass

from torch import Tensor

from .. import _checks
from ..functions import GroupNorm
from ..operators import Wavelet, filters_of
from ._base import Grid, Prior, Terms


@dataclass(frozen=True)
class Wavelets(Prior):
    """The ℓ1 norm of the image's orthogonal wavelet coefficients, but for the coarsest band.

    The transform is `operators.Wavelet`, and wraps at the edges whatever the ``boundary``.

    Args:
        name: An orthogonal wavelet that PyWavelets knows.
        levels: How often the image is halved, if its shortest side allows.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> prior = ppa.priors.Wavelets("haar", levels=2)
        >>> ppa.Reconstruct(ppa.operators.Identity(), 0.1, prior)(torch.rand(1, 1, 16, 16)).shape
        torch.Size([1, 1, 16, 16])
    """

    name: str = "db4"
    levels: int = 3

    _any_unit = True

    def __post_init__(self) -> None:
        filters_of(self.name)
        _checks.integer("levels", self.levels)

    def terms(self, grid: Grid, lam: Tensor) -> Terms:
        space = tuple(grid.start.shape[-grid.gradient.ndim :])
        if any(size > 1 for size in lam.shape[-len(space) :]):
            raise ValueError(
                "lam is a map; expected one number per sample or channel, for wavelets"
            )
        levels = min(self.levels, min(space).bit_length() - 1)
        W = Wavelet(self.name, levels, len(space), space)
        coarse = [-(-size // 2**levels) for size in space]
        details = grid.start.new_ones([size * 2**levels for size in coarse])
        details[tuple(map(slice, coarse))].zero_()
        return [(GroupNorm(lam * details, (1,) * grid.joint), W)]
