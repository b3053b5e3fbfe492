"""The shipped models' parts: networks, the unrolled schemes around them, and the weights."""

from ._colour import from_opponent, to_opponent
from ._deblurring import TV_STEPS, Filled, deblurred, filled
from ._gauge import LEAST_ODDS, NoiseGauge, band_powers, camera_noise, statistics
from ._holes import interpolated, patched
from ._network import Network, NetworkBand, NetworkBlock, NetworkScale
from ._schedule import LEAST_NOISE, Scene, denoised, steps_for
from ._shrinkage import Shrinkage
from ._stages import alternated
from ._weights import read_weights, with_weights

__all__ = [
    "LEAST_NOISE",
    "TV_STEPS",
    "Filled",
    "Network",
    "Scene",
    "Shrinkage",
    "alternated",
    "deblurred",
    "denoised",
    "filled",
    "interpolated",
    "from_opponent",
    "patched",
    "read_weights",
    "steps_for",
    "to_opponent",
    "with_weights",
]
