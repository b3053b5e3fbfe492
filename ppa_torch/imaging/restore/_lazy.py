"""Restores a Dask or Zarr array lazily, in blocks that know nothing of each other.

The blocks follow from the shape and the kernel alone, so the input's chunks change nothing. Each is
solved with a rim that is then cut off. All blocks of a volume survey the same samples of it, so
they agree on the noise and the weight.
"""

import math
import threading
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ... import _checks
from ..._arrays import as_tensor
from ..._extras import optional
from ._axes import Axes
from ._held import Held, torch_dtype
from ._job import SEEN_BY_NETWORK, Blur, Job, Treatment

_SIDE = {1: 2**20, 2: 640, 3: 128}
_SAMPLES = {1: (16, 2**16), 2: (4, 256), 3: (3, 48)}
"""The bands that are surveyed along each axis: how many, and how wide."""
_surveyed = threading.local()
"""Each worker's last treatment, which its next block is likely to share."""


def own_device(device: torch.device | str | None) -> torch.device:
    """``device``. Dask's workers take the GPUs in turn, unless it names one."""
    device = torch.device(device or "cpu")
    if device.type != "cuda" or device.index is not None:
        return device
    try:
        worker = optional("distributed", "volumes", "a cluster").get_worker()
    except (ValueError, ImportError):
        return device
    number = worker.name if isinstance(worker.name, int) else worker.port
    return torch.device("cuda", number % max(torch.cuda.device_count(), 1))


