"""One image's restoration, by either model, tile by tile."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import _checks
from ..._batch import along
from ...layers import LearnedDeblur, LearnedPrior, Reconstruct, TVDeblur, TVDenoise
from ...operators import Framed, VaryingConvolution
from ...solver import full_precision, watched
from ..blind import KERNEL_ERROR, Estimate, Varying, straightened
from ._held import Held
from ._misfits import sparing_highlights, sparing_sharp
from ._survey import Survey
from ._tiles import tiles

_TILE = {1: 2**20, 2: 640, 3: 192}
_TOL = 3e-3
"""Looser than the layers' default: closer to the optimum, the picture no longer changes."""
_TRIAL_STEPS = 100
_TRAINED_CONTRAST, _TRAINED_NOISE = 0.85, 0.12
"""The learned models were trained on photographs of about this contrast, with up to this noise."""
SEEN_BY_NETWORK = 17

Restore = Callable[[Tensor, Tensor | None, list[int]], Tensor]
"""Restores one tile, given its pixels, its mask and its corner."""
Learned = LearnedDeblur | LearnedPrior


class Blur(NamedTuple):
    kernels: Tensor
    """The blur. If that is ``varying``, a typical kernel, from which noise and weight are chosen.
    """
    varying: VaryingConvolution | None = None
    estimate: Estimate | None = None
    inexact: bool = False
    """Whether the kernels may be a little wrong, so that the image may correct them."""


class Treatment(NamedTuple):
    """How each tile is restored, once the whole image has been surveyed."""

    restore: Restore
    local: bool
    """Whether a tile's result depends only on what is near it."""
    least_reach: int = 1


