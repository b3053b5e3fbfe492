"""``nn.Module`` wrappers: parameters and their constraints, and no iteration mathematics."""

from ._lasso import Lasso
from ._tv import TVDeblur, TVDenoise

__all__ = ["Lasso", "TVDeblur", "TVDenoise"]
