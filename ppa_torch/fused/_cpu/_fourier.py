"""Hands the primal step to `_spectral`, for the shapes on which that beats torch's FFT."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _torch_fourier
from . import _spectral
from ._fft_plan import plan, radices
from ._lanes import LINE
from ._numba import as_array
from ._threads import launch, workers

_PRIME_LIMIT = 1000
"""The work per pixel follows the sum of the sides' prime factors, as it does not in torch."""
_FITS_CACHE = 2**18
"""Bytes; a batch of planes this small is solved one whole plane at a time."""


def fourier(blur: Tensor | None, offset: Tensor | None, symbols: Tensor, like: Tensor) -> Any:
    shape = like.shape[2:]
    few_rows = math.prod(shape[:-1]) < 8 and like.numel() > 4096  # Most lanes would be idle.
    if few_rows or sum(radix for size in shape for radix in radices(size)) > _PRIME_LIMIT:
        return _torch_fourier.Fourier(blur, offset, symbols, like)
    return _Fourier(blur, offset, symbols, like)


def _planes(x: Tensor, lead: int = 2) -> Any:
    return as_array(x).reshape(*x.shape[:lead], -1, x.shape[-1])


class _Fourier:
    def __init__(
        self, blur: Tensor | None, offset: Tensor | None, symbols: Tensor, like: Tensor
    ) -> None:
        *others, width = like.shape[2:]
        self.shape = *like.shape[:2], math.prod(others), width
        self.symbols, real = _planes(symbols, 3), as_array(symbols).dtype
        self.none = np.empty((0, 0, 0, 0), np.result_type(real, np.complex64))
        self.blur, self.offset = (self.none if t is None else _planes(t) for t in (blur, offset))
        lanes, self.planes, self.size = (
            LINE // real.itemsize,
            math.prod(like.shape[:2]),
            like.numel(),
        )
        groups, strips = -(-self.shape[2] // (2 * lanes)), width // 2 // lanes + 1
        slots = max(width + lanes, 2 * lanes, *(r + 1 for size in others for r in radices(size)))
        self.plans = tuple(plan((width,), real)), tuple(plan(tuple(others), real)), slots
        small = self.size // self.planes * real.itemsize <= _FITS_CACHE
        self.whole = small and (self.planes >= 2 * workers() or workers() == 1 or self.size < 2**14)
        self.strips = (
            self.planes * (not self.whole),
            1 + (blur is not None),
            strips,
            groups * 4 * lanes**2,
        )
        self.pieces, self.spare = (groups, strips, groups), list[Any]()

    def solve(
        self, w: Tensor, u: Tensor | None, weights: Tensor, with_offset: bool
    ) -> tuple[Tensor, Tensor | None]:
        x, blurred = torch.empty_like(w), None if u is None else torch.empty_like(u)
        tensors = (w, w, x, x) if u is None or blurred is None else (w, u, x, blurred)
        images = tuple(as_array(t).reshape(self.shape) for t in tensors)
        try:
            strips = self.spare.pop()  # Two threads may be in the same backward pass.
        except IndexError:
            strips = w.new_empty(self.strips).numpy()
        known = self.blur, self.offset if with_offset else self.none, self.symbols
        arguments = images, strips, *known, as_array(weights), *self.plans
        phases = [(_spectral.WHOLE_PLANES, 1)] if self.whole else enumerate(self.pieces)
        for phase, pieces in phases:
            launch(_spectral.solve, self.planes * pieces, 2 * self.size, phase, *arguments)
        self.spare.append(strips)
        return x, blurred
