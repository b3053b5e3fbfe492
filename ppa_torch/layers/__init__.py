"""``nn.Module`` wrappers: parameters and their constraints, and no iteration mathematics."""

from ._base import SolverOptions
from ._conv_lasso import ConvLasso
from ._feature_tv import FeatureTV
from ._lasso import Lasso
from ._learned import LearnedDeblur
from ._problem import PlugAndPlay, ProblemLayer
from ._reconstruct import Reconstruct
from ._tv import TVDeblur, TVDenoise

__all__ = [
    "ConvLasso",
    "FeatureTV",
    "Lasso",
    "LearnedDeblur",
    "PlugAndPlay",
    "ProblemLayer",
    "Reconstruct",
    "SolverOptions",
    "TVDeblur",
    "TVDenoise",
]
