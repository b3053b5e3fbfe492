"""What is measured on a whole image before it is restored tile by tile."""

import math
import warnings
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ... import _checks
from ..._batch import along, total
from ...estimation import noise_level, tv_weight
from ...layers import estimate_lam
from ...learned import camera_noise
from ..blind import rephased
from ..io import middle_of
from ._held import Held
from ._misfits import clipped, with_rim

_SURVEYED = 2**22
"""Noise and contrast are measured on about this many values."""
_BAND = 64
_GLARE, _TRIED = 30, 2**15
_CAUTION = 1.6
"""How far a blurred image's coarse noise is extrapolated for the learned models. They were trained
mostly on white noise, and mistake a camera's grain for detail.
"""


def _rows(held: Held, mask: Tensor | None) -> Tensor:
    """Bands of rows from all over the image, with NaN between them and where it is masked."""
    images = held.images
    axis = max(images.ndim - 2, 2)
    rows = torch.arange(images.shape[axis], device=images.device)
    stride = _BAND * max(images.shape[1:].numel() // _SURVEYED, 1)
    rows = rows[rows % stride <= _BAND]
    values = _read(held, mask, (slice(None),) * axis + (rows,))
    if stride > _BAND:
        values = values.index_fill(axis, (rows % stride == _BAND).nonzero()[:, 0], torch.nan)
    return values


def _read(held: Held, mask: Tensor | None, index: tuple[Any, ...]) -> Tensor:
    values = held.read(index, held.images.device).detach()
    return values if mask is None else values.masked_fill(mask[index] == 0, torch.nan)


def _unclipped(rows: Tensor) -> Tensor:
    """Put NaN at clipped highlights, whose sharp edges would pass for noise."""
    ones = rows.new_ones(len(rows))
    if rows.ndim != 4 or (plateaus := clipped(rows, ones, ones)) is None:
        return rows
    left_out = with_rim(plateaus)
    return rows.masked_fill(
        left_out & along(total(left_out) < 0.8 * rows[0].numel(), rows), torch.nan
    )


def _unblinded(rows: Tensor) -> Tensor:
    """Put NaN at sources that far outshine the rest, such as a bright star. Its own noise and range
    would set those of the whole image."""
    if rows.ndim != 4 or not rows.numel():
        return rows
    low, high = (along(each, rows) for each in _quantiles(rows, 0.01))
    glaring = (rows > low + _GLARE * (high - low)) & (high > low)
    return rows.masked_fill(with_rim(glaring), torch.nan) if glaring.any() else rows


def _quantiles(rows: Tensor, share: float) -> Tensor:
    """Each image's least and greatest value, but for this ``share`` at each end."""
    flat = rows.flatten(1)
    some = flat[:, :: flat.shape[1] // 2**19 * 2 + 1]
    return some.nanquantile(some.new_tensor([share, 1 - share]), 1).nan_to_num(0.0)


def _core(kernel: Tensor, shape: torch.Size) -> Tensor:
    """The kernel's middle, at most half as wide as ``shape``, so that some pixels see no edge."""
    core = kernel
    for axis, size in enumerate(shape, 2):
        core = middle_of(core, axis, size // 4 * 2 + 1)
    axes = tuple(range(2, kernel.ndim))
    light = core.sum(axes, keepdim=True)
    # A ring has no light in its middle, and is then tried as an even blur.
    return (core / light).where(light > 0, 1 / core.shape[2:].numel()) * kernel.sum(axes, True)


def _brightest(image: Tensor) -> Tensor:
    """A window of about `_TRIED` pixels of ``(1, C, *space)``."""
    side = round(_TRIED ** (1 / (image.ndim - 2)))
    for axis in range(2, image.ndim):
        length = min(side, image.shape[axis])
        sums = image.nan_to_num().movedim(axis, 0).flatten(1).sum(1).unfold(0, length, 1).sum(1)
        image = image.narrow(axis, int(sums.argmax()), length)
    return image


class Survey:
    """Every measure is taken in units of the image's own range, so none depends on its scale."""

    def __init__(self, held: Held, mask: Tensor | None, kernels: Tensor | None) -> None:
        self.held, self.kernels = held, kernels
        rows = _rows(held, mask)
        flat = rows.flatten(1)
        self.low = flat.nan_to_num(math.inf).amin(1).nan_to_num(posinf=0.0)
        self.high = flat.nan_to_num(-math.inf).amax(1).nan_to_num(neginf=0.0)
        self.span = torch.where(self.high > self.low, self.high - self.low, 1.0)
        self.rows, self.middle = self._relative(rows), rows[..., :0]
        if rows.ndim == 4:
            starts = (max(size // 16 * 8 - 512, 0) for size in held.images.shape[2:])
            window = (..., *(slice(start, start + 1024) for start in starts))
            self.middle = self._relative(_read(held, mask, window))

    def _relative(self, values: Tensor) -> Tensor:
        return (values - along(self.low, values)) / along(self.span, values)

    def noise(self, given: float | None, for_prior: bool = False) -> Tensor:
        """Each image's noise level, in the units of `Held.read`, for TV or for the prior."""
        if given is not None:
            _checks.number("noise_std", given, closed=True)
            self.check_size("noise_std", given)
            return torch.full_like(self.span, given)
        kernels: Any = [None] * len(self.rows)
        rows, middle = self.rows, self.middle
        if self.kernels is not None:
            kernels = self.kernels.expand(len(rows), *self.kernels.shape[1:])
            rows, middle = (_unblinded(_unclipped(each)) for each in (rows, middle))
        levels = [*map(noise_level, rows, middle, kernels, [_CAUTION**for_prior] * len(rows))]
        if self.kernels is None and rows.ndim == 4:
            levels = [
                max(own, camera_noise(image, for_prior))
                for own, image in zip(levels, rows, strict=True)
            ]
        return self.span * self.span.new_tensor(levels)

    def corrected(self, kernels: Tensor, noise: Tensor) -> Tensor:
        """``kernels``, one for all channels, as each image's middle shows them to be."""
        greys = _unclipped(self.middle).mean(1, keepdim=True).to(kernels).split(1)
        given = kernels.detach().expand(len(greys), -1, -1, -1)
        found = [
            rephased(grey, grey.isfinite(), kernel[0], float(level))
            for grey, kernel, level in zip(greys, given, noise.detach() / self.span, strict=True)
        ]
        change = torch.stack(found).unsqueeze(1) - given
        return kernels + change if change.any() else kernels

    def weight(self, noise: Tensor, fidelity: str, joint: bool) -> Tensor:
        lam = tv_weight(self.rows, self.kernels, noise / self.span, fidelity, joint)
        return lam * self.span if fidelity == "l2" else lam

    def weight_for_counts(self, layer: Any, noise: float | None) -> Tensor:
        """Photon noise follows the light, so no rule fits all scenes. `estimate_lam` tries the
        ``layer`` on each image's brightest part."""
        counts = (self.rows * along(self.span, self.rows) + along(self.low, self.rows)).clamp_min(0)
        lams = []
        for k, image in enumerate(counts.split(1)):
            kernel = None if self.kernels is None else self.kernels[k % len(self.kernels), None]
            y = _brightest(image).to(image.device if kernel is None else kernel.device)
            call = {"mask": None if y.isfinite().all() else y.isfinite()}
            call |= {} if kernel is None else {"kernel": _core(kernel.detach(), y.shape[2:])}
            mean = float(y.nanmean())
            at_one = None if noise is None else noise / mean**0.5 if mean > 0 else 0.0
            with warnings.catch_warnings(action="ignore"):  # They would be about trials.
                lams.append(estimate_lam(layer, y, at_one, **call) if mean > 0 else y.new_zeros(1))
        return torch.cat(lams)

    def usual_range(self) -> tuple[Tensor, Tensor]:
        """The darkest value, and the contrast, but for a thousandth of the pixels at each end."""
        low, high = _quantiles(rows := _unblinded(self.rows), 0.001)
        greatest = rows.nan_to_num(0.0).flatten(1).amax(1)
        least = 0.1 * greatest.where(greatest > 0, 1.0)
        return self.low + low * self.span, (high - low).maximum(least) * self.span

    def _units(self) -> str:
        full, low, high = self.held.full_scale, float(self.low.min()), float(self.high.max())
        scale = f", since its type counts as 0 to 1 (divide counts by {full:g})" * (full != 1)
        return f"the image spans {low:.4g} to {high:.4g}{scale}"

    def check_size(self, name: str, value: Any) -> None:
        """A noise level or a weight that exceeds the image's whole range is in another unit."""
        span = float((self.high - self.low).max())
        if isinstance(value, Real) and 0 < span < float(value):
            message = f"{name} is {value}, but {self._units()}"
            if name == "noise_std" and self.held.full_scale != 1 and float(value) > 1:
                raise ValueError(message)
            _checks.warn(f"{message}; the result will be nearly flat", _checks.InputWarning)

    def check_bounds(self, low: float, high: float) -> None:
        least, most = (along((bound - self.low) / self.span, self.rows) for bound in (low, high))
        outside = ((self.rows < least) | (self.rows > most)).sum() / self.rows.isfinite().sum()
        scaled = self.held.full_scale != 1
        message = f"bounds is ({low:g}, {high:g}), but {self._units()}"
        if scaled and low > 1:
            raise ValueError(message)
        if outside > 0.75 or (scaled and 2 < high < math.inf):
            _checks.warn(message, _checks.InputWarning)
