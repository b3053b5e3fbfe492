"""Differentiable optimisation layers for PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from . import functions, imaging, kernels, methods, models, operators, priors
from ._checks import ConvergenceWarning, InputWarning, NoGuaranteeWarning
from ._moved import restore_old_names as _restore_old_names
from ._version import __version__ as __version__
from .fused import fused_kernels
from .imaging import deblur, denoise, estimate_kernel
from .layers import (
    ConvLasso,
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
)
from .layers._replay import cuda_graphs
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
    "FeatureTV",
    "InputWarning",
    "Lasso",
    "LearnedDeblur",
    "LearnedPrior",
    "NoGuaranteeWarning",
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

_restore_old_names()


def __getattr__(name: str) -> Any:
    if name == "transforms":  # Importing torchvision takes seconds, so it waits until here.
        return importlib.import_module(".transforms", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
