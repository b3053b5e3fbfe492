"""The x-step for `Downsampling`: its elimination among aliases, between the halves of our FFT.

Aliases lie in different strips of `_spectral`, so each is read by its place among them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._coupled import between_rows, plan_for
from ._fft import transform
from ._fourier import in_strips
from ._lanes import LINE, lanes_of
from ._numba import as_array, body, inner, kernel
from ._threads import launch, spread

Array = Any
ROW = 256
"""Coarse frequencies in one task."""


@inner
def _own(table: Array, n: int, c: int) -> tuple[int, int]:
    return min(n, len(table) - 1), min(c, table.shape[1] - 1)


@body
def _eliminate(
    first: int, end: int, strips: Array, sources: Array, signs: Array, gains: Array,
    offset: Array, symbols: Array, weights: Array, out: Array,
) -> None:  # fmt: skip
    """Tables are ``(N or 1, C or 1, aliases, coarse frequencies)``; ``symbols`` has one per
    term."""
    _, channels, count, size = out.shape
    number, lanes, unit = weights.dtype.type, np.uint64(lanes_of(strips)), out.dtype.type(1j)
    r, inverse = np.empty((count, ROW), out.dtype), np.empty((count, ROW), weights.dtype)
    seen, give = np.empty(ROW, out.dtype), np.empty(ROW, weights.dtype)
    for task in range(first, end):
        plane, piece = divmod(task, (size + ROW - 1) // ROW)
        (n, c), start = divmod(plane, channels), piece * ROW
        width, w, k = min(ROW, size - start), strips[plane], gains[_own(gains, n, c)]
        seen[:], give[:], inverse[:] = 0, count, 0
        for j in range(count):
            places, turns, known = sources[j, start:], signs[j, start:], offset[n, c, j, start:]
            row, circulant, gain = r[j], inverse[j], k[j, start:]
            for i in range(width):
                at = np.uint64(places[i])
                row[i] = known[i] - (w[at] + unit * (w[at + lanes] * turns[i]))
            for term in range(len(symbols)):
                part, rho = symbols[term, j, start:], weights[n, term]
                for i in range(width):
                    circulant[i] += rho * part[i]
            for i in range(width if j else 0):
                circulant[i] = number(1) / circulant[i]
                seen[i] += gain[i] * row[i] * circulant[i]
                give[i] += (gain[i].real * gain[i].real + gain[i].imag * gain[i].imag) * circulant[
                    i
                ]
        gain, x = k[0, start:], out[n, c, 0, start:]
        for i in range(width):
            share = number(1) / give[i]
            pivot = (
                inverse[0, i] + (gain[i].real * gain[i].real + gain[i].imag * gain[i].imag) * share
            )
            x[i] = (r[0, i] - np.conj(gain[i]) * seen[i] * share) * (
                number(1) / pivot if pivot > 0 else number(1)
            )
            seen[i] = (seen[i] + gain[i] * x[i]) * share
        for j in range(1, count):
            gain, x = k[j, start:], out[n, c, j, start:]
            for i in range(width):
                x[i] = (r[j, i] - np.conj(gain[i]) * seen[i]) * inverse[j, i]


@body
def _columns(first: int, end: int, strips: Array, plan: Any, slots: int) -> None:
    spare = np.empty(2 * lanes_of(strips) * slots, strips.dtype)
    for task in range(first, end):
        transform(strips[task], plan[0], plan[1], spare, np.bool_(False))


@body
def _ungroup(
    first: int, end: int, grouped: Array, targets: Array, signs: Array, scale: Any, strips: Array,
    plan: Any, slots: int,
) -> None:  # fmt: skip
    """Fill each strip with the solution's conjugate, and transform it back."""
    (passes, factors, order), lanes = plan, lanes_of(strips)
    spare = np.empty(2 * lanes * slots, strips.dtype)
    for task in range(first, end):
        plane, strip = divmod(task, len(targets))
        x, out = grouped[plane], strips[task]
        for row in range(len(order)):
            places, turns, slot = (
                targets[strip, row],
                signs[strip, row],
                out[2 * lanes * order[row] :],
            )
            for i in range(lanes):
                value = x[np.uint64(places[i])]
                slot[i], slot[lanes + i] = value.real * scale, -value.imag * scale * turns[i]
        transform(out, passes, factors, spare, np.bool_(True))


@kernel
def columns(job: Any, *arguments: Any) -> int:
    return spread(_columns, job, arguments)


@kernel
def eliminate(job: Any, *arguments: Any) -> int:
    return spread(_eliminate, job, arguments)


@kernel
def ungroup(job: Any, *arguments: Any) -> int:
    return spread(_ungroup, job, arguments)


def aliased(
    aliases: Any, gains: Tensor, symbols: Sequence[Tensor], like: Tensor, offset: Tensor
) -> Callable[..., Tensor]:
    """``(w, weights, reuse) ↦ x``, from half-spectra; the ``symbols`` are the same for all
    planes."""
    plan, lanes = plan_for(like), LINE // like.element_size()
    (planes, _, count, entries), across = plan.strips, (plan.across, plan.slots)
    circulants = torch.stack([s.expand(aliases.half) for s in symbols])
    tables = [as_array(aliases.gather(t)) for t in (gains.to(offset), offset, circulants)]
    column = np.arange(aliases.half[1])
    places = 2 * lanes * plan.across[2][:, None] + (column // lanes * entries + column % lanes)
    sources = (
        places.ravel()[aliases.sources.numpy()],
        aliases.source_signs[:, 1].contiguous().numpy(),
    )
    forth = [each.reshape(aliases.grouped) for each in sources]
    back = [
        in_strips([each.view(aliases.half)], like.shape[2:], lanes)[0, 0, :, 0]
        for each in (aliases.targets, aliases.target_signs[:, 1])
    ]
    scale, size = forth[1].dtype.type(1 / like.shape[2:].numel()), 2 * plan.size

    def middle(strips: Array, weights: Array) -> None:
        each, grouped = strips.reshape(-1, entries), np.empty_like(tables[1])
        launch(columns, len(each), size, each, *across)
        given = strips.reshape(planes, -1), *forth, *tables, weights, grouped
        launch(eliminate, planes * -(-aliases.grouped[1] // ROW), size, *given)
        launch(
            ungroup, planes * count, size, grouped.reshape(planes, -1), *back, scale, each, *across
        )

    return between_rows(plan, middle)
