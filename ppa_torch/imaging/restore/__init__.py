"""Restores a whole image in one call: its axes, units, noise level and tiles."""

from ._kernel import estimate_kernel, estimate_of
from ._restore import deblur, denoise, part_of
