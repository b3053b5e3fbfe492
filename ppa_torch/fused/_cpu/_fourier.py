"""Hands the primal step to `_spectral`, for the shapes on which that beats torch's FFT."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _torch_fourier
from ._fft_plan import plan, radices
from ._lanes import LINE
from ._numba import as_array
from ._spectral import WHOLE_PLANES, solve
from ._threads import launch, workers

_PRIME_LIMIT = 1000
"""The work per pixel follows the sum of the sides' prime factors, as it does not in torch."""
_FITS_CACHE = 2**18
"""Bytes; a batch of planes this small is solved one whole plane at a time."""


def suits(like: Tensor) -> bool:
    shape = like.shape[2:]
    few_rows = math.prod(shape[:-1]) < 8 and like.numel() > 4096  # Most lanes would be idle.
    return not few_rows and sum(radix for size in shape for radix in radices(size)) <= _PRIME_LIMIT


def fourier(
    blur: Tensor | None, offset: Tensor | None, symbols: Sequence[Tensor], like: Tensor
) -> Any:
    return (Fourier if suits(like) else _torch_fourier.Fourier)(blur, offset, symbols, like)


def in_strips(tables: Sequence[Tensor], shape: Sequence[int], lanes: int) -> Any:
    """Half-spectra as ``(N or 1, C or 1, strips, tables, rows, lanes)``, to be read in order."""
    *space, columns = *shape[:-1], shape[-1] // 2 + 1
    arrays, axes = [as_array(table.resolve_conj()) for table in tables], len(shape) + 2
    planes = map(max, zip(*((*(1,) * (axes - a.ndim), *a.shape)[:2] for a in arrays), strict=True))
    whole, rest = divmod(columns, lanes)
    out = np.zeros((*planes, whole + (rest > 0), len(tables), *space, lanes), arrays[0].dtype)
    by_rows, cut = out.transpose(3, 0, 1, *range(4, axes + 1), 2, -1), whole * lanes
    for target, array in zip(by_rows, arrays, strict=True):
        table = array if array.shape[-1] == columns else array.repeat(columns, -1)
        target[..., :whole, :] = table[..., :cut].reshape(*table.shape[:-1], whole, lanes)
        target[..., whole:, :rest] = table[..., None, cut:]
    return out.reshape(*out.shape[:4], -1, lanes)


class Fourier:
    def __init__(
        self,
        blur: Tensor | None,
        offset: Tensor | None,
        symbols: Sequence[Tensor],
        like: Tensor,
        whole_planes: bool = True,
    ) -> None:
        space, real = tuple(like.shape[2:]), as_array(like).dtype
        self.shape = *like.shape[:2], math.prod(space[:-1]), space[-1]
        self.planes, self.size = math.prod(self.shape[:2]), like.numel()
        lanes, self.none = LINE // real.itemsize, np.empty((0,) * 6, np.result_type(real, 1j))
        self.blur, self.offset = (
            self.none if table is None else in_strips([table], space, lanes)
            for table in (blur, offset)
        )
        self.symbols = in_strips(symbols, space, lanes)
        slots = lanes + max(space[-1], lanes, *(r for size in space for r in radices(size)))
        self.plans = tuple(plan(space[-1:], real)), tuple(plan(space[:-1], real)), slots

        groups, strips = -(-self.shape[2] // (2 * lanes)), self.symbols.shape[2]
        small = whole_planes and self.size // self.planes * real.itemsize <= _FITS_CACHE
        whole = small and (self.planes >= 2 * workers() or workers() == 1 or self.size < 2**14)
        self.phases = [(WHOLE_PLANES, 1)] if whole else list(enumerate((groups, strips, groups)))
        inputs, entries = 1 if blur is None else 2, groups * 4 * lanes**2
        self.strips = 0 if whole else self.planes, inputs, strips, entries
        self.spare: list[Any] = []
        """Scratch that is not in use. Two threads may be in the same backward pass."""
        self.last: list[tuple[Tensor, Any]] = []

    def solve(
        self, w: Tensor, u: Tensor | None, weights: Tensor, with_offset: bool, reuse: bool
    ) -> tuple[Tensor, Tensor | None]:
        given = [as_array(t).reshape(self.shape) for t in (w, u) if t is not None]
        outputs = (reuse and self.last) or [
            (t := torch.empty_like(w), t.numpy().reshape(self.shape)) for _ in given
        ]
        self.last = outputs if reuse else []
        try:
            strips = self.spare.pop()
        except IndexError:
            strips = w.new_empty(self.strips).numpy()
        images = given[0], given[-1], outputs[0][1], outputs[-1][1]
        known = self.blur, self.offset if with_offset else self.none, self.symbols
        arguments = images, strips, *known, as_array(weights), *self.plans
        for phase, pieces in self.phases:
            launch(solve, self.planes * pieces, 2 * self.size, phase, *arguments)
        self.spare.append(strips)
        return outputs[0][0], None if u is None else outputs[1][0]