class Job:
    """An image and its options. Each model's method gives the `Treatment`, and `run` applies it.

    Args:
        whole: Whether this is the image itself, and not samples that stand for it.
    """

    def __init__(
        self,
        held: Held,
        blur: Blur | None,
        mask: Tensor | None,
        tile: int | None,
        device: torch.device | str | None,
        progress: Callable[[float], None] | None,
        whole: bool = True,
    ) -> None:
        self.whole = whole
        kernels = None if blur is None else blur.kernels
        self.varying, self.estimate, self.inexact = blur[1:] if blur else (None, None, False)
        self.held, self.mask, self.shape = held, mask, held.images.shape
        self.ndim, self.progress = held.images.ndim - 2, progress
        self.device = torch.device(device or held.images.device)
        self.kernels = None if kernels is None else kernels.to(self.device, held.precision)
        self.side = _TILE[self.ndim] if tile is None else tile
        _checks.integer("tile", self.side)
        held.check_finite(mask)

    def _noise(self, survey: Survey, given: float | None, for_prior: bool = False) -> Tensor:
        if self.estimate is None:
            return survey.noise(given, for_prior)
        return torch.hypot(survey.noise(given), KERNEL_ERROR * survey.usual_range()[1])

    def _correct_kernels(self, survey: Survey, noise: Tensor) -> None:
        if self.inexact and self.kernels is not None and self.kernels.shape[1] == 1:
            with full_precision(self.kernels):
                self.kernels = survey.corrected(self.kernels, noise)
            if self.estimate is not None and self.estimate.report is not None:
                self.estimate.report(self.kernels[0, 0].detach())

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
    ) -> Treatment:
        fidelity, callback = options.get("fidelity", "l2"), options.pop("callback", None)
        background = self._background(options)
        colour = self.held.images.shape[1] == 3 and fidelity == "l2"
        defaults: dict[str, Any] = {"channels": "joint" if colour else "separate", "tol": _TOL}
        joint = options.get("channels", defaults["channels"]) == "joint"
        survey = self._survey(joint or isinstance(lam, Tensor))
        if self.ndim == 3 and self.kernels is not None and (survey.low >= 0).all():
            # A stack is mostly dark, so non-negativity is a strong constraint there.
            defaults["bounds"] = (0.0, None)
        if (
            background
        ):  # A unit kernel keeps a level and TV ignores one, so x + background is found.
            low, high = options.pop("bounds", None) or (0.0, None)
            defaults["bounds"] = tuple(None if b is None else b + background for b in (low, high))
        kind = TVDenoise if self.kernels is None else TVDeblur
        layer: Any = kind(ndim=self.ndim, **{**defaults, **options})
        survey.check_bounds(*layer._model.limits)
        noise = cache(partial(self._noise, survey, noise_std))
        if self.estimate is not None:
            self._correct_kernels(survey, noise())
        if lam is None and fidelity == "poisson":
            quick: Any = {"boundary": "open", "method": None, "tol": _TOL, "max_iter": _TRIAL_STEPS}
            trial = kind(ndim=self.ndim, **defaults | options | quick).to(self.device)
            survey.noise(noise_std or 0.0)  # This checks it.
            lam = survey.weight_for_counts(trial, noise_std).to(self.device)
        elif lam is None:
            lam = survey.weight(noise(), fidelity, joint).to(self.device)
        elif fidelity == "l2":
            survey.check_size("lam", lam)

        def restore(y: Tensor, mask: Tensor | None, corner: list[int]) -> Tensor:
            blur = () if self.kernels is None else (self.kernels,)
            if fidelity == "poisson":
                y = y.clamp_min(0)  # Subtracting a dark frame leaves a few counts below zero.
            if self.varying is not None:
                x = self._under_varying_blur(
                    y, lam, mask, corner, callback, {**defaults, **options}
                )
            else:
                x = layer.solve(y, *blur, lam, mask=mask, callback=callback).x
            return x - background if background else x

        local = ("open", "reflect") if self.kernels is None else ("open",)
        whole = self._as_photograph(restore, survey) if fidelity == "l2" else restore
        return Treatment(whole, options["boundary"] in local)

    def _background(self, options: dict[str, Any]) -> float:
        """Take the known background out of ``options``, in the units of `Held.read`."""
        if (counts := options.pop("background", None)) is None:
            return 0.0
        _checks.number("background", counts, closed=True)
        if options.get("fidelity") != "poisson":
            raise ValueError('background needs fidelity="poisson"; otherwise subtract it yourself')
        return counts / self.held.full_scale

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

    def learned(self, model: Learned, noise_std: float | None, boundary: str) -> Treatment:
        survey = self._survey(self.held.images.shape[1] == 3)
        noise, (dark, contrast) = self._noise(survey, noise_std, True), survey.usual_range()
        if isinstance(model, LearnedPrior):
            self._correct_kernels(survey, noise)
        most = _TRAINED_NOISE * (1 + (self.kernels is None))
        unit = (contrast / _TRAINED_CONTRAST).maximum(noise / most).to(self.device)
        dark, noise = dark.to(self.device), noise.to(self.device) / unit

        def restore(y: Tensor, mask: Tensor | None, corner: list[int]) -> Tensor:
            y = (y - along(dark, y)) / along(unit, y)
            mask = None if mask is None else mask.to(y)
            if isinstance(model, LearnedDeblur):
                x = model(y, self.kernels, noise, mask=mask)
            else:
                x = model._photograph(
                    y, self.kernels, noise, mask, boundary, self.estimate is not None
                )
            return x * along(unit, y) + along(dark, y)

        local = boundary == "open" or self.kernels is None
        return Treatment(self._as_photograph(restore, survey), local, SEEN_BY_NETWORK)

    def _as_photograph(self, restore: Restore, survey: Survey) -> Restore:
        """Wrap ``restore`` to allow for a camera's tone curve and its clipping of highlights. A
        mask from the caller replaces the guess at what is clipped.
        """
        kernels = self.kernels
        if kernels is None or self.ndim != 2 or self.varying is not None or not self.whole:
            return restore
        white = self.held.greatest(self.mask).to(self.device)
        span = white - survey.low.to(self.device)
        estimate = self.estimate

        def photograph(y: Tensor, mask: Tensor | None, corner: list[int]) -> Tensor:
            def plainly(y: Tensor, mask: Tensor | None) -> Tensor:
                return restore(y, mask, corner)

            def in_light(y: Tensor, mask: Tensor | None) -> Tensor:
                unit, grid = along(white, y), estimate and estimate.grid
                varying = None if grid is None else Varying(grid, corner, self.shape[2:])
                return plainly(unit * straightened(y / unit, kernels, mask, varying), mask)

            linear = estimate is not None and estimate.linear
            if mask is not None:
                return in_light(y, mask) if linear else plainly(y, mask)
            if linear:  # A streak of light would pass for a sharp detail, so only a frame is kept.
                return sparing_sharp(in_light, y, None, None, span)
            spare = partial(sparing_sharp, plainly, kernels=kernels, span=span)
            return sparing_highlights(spare if estimate else plainly, y, kernels, white, span)

        return photograph

    def run(self, model: Callable[["Job"], Treatment]) -> Tensor:
        """The result as ``(N, C, *space)``, in the units of `Held.read`."""
        (restore, local, least_reach), images = model(self), self.held.images
        shape = images.shape[2:]
        reach = (least_reach,) * self.ndim if self.kernels is None else self.kernels.shape[2:]
        pieces = tiles(shape, reach, self.side if local else max(shape))
        result = torch.zeros(images.shape, dtype=self.held.precision, device=images.device)
        for count, piece in enumerate(pieces):
            index = piece.window
            mask = None if self.mask is None else self.mask[index].to(self.device)
            corner = [span.pixels.start for span in piece.spans]
            with nullcontext() if local or self.progress is None else watched(self.progress):
                restored = restore(self.held.read(index, self.device), mask, corner)
            result[index] += piece.weighted(restored).to(images.device)
            if self.progress is not None:
                self.progress((count + 1) / len(pieces))
        return result.view(self.shape)
