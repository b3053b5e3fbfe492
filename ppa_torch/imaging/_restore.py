"""One call that restores a real image."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._batch import along, constant, tiny
from ..layers import LearnedDeblur, TVDeblur, TVDenoise
from ..layers._noise import effective_noise, estimate_noise, noise_at_zeros, tv_weight
from ..problems._shapes import as_map
from ._arrays import Held, Image, as_tensor, channels_first, normalised, spatial_axes
from ._tiles import tiles

_TILE = {1: 2**20, 2: 640, 3: 192}
_TOL = 3e-3
"""Looser than the layers' default: closer to the optimum, the picture no longer changes."""
_SURVEYED = 2**22
"""Noise and contrast are measured on about this many values."""


def deblur(
    image: Image,
    kernel: Any,
    *,
    model: str | LearnedDeblur = "tv",
    lam: float | None = None,
    noise_std: float | None = None,
    boundary: str = "open",
    mask: Any = None,
    ndim: int | None = None,
    tile: int | None = None,
    device: torch.device | str | None = None,
    progress: Callable[[float], None] | None = None,
    **options: Any,
) -> Image:
    """Remove a known blur from a photograph or a stack, and return the same kind of image.

    Args:
        image: A tensor ``([N,] [C,] H, W)`` or an array ``([N,] H, W [, C])``, of integers or
            floats. A stack has ``D`` before ``H``. Integer results are rounded and clipped.
        kernel: A tensor or an array, laid out likewise. It is normalised to sum to one.
        model: ``"tv"``, ``"learned"`` for the shipped `LearnedDeblur`, or another such model.
        lam: The TV weight, chosen from the image by default. Like ``noise_std`` it is on the scale
            ``[0, 1]`` for 8 and 16-bit images, and on the image's own scale otherwise.
        noise_std: The noise's standard deviation, estimated by default.
        boundary: As in `TVDeblur`. Only open problems are cut into tiles.
        mask: False where a pixel is dead, saturated or missing; such a pixel may be NaN.
        ndim: 1, 2 or 3 spatial axes; by default as the kernel has.
        tile: The side of a tile: 640 pixels, or 192 voxels, by default.
        device: Where to compute; by default where the image is.
        progress: Called after each tile with the share that is done.
        options: For `TVDeblur`, such as ``fidelity``, ``bounds``, ``tol`` and ``callback``.
            Three channels share their edges, and a non-negative stack stays non-negative.

    Example:
        >>> import numpy as np, ppa_torch as ppa
        >>> photo = np.random.default_rng(0).integers(256, size=(48, 64, 3), dtype=np.uint8)
        >>> sharp = ppa.deblur(photo, ppa.kernels.gaussian(1.0))
        >>> sharp.shape, sharp.dtype
        ((48, 64, 3), dtype('uint8'))
    """
    as_tensor("image", image)  # Refuses other types before their axes are looked at.
    as_tensor("kernel", kernel)
    held = Held.of(image, spatial_axes(image, kernel) if ndim is None else _axes(ndim))
    kernels = normalised(kernel, held.images)
    job = _Job(held, kernels, mask, noise_std, tile, device, progress)
    if not isinstance(model, LearnedDeblur):
        _checks.one_of("model", model, ("tv", "learned"))
    if model == "tv":
        return job.total_variation(lam, {"boundary": boundary, **options})
    given = [
        name for name, value in {"lam": lam, "mask": mask, **options}.items() if value is not None
    ]
    if given or held.images.ndim != 4:
        raise ValueError(f"{given[0] if given else 'a signal or stack'} needs model='tv'")
    if not isinstance(model, LearnedDeblur):
        model = LearnedDeblur.pretrained(boundary=boundary).to(job.device)
    return job.learned(model)


def denoise(
    image: Image,
    *,
    lam: float | None = None,
    noise_std: float | None = None,
    mask: Any = None,
    ndim: int = 2,
    tile: int | None = None,
    device: torch.device | str | None = None,
    progress: Callable[[float], None] | None = None,
    **options: Any,
) -> Image:
    """TV denoising, and with a ``mask`` inpainting. The arguments are those of `deblur`."""
    job = _Job(Held.of(image, _axes(ndim)), None, mask, noise_std, tile, device, progress)
    return job.total_variation(lam, {"boundary": "reflect", **options})


def _axes(ndim: int) -> int:
    _checks.one_of("ndim", ndim, (1, 2, 3))
    return ndim


