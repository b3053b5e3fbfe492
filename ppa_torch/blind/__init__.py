"""The blur of a photograph, found from the photograph alone."""

from ._curve import straightened
from ._estimate import FRAME, LARGEST_PART, Estimate, estimated
from ._phase import rephased
from ._region import best_window, structure
from ._support import in_window

__all__ = [
    "FRAME",
    "LARGEST_PART",
    "Estimate",
    "best_window",
    "estimated",
    "in_window",
    "rephased",
    "straightened",
    "structure",
]
