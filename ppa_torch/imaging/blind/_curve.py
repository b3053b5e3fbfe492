"""Corrects for the sRGB curve: blur acts on light, but a photograph stores a power of it.

Noise is uniform in the stored values, as both models expect. So they work on those values, and the
data are corrected by what the curve does to a first restoration (Tai et al. 2013).
"""

import torch
from torch import Tensor

from ..._batch import along, squared_norm, total
from ...learned import Filled, filled
from ...models import TVModel
from ...operators import Gradient

_GAMMA = 2.2
"""A pure power stands for the curve, so that the image's unit does not matter."""
_TOE = 0.1
"""Added to the stored values, as a share of white: the curve is straight near black."""
_OPEN = TVModel("open")


def _light(values: Tensor) -> Tensor:
    return (values + _TOE).clamp_min(_TOE / 2) ** _GAMMA


def _stored(light: Tensor) -> Tensor:
    return light.clamp_min((_TOE / 2) ** _GAMMA) ** (1 / _GAMMA) - _TOE


def _curves_share(first: Filled, x: Tensor) -> Tensor:
    return _stored(first.blur(_light(x))) - first.blur(x)


def straightened(y: Tensor, kernels: Tensor, mask: Tensor | None, noise: Tensor) -> Tensor:
    """``y``, in which white is 1, as it would be had the blur acted on the stored values."""
    first = filled(_light(y), kernels, mask, _OPEN, noise**1.5)
    return y - first.canvas.crop(_curves_share(first, _stored(first.x0.clamp_min(_TOE**_GAMMA))))


def _ringing(y: Tensor, kernels: Tensor, mask: Tensor, noise: Tensor) -> Tensor:
    """A measure of ringing: the TV objective at its solution."""
    canvas, blur, data, x = filled(y, kernels, mask, _OPEN, noise**1.5)
    slopes = canvas.crop(torch.linalg.vector_norm(Gradient()(x), dim=1))
    return squared_norm(blur(x) - data) / 2 + total(along(noise**1.5, x) * slopes)


def acts_on_light(y: Tensor, kernels: Tensor, mask: Tensor, noise: Tensor) -> bool:
    """Whether the correction reduces ringing, which it does not for a synthetic blur."""
    plain, curved = (
        float(_ringing(each, kernels, mask, noise))
        for each in (y, straightened(y, kernels, mask, noise))
    )
    return curved < plain
