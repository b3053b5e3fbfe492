"""The iterative methods. Each is frozen settings; `ppa_torch.solve` runs any of them."""

from ._admm import ADMM, ADMMState, primal_of
from ._alm import ALM, ProximalALM
from ._anderson import Anderson
from ._base import Method, Residual, Step, Steps, repeated, warn_of_caveat
from ._blocks import BlockADMM
from ._contraction import Contraction
from ._coordinates import packed, scales_of, unpacked
from ._dual import DualGradient
from ._factorisation import FactorisationADMM
from ._fixed_point import at_rest, end_of_sweeps, with_sweeps
from ._forward_backward import ForwardBackwardState, HalfQuadratic, ProximalGradient
from ._framework import Ergodic, Verdict, check_convergence
from ._fusion import Fusion, Table
from ._grid import BlockSplittingADMM
from ._learning import restrained, stacked_settings
from ._primal_dual import CPPA, PDHG, PrimalDualState
from ._proximal_admm import ProximalADMM
from ._registry import as_method, default_name, fitting, prepare
from ._splitting import PDFP, DouglasRachford
from .distributed import ConsensusADMM, DecentralisedADMM, ExchangeADMM

__all__ = [
    "ADMM",
    "ALM",
    "CPPA",
    "PDFP",
    "PDHG",
    "Anderson",
    "BlockADMM",
    "BlockSplittingADMM",
    "ConsensusADMM",
    "Contraction",
    "DecentralisedADMM",
    "DouglasRachford",
    "DualGradient",
    "Ergodic",
    "ExchangeADMM",
    "FactorisationADMM",
    "Method",
    "ProximalADMM",
    "ProximalALM",
    "ProximalGradient",
    "Verdict",
    "check_convergence",
    "fitting",
]
