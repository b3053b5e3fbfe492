"""The shipped prior, which serves every operator."""

import os
from typing import Any, Self

import safetensors.torch
import torch
from torch import Tensor

from .. import _checks, _modes
from .._batch import along, complex_dtype, snap
from .._tree import is_ours
from ..estimation import finest_noise, white_noise
from ..functions import LeastSquares
from ..learned import (
    LEAST_NOISE,
    TV_STEPS,
    Network,
    Scene,
    alternated,
    denoised,
    filled,
    interpolated,
    read_weights,
    steps_for,
    with_weights,
)
from ..models import TVModel
from ..operators import (
    Convolution,
    Diagonal,
    Identity,
    Operator,
    is_identity,
    with_unit_gain,
)
from ..problems import as_images, as_kernels, background
from ..solver import Callback, Solution, full_precision
from ..tuning import back_projection
from ._base import finished, one_sample, working
from ._learned import checked_noise
from ._operator import as_batch, checked_operator, for_data, in_range
from ._plug_and_play import PlugAndPlay
from ._reconstruct import Reconstruct
from ._tv import check_not_zero

_FORMAT = "ppa_torch.LearnedPrior/1"
_MOST_NOISE = 0.25
_FAINT = 16
"""An offset is taken out where it is this many times the signal on it."""
with torch.device("cpu"):  # Each call brings its own operator and weight, so these never move.
    _TV_STARTS = {
        channels: Reconstruct(channels=channels, max_iter=TV_STEPS, tol=0.0)
        for channels in ("joint", "separate")
    }


def _span(x: Tensor, noise: Tensor) -> Tensor:
    """Each sample's range from black to white, widened until ``noise`` is within the
    trained range."""
    values = (torch.view_as_real(x) if x.is_complex() else x).detach().flatten(1)
    span = (values.amax(1) - values.amin(1)).maximum(noise.detach() / _MOST_NOISE)
    return span.where(span > 0, 1.0)


def _scene(span: Tensor, noise: Tensor, gain: Tensor, uncertainty: float | Tensor = 0.0) -> Scene:
    return Scene(span, (noise / (gain * span)).clamp_min(LEAST_NOISE), gain, 0 * span + uncertainty)


def _tv_weight(scene: Scene) -> Tensor:
    return scene.gain**2 * scene.span * scene.noise**1.5


