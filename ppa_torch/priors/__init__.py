"""What `Reconstruct` can assume of an image. Each prior is a sum of norms of linear maps."""

from ._base import Grid, Prior
from ._filter_bank import FilterBank
from ._huber import HuberTV
from ._tgv import TGV
from ._tv import TV
from ._wavelet import Wavelets

__all__ = ["TGV", "TV", "FilterBank", "Grid", "HuberTV", "Prior", "Wavelets"]
