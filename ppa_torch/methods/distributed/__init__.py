"""Methods for agents that each hold one function, in one process or across several."""

from ._consensus import ConsensusADMM, ExchangeADMM
from ._graph import DecentralisedADMM
