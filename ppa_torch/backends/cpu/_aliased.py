"""The x-step for `Downsampling`: its elimination among aliases, in one pass over the FFT."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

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
    first: int, end: int, spectrum: Array, sources: Array, signs: Array, gains: Array,
    offset: Array, symbols: Array, weights: Array, out: Array,
) -> None:  # fmt: skip
    """Tables are ``(N or 1, C or 1, aliases, coarse frequencies)``; ``symbols`` has one per
    term."""
    _, channels, count, size = out.shape
    number = weights.dtype.type
    r, inverse = np.empty((count, ROW), out.dtype), np.empty((count, ROW), weights.dtype)
    seen, give = np.empty(ROW, out.dtype), np.empty(ROW, weights.dtype)
    for task in range(first, end):
        plane, piece = divmod(task, (size + ROW - 1) // ROW)
        (n, c), start = divmod(plane, channels), piece * ROW
        width, w, k = min(ROW, size - start), spectrum[n, c], gains[_own(gains, n, c)]
        seen[:], give[:], inverse[:] = 0, count, 0
        for j in range(count):
            places, turns, known = sources[j, start:], signs[j, start:], offset[n, c, j, start:]
            row, circulant, gain = r[j], inverse[j], k[j, start:]
            for i in range(width):
                value = w[np.uint64(places[i])]
                row[i] = known[i] - (value if turns[i] > 0 else np.conj(value))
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


@inner
def _ungroup(
    first: int, end: int, grouped: Array, targets: Array, signs: Array, out: Array
) -> None:
    for task in range(first, end):
        plane, row = divmod(task, len(targets))
        x, places, turns, line = grouped[plane], targets[row], signs[row], out[plane, row]
        for i in range(len(line)):
            value = x[np.uint64(places[i])]
            line[i] = value if turns[i] > 0 else np.conj(value)


@kernel
def eliminate(job: Any, *arguments: Any) -> int:
    return spread(_eliminate, job, arguments)


@kernel
def ungroup(job: Any, *arguments: Any) -> int:
    return spread(_ungroup, job, arguments)


def aliased(
    aliases: Any, gains: Tensor, symbols: Sequence[Tensor], offset: Tensor
) -> Callable[..., Tensor]:
    """``(w, weights, reuse) ↦ x``, from half-spectra; the ``symbols`` are the same for all
    planes."""
    tables = [
        aliases.gather(t)
        for t in (gains.to(offset), offset, torch.stack([s.expand(aliases.half) for s in symbols]))
    ]
    forth, back = (
        (index.numpy().reshape(shape), signs[:, 1].contiguous().numpy().reshape(shape))
        for index, signs, shape in (
            (aliases.sources, aliases.source_signs, aliases.grouped),
            (aliases.targets, aliases.target_signs, aliases.half),
        )
    )
    planes, arrays = offset.shape[:2].numel(), [as_array(t.contiguous()) for t in tables]

    def step(w: Tensor, weights: Tensor, reuse: bool) -> Tensor:
        spectrum, grouped = torch.fft.rfft2(w).contiguous(), np.empty_like(arrays[1])
        given = spectrum.flatten(2).numpy(), *forth, *arrays, as_array(weights.contiguous())
        launch(eliminate, planes * -(-aliases.grouped[1] // ROW), 2 * w.numel(), *given, grouped)
        flat = spectrum.flatten(0, 1).numpy()
        launch(ungroup, planes * flat.shape[1], w.numel(), grouped.reshape(planes, -1), *back, flat)
        return torch.fft.irfft2(spectrum, w.shape[2:])

    return step
