"""Deblurring with a learned model: a short TV solve fills in what was not seen."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._batch import along
from .._modes import traced_where_possible
from ..functions import LeastSquares
from ..models import Canvas, TVModel, image_problems
from ..operators import Convolution
from ..solver import Options, solve_stages
from ._holes import patched
from ._stages import Denoise, alternated

TV_STEPS = 25
_GUESSED = 1e-6
"""The weight of the interpolated values in a hole. It is too small to change the solution, but the
solve starts from them.
"""


class Filled(NamedTuple):
    """A periodic problem with all its data, whose data step is therefore exact."""

    canvas: Canvas
    blur: Convolution
    y: Tensor
    """The data, and where there are none, the blur of ``x0``."""
    x0: Tensor


def filled(y: Tensor, kernels: Tensor, mask: Tensor | None, model: TVModel, lam: Tensor) -> Filled:
    """TV supplies the scene beyond the frame of ``(N, C, H, W)`` images, and under the mask."""
    weights = mask
    if mask is not None:
        y = patched(y, mask > 0)
        weights = mask.where(mask > 0, _GUESSED)
    (tv,) = image_problems(y, kernels, [along(lam, y)], model, mask=weights, fixed_steps=True)
    whole = replace(tv, canvas=tv.canvas.whole(), sample_shape=tuple(tv.x0.shape[1:]))
    x0 = solve_stages([whole], "admm", None, Options(TV_STEPS, 0.0)).x
    blur, seen = Convolution(kernels, tv.canvas.shape), tv.canvas.observed(y)
    if mask is not None:
        seen = seen * tv.canvas.embed(mask).clamp(0, 1)
    return Filled(tv.canvas, blur, torch.lerp(blur(x0), tv.canvas.embed(y), seen), x0)


@traced_where_possible
def deblurred(model: Any, y: Tensor, kernels: Tensor, noise: Tensor, mask: Tensor | None) -> Tensor:
    """``y``, of shape ``(N, 1, H, W)``, restored with the parameters of a `LearnedDeblur`.

    Evaluation adds two refinements, both chosen on a photograph outside the training set. The
    model smooths a little too much, so it is told of less noise, except where that is so low
    that the kernel's errors count. It also sees the transposed problem.
    """
    if not model.training:
        # The factor is 0.92 at a noise of 0.03.
        share = 0.85 * (noise / 0.015).clamp(1, 3) ** 0.115
        noise = noise.clamp_max(0.005).maximum(share * noise)
    canvas, _, data, x0 = filled(y, kernels, mask, model._model, noise**1.5)
    x = _unrolled(model, data, kernels, noise, x0)
    if not model.training:
        turned = _unrolled(model, data.mT.contiguous(), kernels.mT, noise, x0.mT.contiguous())
        x = (x + turned.mT) / 2
    return canvas.crop(x)


def _unrolled(model: Any, y: Tensor, kernels: Tensor, noise: Tensor, x0: Tensor) -> Tensor:
    """The learned steps, on a canvas that ``y`` fills."""
    blur = Convolution(kernels, y.shape[2:])
    level, count = (noise / 0.01).log(), len(model.denoisers)
    steps: list[tuple[Tensor, Denoise]] = []
    for k, denoiser in enumerate(model.denoisers):
        rho = 0.03 * 4 ** (k / count) * torch.exp((1.3 + model.noise_powers[k]) * level)
        # The data step passes this much noise, and leaves this share of the spectrum unseen.
        inverse = 1 / (blur._power + along(rho, y))
        passed = noise * (blur._power * inverse**2).mean((1, 2, 3)).sqrt()
        unseen = rho * inverse.mean((1, 2, 3))
        conditions = torch.stack([level / 2, (passed / noise).log(), 2 * unseen - 1], 1)
        steps.append((rho, partial(denoiser, unit=1.5 * passed, conditions=conditions)))
    return alternated(LeastSquares(y, blur), x0, steps, model.raw_steps).x
