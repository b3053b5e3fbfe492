"""Writes pages in the order, and with the tags, that a layout gives them."""

import math
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple

from numpy.typing import NDArray
from tifffile import TiffWriter

from .._metadata import note_loss
from . import _tags
from ._series import Layout, Series
from ._values import Form

_LARGEST_CLASSIC = 2**32 - 2**26


class _Run(NamedTuple):
    """Consecutive pages of one series, whose later pages have no tags of their own."""

    series: int
    places: list[float]


def _runs(layout: Layout) -> Iterator[_Run]:
    owners = {p: k for k, s in enumerate(layout.series) for p in s.pages.flat if p >= 0}
    run, shared = None, []
    for place in sorted(owners):
        tags = layout.tags.get(place, [])
        if run and run.series == owners[place] and all(tag in shared for tag in tags):
            run.places.append(place)
            continue
        if run:
            yield run
        run, shared = _Run(owners[place], [place]), tags
    if run:
        yield run


def _page_shape(series: Series, form: Form) -> tuple[int, ...]:
    if not series.regular:
        return series.page_shape
    plane = series.page_shape
    if series.form.samples > 1:
        plane = plane[1:] if series.form.planar else plane[:-1]
    if series.form.orientation > 4:
        plane = (*plane[:-2], plane[-1], plane[-2])
    samples = (form.samples,) * (form.samples > 1)
    return samples + plane if form.planar else plane + samples


def _described(
    tags: list[_tags.Tag], layout: Layout, series: Series, form: Form, name: str
) -> list[_tags.Tag]:
    """The tags of a series' first page, with a description that is true of what is written."""
    old = next((tag for tag in tags if tag[0] == _tags.DESCRIPTION), None)
    others = [tag for tag in tags if tag is not old]
    if layout.kind == "ome" and old is not None:
        dtype = None if form.dtype == series.form.dtype else form.dtype
        turned = series.meaning.orientation > 4
        return [_tags.text(old[0], _tags.ome(old[3], dtype, turned, (layout.name, name))), *others]
    if layout.kind not in ("shaped", "lsm", "stk"):
        return tags
    shape, axes = series.shape, series.axes
    if series.regular:
        shape = series.pages.shape + _page_shape(series, form)
        axes += "S" * (len(shape) - len(axes))
    own = old[3] if old is not None and layout.kind == "shaped" else None
    new = _tags.text(_tags.DESCRIPTION, _tags.shaped(own, shape, axes))
    return [new, *(tags if own is None else others)]


def write_pages(
    file: BinaryIO,
    name: str,
    layout: Layout,
    forms: list[Form],
    page: Callable[[float], NDArray[Any]],
) -> None:
    """Write the file. ``forms`` has each series' new form, and ``page`` gives each page's
    samples."""
    shapes = [_page_shape(s, form) for s, form in zip(layout.series, forms, strict=True)]
    size = sum(
        s.pages.size * (math.prod(shape) * form.dtype.itemsize + 512)
        for s, shape, form in zip(layout.series, shapes, forms, strict=True)
    )
    large, imagej = size > _LARGEST_CLASSIC, layout.kind == "imagej"
    directories = _tags.sub_directories(layout.exif, layout.order)
    if directories and large:
        directories = {}
        note_loss("the EXIF tags", "the file is larger than 4 GB")
    pointers, begun = [_tags.placeholder(code) for code in directories], set()
    with TiffWriter(file, bigtiff=large, byteorder=layout.order, ome=False) as writer:  # type: ignore[arg-type]
        for index, places in _runs(layout):
            series, form, shape = layout.series[index], forms[index], shapes[index]
            tags, last = layout.tags.get(places[0], []), layout.tags.get(places[-1], [])
            if index not in begun:
                tags = _described(tags, layout, series, form, name) + pointers
                begun.add(index)
                pointers = []
            stale = () if form.dtype == series.form.dtype else _tags.RANGES
            skipped = (_tags.ACROSS, _tags.DOWN, _tags.UNIT, *stale)
            options = form.options()
            if imagej:  # ImageJ reads the planes one after another, from where the first begins.
                options["compression"] = None
            writer.write(
                (page(place).reshape(shape) for place in places),
                shape=(len(places), *shape),
                volumetric=len(shape) - (form.samples > 1) > 2,
                extratags=[(*tag, tag not in last) for tag in tags if tag[0] not in skipped],
                metadata=None,
                software=False,
                **_tags.resolution(tags),
                **options,
            )
    if directories:
        _tags.append(file, directories)
