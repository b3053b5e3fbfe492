"""A TIFF file as arrays with named axes, whose pages are read only when they are needed."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import TiffFile

from .... import _checks
from .._metadata import note_loss
from .._picture import UnreadableError, decoding
from . import _tags
from ._values import Form

_RAW_SUFFIXES = (".dng", ".nef", ".nrw", ".arw", ".pef", ".srw", ".3fr", ".iiq")
_PLAIN = dict.fromkeys(("is_ome", "is_imagej", "is_shaped"), False)
_AXES = "the description, which tells time and channels from depth as --axes does,"


@dataclass
class Series:
    """One array of a TIFF file. Axes of size 1 are left out, except for ``Y`` and ``X``."""

    axes: str
    shape: tuple[int, ...]
    pages: NDArray[Any]
    """Over the leading axes, each page's place in the file, or -1 if it is in another file."""
    page_shape: tuple[int, ...]
    form: Form
    regular: bool = True
    """Whether each page is one plane with its samples, and not just some piece of the array."""
    voxel: _tags.Voxel = (None, None, None)

    @property
    def meaning(self) -> Form:
        """What the samples mean. A page that is no plane has labels that only reflect its shape."""
        plain = replace(self.form, literal=True, extra=(), orientation=1)
        return self.form if self.regular else plain


@dataclass
class Layout:
    """All of a file but its samples."""

    series: list[Series]
    tags: dict[float, list[_tags.Tag]] = field(default_factory=dict)
    """The tags of each page, by its place in the file."""
    kind: str = "shaped"
    order: str = "<"
    name: str = ""
    exif: bytes | None = None


@contextmanager
def _strict() -> Iterator[None]:
    """Raise an error where tifffile would only log a broken chain of pages, and name any tag that
    it cannot reach.
    """

    def refuse(record: logging.LogRecord) -> bool:
        said = record.getMessage()
        if record.levelno >= logging.ERROR and "TiffPages" in said:
            problems.append(said)
        elif record.levelno >= logging.ERROR and (tag := re.search(r"TiffTag (\d+)", said)):
            lost.add(int(tag[1]))
        return False

    problems: list[str] = []
    lost: set[int] = set()
    tifffile.logger().addFilter(refuse)
    try:
        with decoding("TIFF"):
            yield
    finally:
        tifffile.logger().removeFilter(refuse)
    if problems:
        raise UnreadableError(f"the TIFF file is truncated or damaged ({problems[0]})")
    for code in lost:
        name = f"the tag {tifffile.TIFF.TAGS.get(code, str(code))}"
        note_loss(_AXES if code == _tags.DESCRIPTION else name, "the file is truncated or damaged")


def _squeezed(axes: str, shape: Sequence[int]) -> tuple[str, tuple[int, ...]]:
    kept = [k for k, axis in enumerate(axes) if shape[k] > 1 or axis in "YX"]
    return "".join(axes[k] for k in kept), tuple(shape[k] for k in kept)


class Source:
    """An open file."""

    def __init__(self, path: Path) -> None:
        self._pages: dict[float, Any] = {}
        with _strict():
            try:
                self._open(path, is_mmstack=False)  # Its OME-XML says the same, and can be kept.
            except UnreadableError:
                raise
            except Exception as error:  # An odd description must not make the read fail.
                _checks.pass_on_signals(error)
                self._open(path, is_mmstack=False, **_PLAIN)
            described = re.search(r'<OME\b|^ImageJ=|"shape":', self.file.pages.first.description)
            unnamed = self.file.series[0].kind in ("generic", "uniform")
        if described and unnamed and len(self.file.pages) > 1:
            note_loss(_AXES, "it is damaged, or does not fit the pages")

    def _open(self, path: Path, **flags: Any) -> None:
        self.file = TiffFile(path, **flags)
        try:
            self.layout = self._layout(path)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.file.close()

    def _layout(self, path: Path) -> Layout:
        file = self.file
        if not len(file.pages) or not file.series:
            raise UnreadableError("the TIFF file is truncated or holds no image")
        if file.pages.first.is_dng or path.suffix.lower() in _RAW_SUFFIXES:
            raise UnreadableError(
                "the file's format is camera raw, which cannot be read; convert it to PNG or TIFF"
            )
        found = list(enumerate(file.series))
        whole = [(k, s) for k, s in found if not (s.keyframe.is_reduced or s.keyframe.is_subifd)]
        kind = str(file.series[0].kind)
        layout = Layout([], {}, kind, file.byteorder, path.name, _tags.read_exif(file))
        every = [self._series(index, each, layout) for index, each in whole or found]
        layout.series = every = [each for each in every if (each.pages >= 0).any()]
        first = every[0]
        alike = all((s.shape, s.form.dtype) == (first.shape, first.form.dtype) for s in every)
        if len(every) > 1 and alike and kind != "ome" and "Z" not in first.axes:
            pages = np.stack([each.pages for each in every])  # A stack, written piece by piece.
            shape = (len(every), *first.shape)
            layout.series = [replace(first, axes="I" + first.axes, shape=shape, pages=pages)]
            layout.kind = "generic" if kind == "shaped" else kind
        return layout

    def _series(self, index: int, series: tifffile.TiffPageSeries, layout: Layout) -> Series:
        key = series.keyframe
        axes, shape = _squeezed(series.axes, series.shape)
        count = math.prod(shape) // key.size
        leading = next(k for k in range(len(shape) + 1) if math.prod(shape[:k]) == count)
        regular = axes[leading:] == _squeezed(key.axes, key.shape)[0]
        form = Form.of(key, self.file.is_imagej or self.file.is_ome)
        turned, size = regular and form.orientation > 4, self.file.filehandle.size
        start, places = series.dataoffset, np.full(count, -1.0)
        if start is not None and (series.is_truncated or layout.kind == "imagej"):
            places = key.index + np.arange(count) / count
            self._pages.update((p, (key, start + k * key.nbytes)) for k, p in enumerate(places))
            layout.tags[key.index], end = _tags.copied(key, turned), start + count * key.nbytes
        else:
            end = 0
            for k, page in enumerate(series):
                if page is not None and page.parent is self.file:
                    places[k], self._pages[page.index] = page.index, (page, None)
                    layout.tags[page.index] = _tags.copied(page.aspage(), turned)
                    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
                    end = max(end, *ends, 0)
        if end > size:
            raise UnreadableError("the TIFF file is truncated")
        depth, down, across = _tags.voxel_size(self.file, index)
        voxel = (depth, across, down) if turned else (depth, down, across)
        return Series(axes, shape, places.reshape(shape[:leading]), key.shape, form, regular, voxel)

    def read(self, series: Series, places: NDArray[Any]) -> NDArray[Any]:
        """The part of the array that lies on these pages. Pages of other files are zero."""
        block = np.zeros((places.size, math.prod(series.page_shape)), series.form.dtype)
        with _strict():
            for row, place in zip(block, places.flat, strict=True):
                page, start = self._pages.get(place, (None, None))
                if start is not None:
                    self.file.filehandle.seek(start)
                    stored = block.dtype.newbyteorder(self.file.byteorder)
                    row[:] = self.file.filehandle.read_array(stored, len(row))
                elif page is not None:
                    row[:] = page.asarray().ravel()
        return block.reshape(places.shape + series.shape[series.pages.ndim :])
