"""The iterative methods. Each is frozen settings; `ppa_torch.solve` runs any of them."""

from ._admm import ADMM
from ._alm import ALM, ProximalALM
from ._anderson import Anderson
from ._base import Method
from ._blocks import BlockADMM
from ._contraction import Contraction
from ._dual import DualGradient
from ._factorisation import FactorisationADMM
from ._framework import Ergodic, Verdict, check_convergence
from ._graph import DecentralisedADMM
from ._grid import BlockSplittingADMM
from ._network import ConsensusADMM, ExchangeADMM
from ._primal_dual import CPPA, PDHG
from ._proximal_admm import ProximalADMM
from ._registry import fitting
from ._splitting import PDFP, DouglasRachford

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
    "Verdict",
    "check_convergence",
    "fitting",
]
