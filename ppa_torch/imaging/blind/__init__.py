"""Blind deconvolution: estimates a photograph's blur from the photograph alone."""

from ._critic import BLOCK, KERNEL_ERROR, Critic, trial
from ._estimate import FRAME, LARGEST_PART, Estimate, estimated
from ._grid import kernel_grid
from ._light import Varying, straightened
from ._phase import rephased
from ._photograph import Photograph
from ._region import best_window, greatest_within, structure
from ._support import centred, in_window, radius

__all__ = [
    "FRAME",
    "KERNEL_ERROR",
    "LARGEST_PART",
    "Estimate",
    "Photograph",
    "Varying",
    "best_window",
    "estimated",
    "greatest_within",
    "in_window",
    "kernel_grid",
    "rephased",
    "straightened",
    "structure",
]
