"""A trained unrolled deblurring solver."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import resources
from typing import Self

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from .. import _checks
from .._batch import along, constant, snap
from ..estimation import white_noise
from ..functions import Denoiser, LeastSquares, Zero
from ..methods import ADMM
from ..operators import Convolution
from ..problems import Composite, Term
from ..problems._forms import Tuning
from ..problems._shapes import as_images, as_kernels
from ..problems._tv import TVModel, tv_family
from ..solver._solve import Options, full_precision, solve_stages
from ._base import one_sample, working
from ._shrinkage import Shrinkage
from ._tv import check_not_zero

_FORMAT = "ppa_torch.LearnedDeblur/1"
_TV_STEPS = 25
_LEAST_NOISE = 0.002
_OPPONENT = ((3**-0.5,) * 3, (2**-0.5, 0.0, -(2**-0.5)), (6**-0.5, -2 * 6**-0.5, 6**-0.5))
"""Brightness and two colour differences. Being orthogonal, this leaves white noise white."""


@dataclass(eq=False)
class _EndsDenoised(Composite):
    """The answer is the next ``z`` of ADMM, not its ``x``."""

    last: Callable[[Tensor], Tensor] = field(kw_only=True)
    _refines_with_dual = True

    def _refine(self, x: Tensor, p: tuple[Tensor, ...]) -> Tensor:
        assert self._tuning is not None
        return self.last(x + p[0] / along(self._tuning.penalties, x))


def _foreign_units(images: Tensor) -> tuple[Tensor, Tensor]:
    """A unit and an offset that bring images far from ``[0, 1]`` to it; 1 and 0 for the others."""
    low, high = images.detach().flatten(1).aminmax(dim=1)
    span = high - low
    foreign = (span > 0) & ((span > 16) | (span < 1 / 64) | (low.abs() > 16))
    return torch.where(foreign, span, 1.0), along(low * foreign, images)


class LearnedDeblur(nn.Module):
    """Unrolled ADMM in which learned filters and shrinkage alternate with the exact FFT data step.

    A short TV solve gives the starting point and fills in the scene beyond the frame. Kernels sum
    to one. The shipped weights suit images in ``[0, 1]`` with noise from 0.002 to 0.06; an image
    far from that range is scaled to it and back.

    Args:
        steps: The number of learned steps.
        boundary: As in `TVDeblur`, but open by default.

    Shape:
        ``(H, W)``, ``(C, H, W)`` or ``(N, C, H, W)`` in, and the same out.

    Example:
        >>> import torch, ppa_torch as ppa
        >>> model = ppa.LearnedDeblur.pretrained()
        >>> model(torch.rand(3, 40, 40), ppa.kernels.disk(2), noise_std=0.01).shape
        torch.Size([3, 40, 40])
    """

    def __init__(self, steps: int = 6, *, boundary: str = "open") -> None:
        super().__init__()
        _checks.integer("steps", steps)
        self._model = TVModel(boundary)
        self.denoisers = nn.ModuleList(Shrinkage((k % 2, (k + k // 2) % 2)) for k in range(steps))
        self.raw_steps = nn.Parameter(torch.zeros(steps, len(ADMM.ranges)))
        self.noise_powers = nn.Parameter(torch.zeros(steps))

    @classmethod
    def pretrained(
        cls, path: str | os.PathLike[str] | None = None, *, boundary: str = "open"
    ) -> Self:
        """The shipped weights, or those that `to_bytes` made, frozen and in evaluation mode."""
        shipped = resources.files(__package__) / "learned_deblur.safetensors"
        with resources.as_file(shipped) as default:
            try:
                with safetensors.safe_open(path or default, "pt") as file:
                    found = (file.metadata() or {}).get("format")
                    weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            except safetensors.SafetensorError as error:
                raise ValueError(f"path {path} is not a safetensors file: {error}") from error
        if found != _FORMAT:
            raise ValueError(f"path {path} has format {found!r}; this release reads {_FORMAT!r}")
        with torch.random.fork_rng(devices=[]):  # The discarded initial weights draw numbers.
            model = cls(len(weights["raw_steps"]), boundary=boundary)
        model.load_state_dict(weights)
        return model.requires_grad_(False).eval()

    def to_bytes(self) -> bytes:
        """The weights as the contents of a safetensors file, with their format version."""
        return safetensors.torch.save(self.state_dict(), {"format": _FORMAT})

    def forward(self, y: Tensor, kernel: Tensor, noise_std: float | Tensor | None = None) -> Tensor:
        """Restore ``y``. ``noise_std`` is a number or ``(N,)``, and is estimated if left out."""
        _checks.floating("y", y)
        _checks.floating("kernel", kernel)
        _checks.same_device("kernel", kernel, "y", y)
        images = as_images(working(y), 2)
        kernels = one_sample(as_kernels(kernel.to(images), images, self._model.boundary))
        if images.is_cpu:
            check_not_zero(kernels, 2)
        gain = kernels.sum((2, 3), keepdim=True)
        gain = gain.where(gain != 0, 1.0)
        count, images = len(images), one_sample(images)
        unit, offset = _foreign_units(images)
        images = images - offset
        noise = self._noise(images, kernels, noise_std, unit)
        images = images / along(unit, images)
        with full_precision(y):
            mixing = torch.tensor(_OPPONENT, dtype=images.dtype, device=images.device)
            coloured = images.shape[1] == 3 and kernels.shape[1] == 1
            if coloured:
                images = torch.einsum("dc,nchw->ndhw", mixing, images)
            planes = images.shape[:2]
            if kernels.shape[:2] != (1, 1):
                kernels = kernels.expand(*planes, -1, -1).flatten(0, 1).unsqueeze(1)
            grey = images.flatten(0, 1).unsqueeze(1).contiguous()
            x = self._restore(grey, kernels, noise.unsqueeze(1).expand(planes).flatten())
            x = x.reshape(images.shape)
            if coloured:
                x = torch.einsum("dc,ndhw->nchw", mixing, x)
            x = x * along(unit, x) + offset / gain
        return x[:count].reshape(y.shape).to(y.dtype)

    def _noise(
        self, images: Tensor, kernels: Tensor, noise_std: float | Tensor | None, unit: Tensor
    ) -> Tensor:
        if noise_std is None:
            return snap(
                white_noise(images / along(unit, images), kernels).clamp_min(_LEAST_NOISE),
                per_octave=32,
            )
        if not isinstance(noise_std, Tensor):
            _checks.number("noise_std", noise_std, closed=True)
        noise = one_sample(constant(noise_std, images)).flatten()
        if len(noise) not in (1, len(images)):
            raise ValueError(f"noise_std has {len(noise)} entries; expected 1 or {len(images)}")
        return (noise / unit).clamp_min(_LEAST_NOISE)

    def _restore(self, y: Tensor, kernels: Tensor, noise: Tensor) -> Tensor:
        """``y`` is ``(N, 1, H, W)``.

        Evaluation adds two refinements, both chosen on a photograph outside the training set. The
        model smooths a little too much, so it is told of less noise, except where that is so low
        that the kernel's errors count. It also sees the transposed problem.
        """
        if not self.training:
            share = 0.85 * (noise / 0.015).clamp(1, 3) ** 0.115  # 0.92 at noise 0.03.
            noise = noise.clamp_max(0.005).maximum(share * noise)
        family = tv_family(y, kernels, None, self._model, (len(y),), tuple(y.shape[1:]))
        tv = family(along(noise**1.5, y))
        whole = replace(tv, canvas=tv.canvas.whole(), sample_shape=tuple(tv.x0.shape[1:]))
        x0 = solve_stages([whole], "admm", None, Options(_TV_STEPS, 0.0)).x
        blurred = Convolution(kernels, tv.canvas.shape)(x0)
        filled = torch.lerp(blurred, tv.canvas.embed(y), tv.canvas.observed(y))
        x = self._unrolled(filled, kernels, noise, x0)
        if not self.training:
            turned = self._unrolled(filled.mT.contiguous(), kernels.mT, noise, x0.mT.contiguous())
            x = (x + turned.mT) / 2
        return tv.canvas.crop(x)

    def _unrolled(self, y: Tensor, kernels: Tensor, noise: Tensor, x0: Tensor) -> Tensor:
        """The learned steps, on a canvas that ``y`` fills."""
        blur = Convolution(kernels, y.shape[2:])
        data = LeastSquares(y, blur)
        level, count = (noise / 0.01).log(), len(self.denoisers)
        stages, denoise = [], None
        for k, denoiser in enumerate(self.denoisers):
            rho = 0.03 * 4 ** (k / count) * torch.exp((1.3 + self.noise_powers[k]) * level)
            h = Zero() if denoise is None else Denoiser(denoise)
            # The data step passes this much noise, and leaves this share of the spectrum unseen.
            inverse = 1 / (blur._power + along(rho, y))
            passed = noise * (blur._power * inverse**2).mean((1, 2, 3)).sqrt()
            unseen = rho * inverse.mean((1, 2, 3))
            conditions = torch.stack([level / 2, (passed / noise).log(), 2 * unseen - 1], 1)
            denoise = partial(denoiser, unit=1.5 * passed, conditions=conditions)
            stages.append(
                _EndsDenoised(data, [Term(h)], x0, last=denoise, _tuning=Tuning(rho.unsqueeze(1)))
            )
        method = ADMM(relaxation=1.0, unchecked=True)
        return solve_stages(stages, method, self.raw_steps, Options(count, 0.0)).x

    def extra_repr(self) -> str:
        return f"boundary={self._model.boundary!r}"