def _cores(size: int, side: int) -> list[slice]:
    """Blocks of one length but for the last. That is a multiple of 16 where it can be, so that a
    file's chunks can divide it."""
    length = math.ceil(size / math.ceil(size / side))
    length = min(-(-length // 16) * 16, max(side, length))
    return [slice(at, min(at + length, size)) for at in range(0, size, length)]


def _bands(size: int, count: int, width: int) -> list[slice]:
    if size <= count * width:
        return [slice(0, size)]
    starts = (int((k + 0.5) * size / count - width / 2) // 8 * 8 for k in range(count))
    return [slice(start, start + width) for start in starts]


def _gathered(array: Any, pieces: Sequence[Sequence[slice]], apart: Sequence[bool]) -> Any:
    """The ``pieces`` of each axis end to end, with a chunk for each along the axes ``apart``."""
    da = optional("dask.array", "volumes", "a lazy image")
    for axis, own in enumerate(pieces):
        if len(own) > 1:
            array = da.concatenate([array[(slice(None),) * axis + (each,)] for each in own], axis)
    lengths = [tuple(each.stop - each.start for each in own) for own in pieces]
    return array.rechunk([own if keep else -1 for own, keep in zip(lengths, apart, strict=True)])


@dataclass(frozen=True)
class _Blocks:
    """What a worker needs to restore any block. Each list has an entry for each axis."""

    axes: Axes
    kernels: Tensor | None
    model: Callable[[Job], Treatment]
    dtype: Any
    device: torch.device | str | None
    cores: list[list[slice]]
    windows: list[list[slice]]
    bands: list[list[slice]]
    source: Any
    """The array, if each block reads its own window. A graph would hold chunks for neighbours."""
    name: str

    def _held(self, pixels: NDArray[Any], mask: Any) -> tuple[Held, Tensor | None]:
        held = Held.of(pixels, self.axes._replace(shape=pixels.shape), self.dtype)
        if mask is None:
            return held, held.mask(None)
        return held, held.axes.arrange(as_tensor("mask", mask))

    def _job(self, samples: NDArray[Any], mask: Any, block: Sequence[int]) -> Job:
        seen = np.ones(samples.shape, bool) if mask is None else np.array(mask)
        for axis in self.axes.space:  # Two bands are no neighbours.
            width = self.bands[axis][0].stop - self.bands[axis][0].start
            np.moveaxis(seen, axis, 0)[width::width] = 0
        held, weights = self._held(samples, None if seen.all() else seen)
        blur = None
        if self.kernels is not None:
            index = 0
            for k, own in enumerate(self.cores):
                index = index if k in self.axes.space else index * len(own) + block[k]
            blur = Blur(self.kernels[index % len(self.kernels)].unsqueeze(0))
        return Job(held, blur, weights, None, own_device(self.device), None, whole=False)

    @torch.no_grad()
    def __call__(
        self, grid: Any, samples: Any, pixels: Any, sample_mask: Any, mask: Any, block_id: Any = ()
    ) -> NDArray[Any]:
        window, core = (
            tuple(map(list.__getitem__, each, block_id)) for each in (self.windows, self.cores)
        )
        key = self.name, [at for k, at in enumerate(block_id) if k not in self.axes.space]
        if getattr(_surveyed, "key", None) != key:
            job = self._job(samples, sample_mask, block_id)
            _surveyed.found, _surveyed.key = (job, self.model(job)), key
        job, treatment = _surveyed.found
        held, mask = self._held(np.asarray(self.source[window]) if pixels is None else pixels, mask)
        held = held._replace(precision=job.held.precision)
        held.check_finite(mask)
        y, shape = held.read((...,), job.device), job.held.images.shape[:2] + held.images.shape[2:]
        mask = None if mask is None else mask.to(job.device).reshape(shape)
        x = treatment.restore(y.view(shape), mask, []).reshape(y.shape).cpu()
        inner = [
            slice(a.start - b.start, a.stop - b.start) for a, b in zip(core, window, strict=True)
        ]
        x = x[(..., *(inner[k] for k in self.axes.space))].clone()
        axes = held.axes._replace(shape=tuple(each.stop - each.start for each in core))
        return held._replace(axes=axes, original=np.empty(0, held.original.dtype)).same_kind(x)


def _full_mask(mask: Any, axes: Axes, da: Any) -> Any:
    """A mask of one volume, or one with the image's axes, in the image's shape."""
    mask = da.asarray(mask.numpy(force=True) if isinstance(mask, Tensor) else mask)
    if mask.ndim == len(axes.space):
        mask = mask[tuple(slice(None) if k in axes.space else None for k in range(len(axes.shape)))]
    if mask.ndim != len(axes.shape) or not _checks.broadcasts(mask.shape, axes.shape):
        raise ValueError(f"mask has shape {mask.shape}; expected the image's, {axes.shape}")
    return da.broadcast_to(mask, axes.shape)


def lazily(
    image: Any,
    axes: Axes,
    kernels: Tensor | None,
    model: Callable[[Job], Treatment],
    mask: Any,
    dtype: Any,
    tile: int | None,
    device: torch.device | str | None,
    progress: Any,
) -> Any:
    """The Dask array of the result, with one chunk for each block."""
    da, ndim = optional("dask.array", "volumes", "a lazy image"), len(axes.space)
    if progress is not None:
        raise ValueError("progress was given for a lazy image; use Dask's own progress bar")
    side = _SIDE[ndim] if tile is None else tile
    _checks.integer("tile", side)
    reach = [SEEN_BY_NETWORK] * ndim if kernels is None else kernels.shape[2:]
    cores, windows, bands = [], [], []
    for axis, size in enumerate(axes.shape):
        step = size if axis == axes.channel else 1
        own = wide = sampled = [slice(at, at + step) for at in range(0, size, step)]
        if axis in axes.space:
            rim = 3 * reach[axes.space.index(axis)] // 4 + 8
            own, sampled = _cores(size, side), _bands(size, *_SAMPLES[ndim])
            wide = [slice(max(each.start - rim, 0), min(each.stop + rim, size)) for each in own]
        cores.append(own)
        windows.append(wide)
        bands.append(sampled)

    chunks = tuple(tuple(each.stop - each.start for each in own) for own in cores)
    is_graph = isinstance(image, da.Array)
    array = (
        image
        if is_graph
        else da.from_array(image, chunks, name=False, fancy=False, meta=np.empty(0, image.dtype))
    )
    weights = None if mask is None else _full_mask(mask, axes, da)
    sample = partial(
        _gathered, pieces=bands, apart=[k not in axes.space for k in range(array.ndim)]
    )
    cut = partial(_gathered, pieces=windows, apart=[True] * array.ndim)
    name, source = f"restore-{uuid.uuid4().hex}", None if is_graph else image
    kernels = None if kernels is None else kernels.detach().cpu()
    result = torch.empty(0, dtype=torch_dtype(dtype), device="cpu").numpy() if dtype else image
    return da.map_blocks(
        _Blocks(axes, kernels, model, dtype, device, cores, windows, bands, source, name),
        da.empty([*map(len, cores)], chunks=1),
        sample(array),
        cut(array) if is_graph else None,
        *([None] * 2 if weights is None else [sample(weights), cut(weights)]),
        name=name,
        chunks=chunks,
        meta=np.empty((0,) * array.ndim, result.dtype),
    )
