"""Functions with cheap proximal maps. Each acts on a batch: the first axis counts samples."""

from ._base import Form, Function, Set, Shifted, Tilted
from ._custom import Denoiser, Prox
from ._norms import L1, GroupNorm, Huber, LInf, Poisson, TVNorm
from ._quadratic import Distance, LeastSquares, WeightedSquares, Zero
from ._sets import Ball, Boolean, Box, Cardinality, HalfSpace, Point
from ._spectral import LogDet, NuclearNorm, PSDCone, Rank

__all__ = [
    "L1",
    "Ball",
    "Boolean",
    "Box",
    "Cardinality",
    "Denoiser",
    "Distance",
    "Form",
    "Function",
    "GroupNorm",
    "HalfSpace",
    "Huber",
    "LInf",
    "LeastSquares",
    "LogDet",
    "NuclearNorm",
    "PSDCone",
    "Point",
    "Poisson",
    "Prox",
    "Rank",
    "Set",
    "Shifted",
    "TVNorm",
    "Tilted",
    "WeightedSquares",
    "Zero",
]
