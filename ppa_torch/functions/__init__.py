"""Functions with cheap proximal maps. Each acts on a batch: the first axis counts samples."""

from ._base import Blockwise, Form, Function, Scaled, Set, Shifted, Tilted
from ._custom import Denoiser, Prox
from ._entrywise import Pointwise, Radial
from ._kinds import KINDS, Kind, form_of, squared
from ._log_sum import LogSum
from ._norms import L1, GroupNorm, Huber, LInf, Poisson, TVNorm, differences_within, project_groups
from ._quadratic import Distance, LeastSquares, WeightedSquares, Zero
from ._sets import Ball, Boolean, Box, Cardinality, HalfSpace, Point
from ._sparsity import Sparsity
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
    "LogSum",
    "NuclearNorm",
    "PSDCone",
    "Point",
    "Pointwise",
    "Poisson",
    "Prox",
    "Radial",
    "Rank",
    "Set",
    "Shifted",
    "TVNorm",
    "Tilted",
    "WeightedSquares",
    "Zero",
]
