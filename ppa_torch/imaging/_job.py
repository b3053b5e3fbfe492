"""One image's restoration, by either model, tile by tile."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._batch import along
from ..layers import LearnedDeblur, Reconstruct, TVDeblur, TVDenoise
from ..operators._varying import Framed, VaryingConvolution
from ._held import Held
from ._survey import Survey
from ._tiles import tiles

_TILE = {1: 2**20, 2: 640, 3: 192}
_TOL = 3e-3
"""Looser than the layers' default: closer to the optimum, the picture no longer changes."""
_TRAINED_CONTRAST, _TRAINED_NOISE = 0.85, 0.12
"""The learned model knows photographs of about this contrast, and bears noise up to this level."""
_CAUTION = 1.6
"""It has seen only white noise, and takes what compression leaves for detail."""


class Job:
    def __init__(
        self,
        held: Held,
        kernels: Tensor | None,
        mask: Any,
        tile: int | None,
        device: torch.device | str | None,
        progress: Callable[[float], None] | None,
        varying: VaryingConvolution | None = None,
    ) -> None:
        """With a ``varying`` blur, ``kernels`` is the one by which noise and weight are judged."""
        self.varying = varying
        images = held.images
        self.held, self.ndim, self.progress = held, images.ndim - 2, progress
        self.device = images.device if device is None else torch.device(device)
        self.kernels = None if kernels is None else kernels.to(self.device, held.precision)
        self.side = _TILE[self.ndim] if tile is None else tile
        _checks.integer("tile", self.side)
        self.mask = held.mask(mask)
        if images.is_floating_point():
            bad = ~images.isfinite() if self.mask is None else ~images.isfinite() & (self.mask != 0)
            if bad.any():
                raise ValueError(
                    f"image has {int(bad.sum())} NaN or infinite values; expected none, or a mask "
                    "that leaves them out"
                )

    def _survey(self, colour: bool) -> Survey:
        """Channels that are not a colour image become images of their own, each with its noise."""
        images = self.held.images
        if not colour and images.shape[1] > 1:

            def apart(x: Tensor) -> Tensor:
                return x.expand(*images.shape[:2], *x.shape[2:]).flatten(0, 1).unsqueeze(1)

            self.held = self.held._replace(images=apart(images))
            self.mask = None if self.mask is None else apart(self.mask)
            if self.kernels is not None and self.kernels.shape[:2] != (1, 1):
                self.kernels = apart(self.kernels)
        return Survey(self.held, self.mask, self.kernels)

    def total_variation(
        self, lam: float | Tensor | None, noise_std: float | None, options: dict[str, Any]
    ) -> Any:
        fidelity, callback = options.get("fidelity", "l2"), options.pop("callback", None)
        colour = self.held.images.shape[1] == 3 and fidelity == "l2"
        defaults: dict[str, Any] = {"channels": "joint" if colour else "separate", "tol": _TOL}
        joint = options.get("channels", defaults["channels"]) == "joint"
        survey = self._survey(joint or isinstance(lam, Tensor))
        if self.ndim == 3 and self.kernels is not None and (survey.low >= 0).all():
            defaults["bounds"] = (0.0, None)  # A stack is mostly dark, so this says a great deal.
        kind = TVDenoise if self.kernels is None else TVDeblur
        layer: Any = kind(ndim=self.ndim, **{**defaults, **options})
        survey.check_bounds(*layer._model.limits)
        if lam is None:
            lam = survey.weight(survey.noise(noise_std), fidelity, joint).to(self.device)
        elif fidelity == "l2":
            survey.check_size("lam", lam)

        def restore(y: Tensor, mask: Tensor | None, corner: list[int]) -> Tensor:
            blur = () if self.kernels is None else (self.kernels,)
            if fidelity == "poisson":
                y = y.clamp_min(0)  # Subtracting a dark frame leaves a few counts below zero.
            if self.varying is not None:
                return self._under_varying_blur(
                    y, lam, mask, corner, callback, {**defaults, **options}
                )
            return layer.solve(y, *blur, lam, mask=mask, callback=callback).x

        local = ("open", "reflect") if self.kernels is None else ("open",)
        return self._by_tiles(restore, options["boundary"] in local)

    def _under_varying_blur(
        self,
        y: Tensor,
        lam: Any,
        mask: Tensor | None,
        corner: list[int],
        callback: Any,
        options: dict[str, Any],
    ) -> Tensor:
        assert self.varying is not None
        boundary, frame = options["boundary"], self.held.images.shape[2:]
        A: Any = VaryingConvolution(self.varying.kernels.to(y))
        if boundary != "circular":
            A = Framed(A, y, corner, frame, mirrors=boundary == "reflect")
        layer = Reconstruct(
            **{**options, "boundary": "circular" if boundary == "circular" else "reflect"}
        )
        x = layer.solve(y, A, lam, mask=mask, callback=callback).x
        return A.inside(x) if boundary == "open" else x

    def learned(self, model: LearnedDeblur, noise_std: float | None) -> Any:
        survey = self._survey(self.held.images.shape[1] == 3)
        noise, (dark, contrast) = survey.noise(noise_std, _CAUTION), survey.usual_range()
        unit = (contrast / _TRAINED_CONTRAST).maximum(noise / _TRAINED_NOISE).to(self.device)
        dark, noise = dark.to(self.device), noise.to(self.device) / unit

        def restore(y: Tensor, mask: Tensor | None, corner: list[int]) -> Tensor:
            x = model((y - along(dark, y)) / along(unit, y), self.kernels, noise)
            return x * along(unit, y) + along(dark, y)

        return self._by_tiles(restore, model._model.boundary == "open")

    def _by_tiles(self, restore: Callable[..., Tensor], local: bool) -> Any:
        images = self.held.images
        shape = images.shape[2:]
        reach = (1,) * self.ndim if self.kernels is None else self.kernels.shape[2:]
        pieces = tiles(shape, reach, self.side if local else max(shape))
        result = torch.zeros(images.shape, dtype=self.held.precision, device=images.device)
        for count, piece in enumerate(pieces):
            index = piece.window
            mask = None if self.mask is None else self.mask[index].to(self.device)
            corner = [span.pixels.start for span in piece.spans]
            restored = restore(self.held.read(index, self.device), mask, corner)
            result[index] += piece.weighted(restored).to(images.device)
            if self.progress is not None:
                self.progress((count + 1) / len(pieces))
        return self.held.same_kind(result)
