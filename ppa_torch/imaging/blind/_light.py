"""Turns a camera's photograph into one that the models can explain.

A shake spreads light, but a photograph stores a power of the light, and clips it at white. So the
scene is first found in units of light, by Richardson–Lucy steps that allow for clipping (Whyte,
Sivic and Zisserman 2014). That scene is then stored and blurred as the models expect, and what it
left unexplained is added back: the noise, and the finest detail (Tai et al. 2013).
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F  # noqa: N812

from ...learned import patched
from ...operators import Framed, VaryingConvolution
from ._support import in_window

_GAMMA, _TOE = 2.2, 0.1
"""The tone curve is a power of the stored value plus ``_TOE``, as sRGB nearly is."""
_CLIPPED = 0.93
"""A camera's curve flattens near white, so a brighter value is only a lower bound on the light."""
_STEPS = 15
_MISFIT = 0.01
"""A larger residual is not noise, and would ring if it were added back."""


class Varying(NamedTuple):
    """Kernels that span a ``frame``, in which the image at hand starts at ``corner``."""

    grid: Tensor
    corner: Sequence[int]
    frame: Sequence[int]


def light(values: Tensor) -> Tensor:
    return ((values.relu() + _TOE) / (1 + _TOE)) ** _GAMMA


def _stored(light: Tensor) -> Tensor:
    return (light.clamp(0, 1) ** (1 / _GAMMA)) * (1 + _TOE) - _TOE


def _box(images: Tensor, side: int) -> Tensor:
    """The mean of the square around each pixel."""
    for window in (side, 1), (1, side):
        images = F.avg_pool2d(images, window, 1, [each // 2 for each in window], False, False)
    return images


def _scene_of(y: Tensor, blur: Framed, seen: Tensor | None) -> Tensor:
    """The light that drew ``y``, on the canvas of ``blur``. A lamp may be far brighter than 1."""
    data, black = light(y), float(light(y.new_zeros(())))
    least = torch.full_like(y, -1).masked_fill(y > _CLIPPED, 0)
    rows, columns = blur.margins
    x = ahead = F.pad(data, (columns, columns, rows, rows), "replicate")
    for k in range(_STEPS):
        excess = (data / blur(ahead).clamp_min(black) - 1).maximum(least)
        excess = excess if seen is None else excess * seen
        x, before = torch.addcmul(ahead, ahead, blur.adjoint(excess)).clamp_min(black), x
        ahead = x * (x / before) ** (k / (k + 3))
    return x


def straightened(
    y: Tensor, kernels: Tensor, seen: Tensor | None, varying: Varying | None = None
) -> Tensor:
    """``y``, in which white is 1, as it would be had ``kernels`` blurred the stored values.
    In truth they blurred the light, or else the ``varying`` ones did."""
    if seen is not None:
        seen = seen.to(y)  # A pixel's weight shortens its steps, which must not exceed 1.
        seen = seen / seen.amax((1, 2, 3), keepdim=True).clamp_min(torch.finfo(y.dtype).tiny)
        y = patched(y, seen > 0)
    grid, corner, frame = varying or (kernels.relu(), (0, 0), y.shape[2:])
    window = [max(kernels.shape[axis], grid.shape[axis]) for axis in (2, 3)]
    actual, wanted = (
        Framed(VaryingConvolution(in_window(each, window)), y, corner, frame, mirrors=False)
        for each in (grid, kernels)
    )
    x = _scene_of(y, actual, seen)
    residual = y - _stored(actual(x))
    residual = residual if seen is None else residual * seen
    misfit = _box(_box(residual.square().mean(1, keepdim=True), 7), 7) / _MISFIT**2
    return wanted(_stored(x)) + residual / (1 + misfit**2)
