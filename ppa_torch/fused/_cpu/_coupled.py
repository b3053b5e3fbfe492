"""The primal step for a convolutional dictionary: `_spectral`'s phases around Woodbury's formula.

In the middle phase a task takes one strip of all a sample's planes, since the filters couple them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._fft import transform
from ._fourier import Fourier, in_strips, suits
from ._lanes import LINE, conjugate, parts
from ._memory import get, load, put
from ._numba import as_array, body, inner, kernel
from ._spectral import FROM_STRIPS, INTO_STRIPS, solve
from ._threads import launch, spread

Array = Any


@inner
def _eliminate(gram: Array, row: int, rows: int, rho: Any, seen: Array, work: Array) -> None:
    """Solve ``(gram + rho·I) u = seen`` at one row, in place."""
    count, lanes = len(seen), LINE // work.itemsize
    for i in range(count):
        for j in range(count):
            put(
                work, i * (count + 1) + j, load(gram, ((i * count + j) * rows + row) * lanes, lanes)
            )
        put(work, i * (count + 1) + count, get(seen[i], row))
    for k in range(count):
        top = k * (count + 1)
        pivot = 1 / (parts(get(work, top + k))[0] + rho)
        for j in range(k + 1, count + 1):
            entry = get(work, top + j) * pivot
            put(work, top + j, entry)
            for i in range(count):
                at = i * (count + 1)
                if i != k:
                    put(work, at + j, get(work, at + j) - get(work, at + k) * entry)
    for i in range(count):
        put(seen[i], row, get(work, i * (count + 1) + count))


@inner
def _couple(
    strips: Array, strip: int, spectra: Array, gram: Array, target: Array, rho: Any, scale: Any,
    plan: Any, seen: Array, spare: Array,
) -> None:  # fmt: skip
    """``x̂ = (Kᴴ(KKᴴ + ρ)⁻¹(ρŷ + Kŵ) − ŵ) / ρ``, conjugated and transformed back."""
    (passes, factors, slots), lanes = plan, LINE // strips.itemsize
    rows = len(slots)
    for c in range(len(seen)):
        for row in range(rows):
            put(seen[c], row, load(target, (c * rows + row) * lanes, lanes) * rho)
    for m in range(len(strips)):
        x = strips[m, 0, strip]
        transform(x, passes, factors, spare, np.bool_(False))
        for c in range(len(seen)):
            gains, sums = spectra[m, strip, c], seen[c]
            for row in range(rows):
                put(
                    sums, row, get(sums, row) + load(gains, row * lanes, lanes) * get(x, slots[row])
                )
    for row in range(rows):
        _eliminate(gram, row, rows, rho, seen, spare)
    for m in range(len(strips) - 1, -1, -1):  # The last planes are still in the cache.
        x, gains = strips[m, 0, strip], spectra[m, strip]
        for row in range(rows):
            value = conjugate(get(x, slots[row])) * -1
            for c in range(len(seen)):
                value = value + load(gains, (c * rows + row) * lanes, lanes) * conjugate(
                    get(seen[c], row)
                )
            put(x, slots[row], value * (scale / rho))
        transform(x, passes, factors, spare, np.bool_(True))


@body
def _tasks(
    first: int, end: int, strips: Array, spectra: Array, gram: Array, target: Array, rho: Array,
    scale: float, plan: Any, slots: int,
) -> None:  # fmt: skip
    channels, lanes = spectra.shape[2], LINE // strips.itemsize
    seen = np.empty((channels, 2 * lanes * len(plan[2])), strips.dtype)
    spare = np.empty(2 * lanes * max(slots, channels * (channels + 1)), strips.dtype)
    for task in range(first, end):
        n, strip = divmod(task, strips.shape[3])
        _couple(
            strips[n],
            strip,
            spectra,
            gram[strip],
            target[n, strip],
            rho[n],
            scale,
            plan,
            seen,
            spare,
        )


@kernel
def couple(job: Any, *arguments: Any) -> int:
    return spread(_tasks, job, arguments)


def coupled(
    spectra: Tensor, gram: Tensor, target: Tensor, like: Tensor
) -> Callable[..., Tensor] | None:
    """``(w, penalties, reuse) ↦ x``, for the shapes that suit our FFT."""
    if not suits(like):
        return None
    plan = Fourier(None, None, [like.new_zeros(1)], like, whole_planes=False)
    space, lanes = like.shape[2:], LINE // like.element_size()
    tables = (
        in_strips(spectra.unbind(2), space, lanes)[0],
        in_strips(gram.flatten(1, 2).unsqueeze(2).unbind(1), space, lanes)[0, 0],
        in_strips(target.split(1, 1), space, lanes)[:, 0],
    )
    last: list[Tensor] = []

    def step(w: Tensor, penalties: Tensor, reuse: bool) -> Tensor:
        rho = penalties.sum(1)
        x, strips = last if reuse and last else (torch.empty_like(w), w.new_empty(plan.strips))
        last[:] = (x, strips) if reuse else ()
        images = (as_array(w),) * 2 + (x.numpy(),) * 2
        arguments = (
            images,
            strips.numpy(),
            plan.none,
            plan.none,
            plan.symbols,
            as_array(rho)[:, None].copy(),
            *plan.plans,
        )
        pieces, by_sample = (
            plan.planes * plan.phases[0][1],
            strips.numpy().reshape(*w.shape[:2], *plan.strips[1:]),
        )
        launch(solve, pieces, 2 * plan.size, INTO_STRIPS, *arguments)
        middle = by_sample, *tables, as_array(rho), 1 / space.numel(), *plan.plans[1:]
        launch(couple, len(w) * plan.strips[2], 2 * plan.size, *middle)
        launch(solve, pieces, 2 * plan.size, FROM_STRIPS, *arguments)
        return x

    return step