class _Job:
    """One image's restoration: what is measured on the whole, then the work tile by tile."""

    def __init__(
        self,
        held: Held,
        kernels: Tensor | None,
        mask: Any,
        noise_std: float | None,
        tile: int | None,
        device: torch.device | str | None,
        progress: Callable[[float], None] | None,
    ) -> None:
        images = held.images
        self.held, self.ndim, self.progress = held, images.ndim - 2, progress
        self.device = images.device if device is None else torch.device(device)
        self.kernels = None if kernels is None else kernels.to(self.device, held.dtype)
        self.side = _TILE[self.ndim] if tile is None else tile
        _checks.integer("tile", self.side)
        self.mask = None
        if mask is not None:
            mask = channels_first("mask", mask, self.ndim).to(images.device)
            self.mask = as_map("mask", mask, images, per_sample=False).expand(images.shape)
        if images.is_floating_point():
            bad = ~images.isfinite() if self.mask is None else ~images.isfinite() & (self.mask != 0)
            if bad.any():
                raise ValueError(
                    f"image has {int(bad.sum())} NaN or infinite values; expected none, or a mask "
                    "that leaves them out"
                )
        self.survey = self._survey()
        if noise_std is not None:
            _checks.number("noise_std", noise_std, closed=True)
        self.noise = self._noise() if noise_std is None else constant(noise_std, self.survey)

    def _noise(self) -> Tensor:
        noise, images = estimate_noise(self.survey), self.held.images
        if self.kernels is None or self.ndim != 2 or self.mask is not None:
            return noise
        middle = (slice(max(size // 2 - 512, 0), size // 2 + 512) for size in images.shape[2:])
        patch = self.held.read((..., *middle), images.device)
        return effective_noise(noise, noise_at_zeros(patch, self.kernels))

    def _survey(self) -> Tensor:
        """Bands of rows from all over the image, with NaN between them and where it is masked."""
        images, band = self.held.images, 64
        axis = images.ndim - min(self.ndim, 2)
        rows = torch.arange(images.shape[axis], device=images.device)
        stride = band * max(images.shape[1:].numel() // _SURVEYED, 1)
        rows = rows[rows % stride <= band]
        index = (slice(None),) * axis + (rows,)
        values = self.held.read(index, images.device).detach()
        if self.mask is not None:
            values = values.masked_fill(self.mask[index] == 0, torch.nan)
        if stride > band:
            values = values.index_fill(axis, (rows % stride == band).nonzero()[:, 0], torch.nan)
        return values

    def total_variation(self, lam: float | None, options: dict[str, Any]) -> Any:
        joint = self.survey.shape[1] == 3 and options.get("fidelity", "l2") == "l2"
        defaults: dict[str, Any] = {
            "channels": "joint" if joint else "separate",
            "tol": _TOL,
            "ndim": self.ndim,
        }
        if self.ndim == 3 and self.kernels is not None and not (self.survey < 0).any():
            defaults["bounds"] = (0.0, None)  # A stack is mostly dark, so this says a great deal.
        callback = options.pop("callback", None)
        layer: Any = (TVDenoise if self.kernels is None else TVDeblur)(**{**defaults, **options})
        weights: float | Tensor | None = lam
        if lam is None:
            weights = tv_weight(self.survey, self.kernels, self.noise, layer._model).to(self.device)

        def restore(y: Tensor, mask: Tensor | None) -> Tensor:
            blur = () if self.kernels is None else (self.kernels,)
            if layer._model.fidelity == "poisson":
                y = y.clamp_min(0)  # Subtracting a dark frame leaves a few counts below zero.
            return layer.solve(y, *blur, weights, mask=mask, callback=callback).x

        local = ("open", "reflect") if self.kernels is None else ("open",)
        return self._by_tiles(restore, options["boundary"] in local)

    def learned(self, model: LearnedDeblur) -> Any:
        """The model knows images in ``[0, 1]``; one far from that is scaled to it and back."""
        peak = self.survey.nan_to_num().abs().flatten(1).amax(1).clamp_min(tiny(self.survey))
        scale = torch.where((peak > 2) | (peak < 0.1), peak, 1.0).to(self.device)
        noise = self.noise.to(self.device) / scale

        def restore(y: Tensor, mask: Tensor | None) -> Tensor:
            return model(y / along(scale, y), self.kernels, noise) * along(scale, y)

        return self._by_tiles(restore, model._model.boundary == "open")

    def _by_tiles(self, restore: Callable[[Tensor, Tensor | None], Tensor], local: bool) -> Any:
        images = self.held.images
        shape = images.shape[2:]
        reach = (1,) * self.ndim if self.kernels is None else self.kernels.shape[2:]
        pieces = tiles(shape, reach, self.side if local else max(shape))
        result = torch.zeros(images.shape, dtype=self.held.dtype, device=images.device)
        for count, piece in enumerate(pieces):
            index = piece.window
            mask = None if self.mask is None else self.mask[index].to(self.device)
            restored = restore(self.held.read(index, self.device), mask)
            result[index] += piece.weighted(restored).to(images.device)
            if self.progress is not None:
                self.progress((count + 1) / len(pieces))
        return self.held.same_kind(result)
