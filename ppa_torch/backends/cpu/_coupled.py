"""The x-steps that couple a sample's planes: `_spectral`'s first and last phase, around another.

In the middle phase a task takes one strip of all the planes that are coupled.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._fft import transform
from ._fourier import Fourier, in_strips, suits
from ._lanes import LINE, above, conjugate, lanes_of, parts, turned
from ._memory import get, load, put
from ._numba import as_array, body, flat, inner, kernel
from ._spectral import FROM_STRIPS, INTO_STRIPS
from ._threads import launch, spread

Array = Any


@inner
def _eliminate(gram: Array, row: int, rows: int, rho: Any, seen: Array, work: Array) -> None:
    """Solve ``(gram + rho·I) u = seen`` at one row, in place."""
    count, lanes = len(seen), lanes_of(work)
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
    (passes, factors, slots), lanes = plan, lanes_of(strips)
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
    channels, lanes = spectra.shape[2], lanes_of(strips)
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
            rho[n].sum(),
            scale,
            plan,
            seen,
            spare,
        )


@kernel
def couple(job: Any, *arguments: Any) -> int:
    return spread(_tasks, job, arguments)


@body
def _pairs(
    first: int, end: int, strips: Array, offset: Array, symbols: Array, weights: Array,
    scale: float, plan: Any, slots: int,
) -> None:  # fmt: skip
    """The planes are the real and imaginary parts of complex ones. Their sum and difference are
    the spectrum at a frequency and at its opposite, whose symbols are the first two of
    ``symbols``."""
    (passes, factors, order), lanes = plan, lanes_of(strips)
    half, rows, spare = strips.shape[1] >> 1, len(order), np.empty(2 * lanes * slots, strips.dtype)
    for task in range(first, end):
        plane, strip = divmod(task, strips.shape[3])
        n, c = divmod(plane, half)
        own = symbols[min(n, len(symbols) - 1), min(c, symbols.shape[1] - 1), strip]
        real, imaginary = strips[n, c, 0, strip], strips[n, half + c, 0, strip]
        for part in (real, imaginary):
            transform(part, passes, factors, spare, np.bool_(False))
        for row in range(rows):
            at, shift = row * lanes, load(own, 0, 0)
            for term in range(2, len(own)):
                shift = shift + load(own, term * rows * lanes + at, lanes) * weights[n, term - 2]
            a = load(offset[n, c, strip], at, lanes) - get(real, order[row])
            b = turned(load(offset[n, half + c, strip], at, lanes) - get(imaginary, order[row]))
            up, down = load(own, at, lanes) + shift, load(own, rows * lanes + at, lanes) + shift
            here, opposite = (
                (a - b) * (scale / above(up, 0, up, 1)),
                (a + b) * (scale / above(down, 0, down, 1)),
            )
            put(real, order[row], conjugate(here + opposite))
            put(imaginary, order[row], conjugate(turned(here - opposite)))
        for part in (real, imaginary):
            transform(part, passes, factors, spare, np.bool_(True))


@kernel
def divide_pairs(job: Any, *arguments: Any) -> int:
    return spread(_pairs, job, arguments)


def plan_for(like: Tensor) -> Fourier:
    return Fourier(None, None, [like.new_zeros(1)], like, whole_planes=False)


def between_rows(plan: Fourier, middle: Callable[[Array, Array], None]) -> Callable[..., Tensor]:
    """``(w, weights, reuse) ↦ x``: into strips, ``middle(strips, weights)`` on them, and back."""
    last: list[Tensor] = []

    def step(w: Tensor, weights: Tensor, reuse: bool) -> Tensor:
        x, strips = last if reuse and last else (torch.empty_like(w), w.new_empty(plan.strips))
        last[:] = (x, strips) if reuse else ()
        images, numbers = (flat(w),) * 2 + (flat(x),) * 2, as_array(weights.contiguous())
        arguments = plan.arguments(images, flat(strips), plan.none, plan.symbols, numbers)
        plan.run(*plan.phases[INTO_STRIPS], arguments)
        middle(strips.numpy().reshape(len(w), -1, *plan.strips[1:]), numbers)
        plan.run(*plan.phases[FROM_STRIPS], arguments)
        return x

    return step


def around(
    like: Tensor, task: Any, per_sample: int, tables: tuple[Any, ...], scale: float
) -> Callable[..., Tensor]:
    """The step whose middle phase is ``per_sample`` tasks on each strip."""
    plan, scale = plan_for(like), scale / like.shape[2:].numel()

    def middle(strips: Array, weights: Array) -> None:
        given = strips, *tables, weights, scale, plan.across, plan.slots
        launch(task, len(strips) * per_sample * plan.strips[2], 2 * plan.size, *given)

    return between_rows(plan, middle)


def couples(channels: int, like: Tensor) -> bool:
    """Whether these steps can take such images."""
    return suits(like)


def coupled(spectra: Tensor, gram: Tensor, like: Tensor, target: Tensor) -> Callable[..., Tensor]:
    """The step for a convolutional dictionary."""
    space, lanes = like.shape[2:], LINE // like.element_size()
    tables = (
        in_strips(spectra.unbind(2), space, lanes)[0],
        in_strips(gram.flatten(1, 2).unsqueeze(2).unbind(1), space, lanes)[0, 0],
        in_strips(target.split(1, 1), space, lanes)[:, 0],
    )
    return around(like, couple, 1, tables, 1.0)


def paired(symbols: list[Tensor], like: Tensor, offset: Tensor) -> Callable[..., Tensor]:
    """The step for a complex image whose spectrum is sampled."""
    space, lanes = like.shape[2:], LINE // like.element_size()
    tables = in_strips([offset], space, lanes), in_strips(symbols, space, lanes)
    return around(like, divide_pairs, like.shape[1] // 2, tables, 0.5)
