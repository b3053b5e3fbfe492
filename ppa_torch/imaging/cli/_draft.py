"""Where a long job keeps its results until all are there, so that it can go on after a kill.

The draft is a hidden folder beside the target. It holds a Zarr store, a chunked copy of the input,
and a small file for each piece of work that is done. It becomes the target only at the very end.
"""

import json
import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._extras import optional
from ..io import AXES, Sliced, Stack, is_zarr, refuse_existing, slabs

_CHUNK = 1, 1, 16, 128, 128


def _keep(block: NDArray[Any], array: Any, window: tuple[slice, ...], mark: Path) -> None:
    """Store one block, and then mark it as done, with its least and greatest value."""
    array[window] = block[None, None]
    scratch = mark.with_suffix(f".{os.getpid()}")
    scratch.write_text(json.dumps([float(block.min()), float(block.max())]))
    scratch.replace(mark)


class Draft:
    def __init__(self, target: Path, job: str) -> None:
        """``job`` tells the input and the options. A draft of any other job is thrown away."""
        self.zarr = optional("zarr", "volumes", "a volume in blocks")
        self.target, self.folder = target, target.absolute().with_name(f".{target.name}.draft")
        label = self.folder / "job"
        if not (label.is_file() and label.read_text() == job):
            self.remove()
            (self.folder / "done").mkdir(parents=True)
            label.write_text(job)
        self.root = self.zarr.open_group(self.folder / "result", mode="a")
        self.pending: list[Any] = []

    def remove(self) -> None:
        (self.folder / "job").unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)

    def in_chunks(self, index: int, stack: Stack) -> Stack:
        """The stack as a Zarr array, from which any worker can read a block cheaply."""
        pixels, mark = stack.pixels, self.folder / "done" / f"input-{index}"
        if isinstance(pixels.data, self.zarr.Array):
            return stack
        path = self.folder / f"input-{index}"
        if not mark.exists():
            chunks = tuple(
                map(min, _CHUNK if pixels.shape[2] > 1 else (1, 1, 1, 512, 512), pixels.shape)
            )
            copy = self.zarr.create_array(
                path,
                shape=pixels.shape,
                dtype=pixels.dtype,
                chunks=chunks,
                compressors=None,
                overwrite=True,
            )
            for window in slabs(pixels.shape, pixels.dtype.itemsize):
                copy[window] = pixels[window]
            mark.touch()
        return replace(stack, pixels=Sliced(self.zarr.open_array(path, mode="r"), AXES))

    def plan(self, place: str, shape: Sequence[int], volumes: dict[tuple[int, int], Any]) -> Any:
        """The array at ``place`` for the lazy ZYX ``volumes``, each under its time and channel. The
        blocks that it still lacks are noted for `fill`."""
        dask = optional("dask", "volumes", "a volume in blocks")
        first = next(iter(volumes.values()))
        depth, *plane = first.chunksize
        chunks = 1, 1, depth if depth % 16 else 16, *plane  # No two blocks share a chunk.
        array = self.root.require_array(
            place, shape=shape, dtype=first.dtype, chunks=chunks, dimension_names=AXES.lower()
        )
        for (t, c), volume in volumes.items():
            for index, block in np.ndenumerate(volume.to_delayed(optimize_graph=False)):
                mark = self._marks(place, c) / ("-".join(map(str, (t, *index))) + ".json")
                mark.parent.mkdir(exist_ok=True)
                spans = zip((t, c, *index), (1, 1, *first.chunksize), strict=True)
                window = tuple(slice(at * size, (at + 1) * size) for at, size in spans)
                if not mark.exists():
                    self.pending.append(dask.delayed(_keep)(block, array, window, mark))
        return array

    def _marks(self, place: str, channel: int) -> Path:
        return self.folder / "done" / f"{place.replace('/', '-')}-{channel}"

    def fill(self, scheduler: str | None, advance: Callable[[float], None]) -> None:
        """Restore the blocks that are missing: one by one, or on the cluster at ``scheduler``."""
        done = before = len(list(self.folder.glob("done/*/*.json")))

        def count() -> None:
            nonlocal done
            advance((done := done + 1) / (before + len(self.pending)))

        if scheduler is None:
            keys = {each.key for each in self.pending}
            hook = None, None, None, lambda key, *_: count() if key in keys else None, None
            optional("dask", "volumes", "a volume in blocks").compute(
                self.pending, scheduler="synchronous", callbacks=[hook]
            )
            return
        distributed = optional("distributed", "volumes", "--scheduler")
        with distributed.Client(scheduler, set_as_default=False) as client:
            for future in distributed.as_completed(client.compute(self.pending), loop=client.loop):
                future.result()
                count()

    def ranges(self, place: str, channels: int) -> list[tuple[float, float]]:
        """Each channel's least and greatest value."""
        found = (
            np.array(
                [json.loads(mark.read_text()) for mark in self._marks(place, c).glob("*.json")]
            )
            for c in range(channels)
        )
        return [(float(each.min()), float(each.max())) for each in found]

    def become_target(self, overwrite: bool) -> None:
        (self.folder / "job").unlink()  # From here on, its marks no longer hold.
        if overwrite and is_zarr(self.target):
            self.target.rename(self.folder / "replaced")
        refuse_existing(self.target)
        (self.folder / "result").rename(self.target)
