"""Blind deconvolution: estimates a photograph's blur from the photograph alone."""

from ._critic import BLOCK, KERNEL_ERROR, Critic, trial
from ._curve import straightened
from ._estimate import FRAME, LARGEST_PART, Estimate, estimated
from ._phase import rephased
from ._region import best_window, greatest_within, structure
from ._support import centred, in_window, radius

__all__ = [
    "FRAME",
    "KERNEL_ERROR",
    "LARGEST_PART",
    "Estimate",
    "best_window",
    "estimated",
    "greatest_within",
    "in_window",
    "rephased",
    "straightened",
    "structure",
]
