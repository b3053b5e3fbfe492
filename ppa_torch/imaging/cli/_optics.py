"""``--kernel widefield``: each channel's PSF, from the file's metadata and the options."""

import argparse
import math
from typing import Any

import torch

from ... import kernels
from ..io import KernelFile, Stack

_MOST = 16, 32
"""The PSF reaches at most this many voxels from its middle, in depth and across."""


def _known(given: Any, stored: Any, what: str, flag: str) -> Any:
    if given is None and not stored:
        raise ValueError(f"the file does not give {what}, which widefield needs; give {flag}")
    return stored if given is None else given


def widefield_of(stack: Stack, channel: int, args: argparse.Namespace) -> KernelFile:
    _, count, *space = stack.pixels.shape
    waves, ndim = args.wavelength, 3 if space[0] > 1 else 2
    if waves is not None and len(waves) not in (1, count):
        raise ValueError(f"--wavelength has {len(waves)} values; expected one, or {count}")
    wave = _known(
        waves and waves[channel % len(waves)],
        dict(enumerate(stack.wavelengths)).get(channel),
        f"the wavelength of channel {channel}",
        "--wavelength",
    )
    aperture = _known(
        args.numerical_aperture,
        stack.numerical_aperture,
        "the numerical aperture",
        "--numerical-aperture",
    )
    index = _known(
        args.refractive_index, stack.refractive_index, "the refractive index", "--refractive-index"
    )
    steps = [
        size or (1.0 if side == 1 else _known(None, None, "the voxel size", "--voxel-size"))
        for size, side in zip(stack.voxel, space, strict=True)
    ]
    with torch.device("cpu"):
        kernels.widefield((1, 1), (1.0, 1.0), wave, aperture, index)  # This checks the optics.
        deep = min(space[0] - 1, _MOST[0])
        across = deep * steps[0] * math.tan(math.asin(aperture / index)) + 3 * wave / aperture
        sides = zip(space[1:], steps[1:], strict=True)
        reach = [deep, *(min(math.ceil(across / step), _MOST[1], side - 1) for side, step in sides)]
        shape = [2 * each + 1 for each in reach]
        return KernelFile([kernels.widefield(shape[-ndim:], steps[-ndim:], wave, aperture, index)])
