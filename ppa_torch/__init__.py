"""Differentiable optimisation layers for PyTorch."""

from . import functions, imaging, kernels, methods, operators
from ._checks import ConvergenceWarning, NoGuaranteeWarning
from .fused import fused_kernels
from .layers import Lasso, LearnedDeblur, TVDeblur, TVDenoise
from .methods import ADMM, CPPA, PDHG
from .problems import Block, Composite, Problem, Separable, Term
from .solver import Progress, Solution, solve

__version__ = "0.1.0"
