"""The scheme of `LearnedDeblur`: a short TV solve, then ADMM with a denoiser for each step."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._batch import along
from ..functions import Denoiser, LeastSquares, Zero
from ..methods import ADMM
from ..operators import Convolution
from ..problems import Advice, Composite, Term
from ..problems._tv import tv_family
from ..solver._solve import Options, solve_stages

_TV_STEPS = 25


@dataclass(eq=False)
class _EndsDenoised(Composite):
    """The answer is the next ``z`` of ADMM, not its ``x``."""

    last: Callable[[Tensor], Tensor] = field(kw_only=True)

    def answer(self, x: Tensor, multipliers: Callable[[], Any]) -> Tensor:
        assert self.advice is not None
        assert self.advice.penalties is not None
        return self.last(x + multipliers()[0] / along(self.advice.penalties, x))


def deblurred(model: Any, y: Tensor, kernels: Tensor, noise: Tensor) -> Tensor:
    """``y``, of shape ``(N, 1, H, W)``, restored with the parameters of a `LearnedDeblur`.

    Evaluation adds two refinements, both chosen on a photograph outside the training set. The
    model smooths a little too much, so it is told of less noise, except where that is so low
    that the kernel's errors count. It also sees the transposed problem.
    """
    if not model.training:
        share = 0.85 * (noise / 0.015).clamp(1, 3) ** 0.115  # 0.92 at noise 0.03.
        noise = noise.clamp_max(0.005).maximum(share * noise)
    family = tv_family(y, kernels, None, model._model, (len(y),), tuple(y.shape[1:]))
    tv = family(along(noise**1.5, y))
    whole = replace(tv, canvas=tv.canvas.whole(), sample_shape=tuple(tv.x0.shape[1:]))
    x0 = solve_stages([whole], "admm", None, Options(_TV_STEPS, 0.0)).x
    blurred = Convolution(kernels, tv.canvas.shape)(x0)
    filled = torch.lerp(blurred, tv.canvas.embed(y), tv.canvas.observed(y))
    x = _unrolled(model, filled, kernels, noise, x0)
    if not model.training:
        turned = _unrolled(model, filled.mT.contiguous(), kernels.mT, noise, x0.mT.contiguous())
        x = (x + turned.mT) / 2
    return tv.canvas.crop(x)


def _unrolled(model: Any, y: Tensor, kernels: Tensor, noise: Tensor, x0: Tensor) -> Tensor:
    """The learned steps, on a canvas that ``y`` fills."""
    blur = Convolution(kernels, y.shape[2:])
    data = LeastSquares(y, blur)
    level, count = (noise / 0.01).log(), len(model.denoisers)
    stages, denoise = [], None
    for k, denoiser in enumerate(model.denoisers):
        rho = 0.03 * 4 ** (k / count) * torch.exp((1.3 + model.noise_powers[k]) * level)
        h = Zero() if denoise is None else Denoiser(denoise)
        # The data step passes this much noise, and leaves this share of the spectrum unseen.
        inverse = 1 / (blur._power + along(rho, y))
        passed = noise * (blur._power * inverse**2).mean((1, 2, 3)).sqrt()
        unseen = rho * inverse.mean((1, 2, 3))
        conditions = torch.stack([level / 2, (passed / noise).log(), 2 * unseen - 1], 1)
        denoise = partial(denoiser, unit=1.5 * passed, conditions=conditions)
        stages.append(
            _EndsDenoised(data, [Term(h)], x0, last=denoise, advice=Advice(rho.unsqueeze(1)))
        )
    method = ADMM(relaxation=1.0, unchecked=True)
    return solve_stages(stages, method, model.raw_steps, Options(count, 0.0)).x
