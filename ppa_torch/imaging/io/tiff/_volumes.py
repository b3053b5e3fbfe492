"""Restores a TIFF file one volume at a time, so that memory does not grow with the file."""

import math
import tempfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .... import _checks
from .._metadata import note_loss
from .._picture import check_size
from . import _tags
from ._series import Series, Source
from ._values import Form
from ._writing import write_pages

_UNKNOWN = "QI"


class Volume(NamedTuple):
    """One time point of one channel at one position."""

    pixels: NDArray[Any]
    """Laid out as `Picture.pixels` is."""
    voxel: _tags.Voxel = (None, None, None)
    channel: int = 0
    channels: int = 1
    share: float = 1.0
    """Its share of the file."""


def depth_axis(axes: str, wanted: bool) -> int | None:
    """``Z``, or else the last axis that has no name. ImageJ may call slices frames."""
    unknown = [k for k, axis in enumerate(axes) if axis in _UNKNOWN]
    if "Z" in axes or len(unknown) == 1:
        return axes.index("Z") if "Z" in axes else unknown[0]
    guess = unknown[-1] if unknown else axes.find("T") if wanted else -1
    if guess < 0:
        return None
    _checks.warn(
        f"the file's axes are {axes}, and axis {guess} was taken for depth; --axes names them",
        _checks.InputWarning,
    )
    return guess


def relabelled(series: Series, axes: str | None) -> str:
    if axes is not None and (len(axes) != len(series.axes) or not {"Y", "X"} <= set(axes)):
        raise ValueError(
            f"--axes is {axes}; expected a letter for each axis of the shape {series.shape}, "
            "Y and X among them"
        )
    return axes or series.axes


def _restore_series(
    source: Source,
    series: Series,
    axes: str,
    depth: int | None,
    restore: Callable[[Volume], NDArray[Any]],
    keep: Callable[[float, NDArray[Any]], None],
) -> Form:
    """Restore one series block by block. A *block* is the fewest pages that hold a whole volume,
    and rarely holds more than one.
    """
    named = [depth, axes.index("Y"), axes.index("X"), axes.find("S")]
    inner = [axis for axis in named if axis is not None and axis >= 0]
    outer = [axis for axis in range(series.pages.ndim) if axis not in inner]
    within = [axis for axis in range(len(axes)) if axis not in inner + outer]
    order = np.argsort(np.argsort(within + inner))
    check_size([series.shape[axis] for axis in inner if axes[axis] != "S"])
    places = np.moveaxis(series.pages, outer, range(len(outer)))
    channel = (outer + within).index(axes.index("C")) if "C" in axes else None
    channels = 1 if channel is None else series.shape[axes.index("C")]
    share = 1 / math.prod(series.shape[axis] for axis in outer + within)
    form = series.form
    for index in np.ndindex(places.shape[: len(outer)]):
        own = np.asarray(places[index])
        if (own < 0).all():
            continue
        if (own < 0).any():  # The other slices are in other files.
            own = own[own >= 0]
        block = source.read(series, own).transpose(order)
        block, results = block if "S" in axes else block[..., None], []
        for rest in np.ndindex(block.shape[: len(within)]):
            pixels, alpha = series.meaning.decode(block[rest])
            number = 0 if channel is None else (index + rest)[channel]
            pixels = restore(Volume(pixels, series.voxel, number, channels, share))
            samples, form = series.meaning.encode(pixels, alpha)
            results.append(samples)
        block = np.stack(results).reshape(block.shape[: len(within)] + samples.shape)
        block = block.transpose(*np.argsort(order), *range(len(order), block.ndim))
        for place, page in zip(own.flat, block.reshape(own.size, -1), strict=True):
            keep(place, page)
    return form if series.regular else replace(form, extra=series.form.extra)


def note_what_is_lost(source: Source) -> None:
    _tags.note_vendor_tags(source.file.pages.first)
    if any(each.is_pyramidal for each in source.file.series):
        note_loss("the pyramid of reduced images", "it shows the image before restoration")


def rewrite(
    path: Path,
    file: BinaryIO,
    target: Path,
    restore: Callable[[Volume], NDArray[Any]],
    axes: str | None,
    needs_depth: bool,
) -> None:
    """Apply ``restore`` to each volume, and write the result to ``file``, which will be ``target``.

    The pages of a volume may lie all over the file, so results wait in a scratch file.
    """
    waiting: dict[float, tuple[int, int, np.dtype[Any]]] = {}
    with closing(Source(path)) as source, tempfile.TemporaryFile(dir=target.parent) as scratch:

        def keep(place: float, page: NDArray[Any]) -> None:
            waiting[place] = scratch.tell(), page.nbytes, page.dtype
            scratch.write(page.tobytes())

        def kept(place: float) -> NDArray[Any]:
            start, size, dtype = waiting[place]
            scratch.seek(start)
            return np.frombuffer(scratch.read(size), dtype)

        def one(volume: Volume) -> NDArray[Any]:
            return restore(volume._replace(share=volume.share / len(layout.series)))

        layout, forms = source.layout, []
        for series in layout.series:
            letters = relabelled(series, axes)
            depth = depth_axis(letters, needs_depth)
            forms.append(_restore_series(source, series, letters, depth, one, keep))
        note_what_is_lost(source)
        write_pages(file, target.name, layout, forms, kept)
