"""``nn.Module`` wrappers: parameters and their constraints, and no iteration mathematics."""

from ._base import SolverOptions, working
from ._choice import estimate_lam
from ._conv_lasso import ConvLasso
from ._data_consistency import DataConsistency
from ._feature_tv import FeatureTV
from ._lasso import Lasso, identity
from ._learned import LearnedDeblur
from ._operator import HeldOperator, for_data
from ._plug_and_play import PlugAndPlay
from ._prior import LearnedPrior
from ._problem import ProblemLayer
from ._reconstruct import Reconstruct
from ._replay import cuda_graphs
from ._tv import TVDeblur, TVDenoise

__all__ = [
    "ConvLasso",
    "DataConsistency",
    "FeatureTV",
    "Lasso",
    "LearnedDeblur",
    "LearnedPrior",
    "PlugAndPlay",
    "ProblemLayer",
    "Reconstruct",
    "SolverOptions",
    "TVDeblur",
    "TVDenoise",
    "estimate_lam",
]