class LearnedPrior(PlugAndPlay):
    """Unrolled ADMM with one small trained denoiser, for any linear operator on 2-D images.

    `PlugAndPlay.pretrained` returns it with the shipped weights; the constructor gives an untrained
    one. A short TV solve gives the starting point. Each step then solves
    ``argmin ½‖Ax − y‖² + ρ/2·‖x − z‖²`` exactly, and removes what is left of noise and artefacts.
    Three channels are taken as RGB, and any other number as separate grey images.

    A learned prior can invent plausible detail and remove real detail. Do not rely on it alone
    where that matters, as in a medical image.

    Args:
        steps: The number of data steps, each followed by the denoiser.

    Shape:
        The operator's measurements of ``(N, C, H, W)`` images in, and such images out.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> halve = ppa.operators.Downsampling(ppa.kernels.gaussian(1.0), factor=2)
        >>> ppa.PlugAndPlay.pretrained()(torch.rand(1, 3, 16, 16), halve, noise_std=0.01).shape
        torch.Size([1, 3, 32, 32])
    """

    def __init__(self, steps: int = 4) -> None:
        _checks.integer("steps", steps)
        super().__init__(Network(), max_iter=steps, learn="steps", per_iteration=True)

    @classmethod
    def _loaded(cls, path: str | os.PathLike[str] | None) -> Self:
        weights = read_weights(path, "learned_prior.safetensors", _FORMAT)
        return with_weights(lambda: cls(len(weights["raw_steps"])), weights)

    def to_bytes(self) -> bytes:
        """The weights as the contents of a safetensors file, with their format version."""
        return safetensors.torch.save(self.state_dict(), {"format": _FORMAT})

    def forward(  # type: ignore[override]
        self, y: Tensor, operator: Any = None, noise_std: float | Tensor | None = None
    ) -> Tensor:
        """The image behind ``y``.

        Args:
            y: The measurements.
            operator: An `Operator`, a physics of deepinv, a kernel for circular blur, or ``None``
                to denoise.
            noise_std: The noise in ``y``, or in each of its real and imaginary parts: a number or
                ``(N,)``. It is estimated if it is left out and ``y`` is an image.
        """
        if operator is not None and not (isinstance(operator, Identity) and is_identity(operator)):
            return self.solve(y, operator, noise_std).x
        _checks.floating("y", y, or_complex=True)
        images = as_images(working(y), 2)
        count, images = len(images), one_sample(images)
        noise = self._noise(images, Identity(), noise_std)
        with full_precision(y):
            x = self._denoise(images, noise, snap(_span(images, noise), 32))
        return x[:count].reshape(y.shape).to(y.dtype)

    def solve(  # type: ignore[override]
        self,
        y: Tensor,
        operator: Any,
        noise_std: float | Tensor | None = None,
        *,
        callback: Callback | None = None,
    ) -> Solution:
        """As `forward`, with the whole `Solution`. ``callback`` sees each learned step."""
        _checks.floating("y", y, or_complex=True)
        is_kernel = isinstance(operator, Tensor)
        kind = Identity() if is_kernel else checked_operator(operator)
        data, batch_shape = as_batch(working(y), kind, 2)
        empty, data = len(data) == 0, one_sample(data).contiguous()
        with full_precision(y):
            A = self._blur(operator, data) if is_kernel else for_data(kind, data)
            data = in_range(data, A)
            noise = self._noise(data, A, noise_std)
            if _modes.free_to_read(data):
                A, data, gain = with_unit_gain(A, data)
                noise = noise / gain
            solution = self._restore(
                data, A, noise, None, 0.0, (1,) if empty else batch_shape, callback
            )
        if y.ndim == data.ndim - 2:
            solution.x = solution.x.squeeze(0)
        dtype = complex_dtype(working(y).dtype) if solution.x.is_complex() else y.real.dtype
        return finished(solution, dtype, (0,) if empty else None)

    @staticmethod
    def _blur(kernel: Tensor, images: Tensor) -> Operator:
        _checks.floating("kernel", kernel)
        _checks.same_device("kernel", kernel, "y", images)
        kernels = one_sample(as_kernels(kernel.to(images.real), images))
        if _modes.on_host(images):
            check_not_zero(kernels, 2)
        return Convolution(kernels, images.shape[2:])

    @staticmethod
    def _noise(y: Tensor, A: Operator, given: float | Tensor | None) -> Tensor:
        if given is not None:
            return checked_noise(given, y)
        if y.ndim != 4 or y.is_complex() or not is_ours(A):
            raise ValueError("noise_std is None; expected a number, since y is not a real image")
        if isinstance(A, Diagonal):
            y = y.where(A.weights != 0, torch.nan)
        found = white_noise(y, A.kernel) if isinstance(A, Convolution) else finest_noise(y)
        return snap(found, 32)

    def _denoise(self, y: Tensor, noise: Tensor, span: Tensor) -> Tensor:
        """Denoise. Noise below the trained range is removed at its own size, so 0 changes
        nothing."""
        scene = _scene(span, noise, torch.ones_like(span))
        share = along(noise / (scene.noise * span), y) ** 2
        return y + share * (denoised(self.denoisers[0], y, scene) - y)  # type: ignore[arg-type]

    def _restore(
        self,
        y: Tensor,
        A: Operator,
        noise: Tensor,
        span: Tensor | None,
        uncertainty: float | Tensor = 0.0,
        batch_shape: tuple[int, ...] | None = None,
        callback: Callback | None = None,
    ) -> Solution:
        with torch.no_grad():
            rough = back_projection(A, y)
        if rough.ndim != 4:
            raise ValueError(
                f"the operator's adjoint gives shape {tuple(rough.shape)}; expected (N, C, H, W)"
            )
        level = None
        if span is None:  # The span is measured on the back-projection, which an offset distorts.
            level, y = background(y, A, rough, None, _FAINT)
            with torch.no_grad():
                rough = back_projection(A, y)
        gain = A.norm(rough).expand(len(y))
        span = snap(_span(rough, noise / gain), 32) if span is None else span
        scene = _scene(span, noise, gain, uncertainty)
        start = _TV_STARTS["joint" if rough.shape[1] == 3 else "separate"]
        if isinstance(A, Diagonal) and not rough.is_complex():
            shares = A.weights.expand_as(y) / along(gain, y)
            guess = interpolated(shares * y / along(gain, y), shares**2)
            x0 = start.solve(guess, Identity(), _tv_weight(scene) / gain**2).x
        else:
            x0 = start.solve(y, A, _tv_weight(scene)).x
        return self._from(x0, LeastSquares(y, A), scene, batch_shape, callback, level)

    def _photograph(
        self,
        y: Tensor,
        kernels: Tensor | None,
        noise: Tensor,
        mask: Tensor | None,
        boundary: str,
        uncertainty: bool,
    ) -> Tensor:
        """Deblur tiles of images that span about 1, under kernels that sum to 1, with any
        boundary."""
        ones = torch.ones_like(noise)
        with full_precision(y):
            if kernels is None and mask is None:
                return self._denoise(y, noise, ones)
            if kernels is None:
                assert mask is not None
                return self._restore(y.where(mask > 0, 0.0) * mask, Diagonal(mask), noise, ones).x
            scene = _scene(ones, noise, ones, uncertainty)
            model = TVModel(boundary, channels="joint" if y.shape[1] == 3 else "separate")
            canvas, blur, data, x0 = filled(y, kernels, mask, model, _tv_weight(scene))
            return canvas.crop(self._from(x0, LeastSquares(data, blur), scene).x)

    def _from(self, x0: Tensor, data: LeastSquares, scene: Scene, *options: Any) -> Solution:
        assert self.raw_steps is not None
        if self.max_iter != len(self.raw_steps):
            raise ValueError(
                f"max_iter is {self.max_iter}; expected {len(self.raw_steps)}, the steps trained"
            )
        steps = steps_for(self.denoisers[0], data.operator, x0, scene, self.max_iter)  # type: ignore[arg-type]
        return alternated(data, x0, steps, self.raw_steps, *options)
