"""``nn.Module`` wrappers: parameters and their constraints, and no iteration mathematics."""

from ._base import SolverOptions
from ._lasso import Lasso
from ._learned import LearnedDeblur
from ._problem import PlugAndPlay, ProblemLayer
from ._tv import TVDeblur, TVDenoise

__all__ = [
    "Lasso",
    "LearnedDeblur",
    "PlugAndPlay",
    "ProblemLayer",
    "SolverOptions",
    "TVDeblur",
    "TVDenoise",
]
