"""Differentiable optimisation layers for PyTorch."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from . import functions, imaging, kernels, methods, models, operators, priors, stored
from ._checks import ConvergenceWarning, InputWarning, NoGuaranteeWarning
from ._version import __version__
from .backends import Plan, fused_kernels
from .estimation import estimate_sensitivities
from .imaging.restore import deblur, denoise, estimate_kernel
from .layers import (
    ConvLasso,
    DataConsistency,
    FeatureTV,
    Lasso,
    LearnedDeblur,
    LearnedPrior,
    PlugAndPlay,
    ProblemLayer,
    Reconstruct,
    SolverOptions,
    TVDeblur,
    TVDenoise,
    cuda_graphs,
    estimate_lam,
)
from .methods import ADMM, CPPA, PDHG
from .problems import Advice, Block, Composite, Problem, Separable, Term
from .solver import Progress, Solution, solve

if TYPE_CHECKING:
    from . import transforms

__all__ = [
    "ADMM",
    "CPPA",
    "PDHG",
    "Advice",
    "Block",
    "Composite",
    "ConvLasso",
    "ConvergenceWarning",
    "DataConsistency",
    "FeatureTV",
    "InputWarning",
    "Lasso",
    "LearnedDeblur",
    "LearnedPrior",
    "NoGuaranteeWarning",
    "Plan",
    "PlugAndPlay",
    "Problem",
    "ProblemLayer",
    "Progress",
    "Reconstruct",
    "Separable",
    "Solution",
    "SolverOptions",
    "TVDeblur",
    "TVDenoise",
    "Term",
    "cuda_graphs",
    "deblur",
    "denoise",
    "estimate_kernel",
    "estimate_lam",
    "estimate_sensitivities",
    "functions",
    "fused_kernels",
    "imaging",
    "kernels",
    "methods",
    "models",
    "operators",
    "priors",
    "solve",
    "transforms",
]

stored.settle_names(sys.modules[__name__])


def __getattr__(name: str) -> Any:
    if name == "transforms":  # Importing torchvision takes seconds, so it waits until here.
        return importlib.import_module(".transforms", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
