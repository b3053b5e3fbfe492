"""Hands the x-step to `_spectral`, for the shapes on which that beats torch's FFT."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _torch_fourier
from ._fft_plan import plan, radices
from ._lanes import LINE
from ._numba import as_array, flat
from ._spectral import WHOLE_PLANES, solve
from ._threads import launch, workers

_PRIME_LIMIT = 1000
"""The largest sum of the sides' prime factors. Our work per pixel grows with it; torch's does not.
"""
_FITS_CACHE = 2**18
"""A batch of planes of up to so many bytes each is solved one whole plane at a time."""


def suits(like: Tensor) -> bool:
    shape = like.shape[2:]
    few_rows = math.prod(shape[:-1]) < 8 and like.numel() > 4096  # Most lanes would be idle.
    return not few_rows and sum(radix for size in shape for radix in radices(size)) <= _PRIME_LIMIT


def by_whole_planes(like: Tensor) -> bool:
    """Whether each plane fits the cache, and there are enough of them for the threads."""
    planes = len(like) * like.shape[1]
    enough = planes >= 2 * workers() or workers() == 1 or like.numel() <= 2**15
    return enough and like.numel() // planes * like.itemsize <= _FITS_CACHE


def fourier(
    blur: Tensor | None, offset: Tensor | None, symbols: Sequence[Tensor], like: Tensor
) -> Any:
    return (Fourier if suits(like) else _torch_fourier.Fourier)(blur, offset, symbols, like)


def in_strips(tables: Sequence[Tensor], shape: Sequence[int], lanes: int) -> Any:
    """Half-spectra as ``(N or 1, C or 1, strips, tables, rows, lanes)``, to be read in order."""
    *space, columns = *shape[:-1], shape[-1] // 2 + 1
    arrays, strips = [as_array(table.resolve_conj()) for table in tables], -(-columns // lanes)
    planes = map(max, (1, 1), *[(1, 1, *a.shape[: -len(shape)])[-2:] for a in arrays])
    padded = np.zeros((*planes, len(arrays), *space, strips * lanes), arrays[0].dtype)
    for k, array in enumerate(arrays):
        padded[:, :, k, ..., :columns] = array
    lines = padded.view(f"V{lanes * padded.itemsize}").reshape(*padded.shape[:2], -1, strips)
    out = lines.swapaxes(2, 3).copy().view(padded.dtype)
    return out.reshape(*out.shape[:3], len(arrays), -1, lanes)


class Fourier:
    def __init__(
        self,
        blur: Tensor | None,
        offset: Tensor | None,
        symbols: Sequence[Tensor],
        like: Tensor,
        whole_planes: bool = True,
    ) -> None:
        space, real, self.size = tuple(like.shape[2:]), as_array(like).dtype, like.numel()
        lanes, planes, rows = (
            LINE // real.itemsize,
            len(like) * like.shape[1],
            math.prod(space[:-1]),
        )
        self.none = np.empty((0,) * 4, np.result_type(real, 1j))

        def table(parts: Sequence[Tensor]) -> Any:
            laid = in_strips(parts, space, lanes)
            return laid.reshape(*laid.shape[:3], -1)

        self.blur, self.offset = (self.none if t is None else table([t]) for t in (blur, offset))
        self.symbols = table(symbols)
        self.along, self.across = tuple(plan(space[-1:], real)), tuple(plan(space[:-1], real))
        self.slots = lanes + max(space[-1], lanes, *(r for size in space for r in radices(size)))

        groups, count = -(-rows // (2 * lanes)), self.symbols.shape[2]
        self.shape = like.shape[1], rows, space[-1], count, groups, self.slots
        whole = whole_planes and by_whole_planes(like)
        pieces = [(WHOLE_PLANES, 1)] if whole else enumerate((groups, count, groups))
        self.phases = [(phase, planes * each) for phase, each in pieces]
        self.strips = 0 if whole else planes, 1 if blur is None else 2, count, groups * 4 * lanes**2
        self.spare: list[Any] = []
        """Scratch that is not in use. Two threads may be in the same backward pass."""
        self.last: tuple[Any, ...] | None = None

    def arguments(
        self, images: Any, strips: Any, offset: Any, symbols: Any, weights: Any
    ) -> tuple[Any, ...]:
        """The kernel's arguments. ``images`` is ``(w, u, x, blur ∗ x)``; they and ``strips`` are
        flat.
        """
        tables = self.blur, offset, symbols
        return *images, strips, *tables, weights, self.along, self.across, self.shape

    def run(self, phase: int, tasks: int, arguments: tuple[Any, ...]) -> None:
        launch(solve, tasks, 2 * self.size, phase, *arguments)

    def _outputs(self, w: Tensor, u: Tensor | None) -> tuple[Any, ...]:
        x, blurred = torch.empty_like(w), None if u is None else torch.empty_like(w)
        first = flat(x)
        return (x, blurred), first, first if blurred is None else flat(blurred)

    def solve(
        self, w: Tensor, u: Tensor | None, weights: Tensor, with_offset: bool, reuse: bool
    ) -> tuple[Tensor, Tensor | None]:
        results, *outputs = cached = (reuse and self.last) or self._outputs(w, u)
        self.last, given = cached if reuse else None, flat(w)
        images = given, given if u is None else flat(u), *outputs
        try:
            strips = self.spare.pop()
        except IndexError:
            strips = flat(w.new_empty(self.strips))
        offset = self.offset if with_offset else self.none
        arguments = self.arguments(images, strips, offset, self.symbols, as_array(weights))
        for phase, tasks in self.phases:
            self.run(phase, tasks, arguments)
        self.spare.append(strips)
        return results
