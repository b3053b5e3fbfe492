"""TIFF files as `Stack`s, and stacks as TIFF files, a few planes at a time."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray
from tifffile import PHOTOMETRIC, TiffWriter

from .._metadata import forgiving
from .._picture import UnreadableError
from .._stack import AXES, Planes, Stack, number_in, split
from ._series import Series, Source
from ._volumes import depth_axis, note_what_is_lost, relabelled
from ._writing import write_pages

_IMMERSIONS = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Air": 1.0}
_LARGEST_CLASSIC = 2**31


class _Pages:
    """A series as an array that reads the pages that a slice needs."""

    def __init__(self, source: Source, series: Series) -> None:
        self.source, self.series, self.shape, self.dtype = (
            source,
            series,
            series.shape,
            series.form.dtype,
        )

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        count = self.series.pages.ndim
        pages = self.source.read(self.series, np.asarray(self.series.pages[index[:count]]))
        return pages[(slice(None),) * count + index[count:]]


def holds_measurements(source: Source) -> bool:
    """Whether every page is one plane of grey values, which mean what they say."""

    def is_plain(series: Series) -> bool:
        form = series.form
        grey = form.literal or form.photometric == PHOTOMETRIC.MINISBLACK
        flat = series.regular and len(series.page_shape) == 2 and form.orientation == 1
        return grey and flat and form.bits >= 8 and bool((series.pages >= 0).all())

    return all(map(is_plain, source.layout.series))


def _optics(source: Source, index: int) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    with forgiving():
        text = source.file.ome_metadata or ""
        pixels = ElementTree.fromstring(text).findall(".//{*}Pixels")[index]
        channels, seconds = (
            pixels.findall("{*}Channel"),
            pixels.get("TimeIncrementUnit", "s") == "s",
        )
        facts["channels"] = [each.get("Name") for each in channels]
        facts["interval"] = (seconds and float(pixels.get("TimeIncrement", 0))) or None
        facts["numerical_aperture"] = number_in(text, "LensNA")
        media = (value for name, value in _IMMERSIONS.items() if f'Immersion="{name}"' in text)
        facts["refractive_index"] = number_in(text, "RefractiveIndex") or next(media, None)
        units = [
            {"nm": 1e-3, "µm": 1.0}[each.get("EmissionWavelengthUnit", "nm")] for each in channels
        ]
        waves = (float(each.get("EmissionWavelength", 0)) for each in channels)
        facts["wavelengths"] = [
            unit * wave or None for unit, wave in zip(units, waves, strict=True)
        ]
    return facts


def stacks_of(source: Source, axes: str | None, needs_depth: bool) -> list[Stack]:
    if not holds_measurements(source):
        raise UnreadableError("expected a TIFF file whose pages are upright planes of grey values")
    stacks = []
    for index, series in enumerate(source.layout.series):
        given = relabelled(series, axes)
        depth, letters = depth_axis(given, needs_depth), ""
        for k, axis in enumerate(given):
            letters += (
                "Z" if k == depth else axis if axis in AXES and axis not in letters else str(k)
            )
        stacks += split(
            _Pages(source, series), letters, voxel=series.voxel, **_optics(source, index)
        )
    return stacks


def rewrite_stacks(
    file: BinaryIO, target: Path, source: Source, stacks: Sequence[Stack], arrays: Sequence[Any]
) -> None:
    """Write the ``source`` page for page, with the values of each stack's TCZYX array."""
    owners, planes = {}, dict[int, Planes]()
    for number, stack in enumerate(stacks):
        pixels = stack.pixels
        for index, place in np.ndenumerate(pixels.data.series.pages):
            at = dict(zip(pixels.axes, index, strict=False))
            if all(at[axis] == value for axis, value in pixels.fixed.items()):
                owners[float(place)] = number, [at.get(axis, 0) for axis in "TCZ"]

    def page(place: float) -> NDArray[Any]:
        number, index = owners[place]
        if number not in planes:
            planes.clear()
            planes[number] = Planes(arrays[number])
        return planes[number](*index)

    note_what_is_lost(source)
    forms, dtypes = (
        [],
        {id(s.pixels.data.series): a.dtype for s, a in zip(stacks, arrays, strict=True)},
    )
    for series in source.layout.series:
        forms.append(series.meaning.encode(np.zeros((1, 1, 1), dtypes[id(series)]), None)[1])
    write_pages(file, target.name, source.layout, forms, page)


def write_stacks(file: BinaryIO, stacks: Sequence[Stack], arrays: Sequence[Any]) -> None:
    """Write an OME-TIFF file with one image for each stack and its TCZYX array."""
    large = sum(each.nbytes for each in arrays) > _LARGEST_CLASSIC
    with TiffWriter(file, bigtiff=large, ome=True) as writer:
        for stack, array in zip(stacks, arrays, strict=True):
            sizes = zip("ZYX", stack.voxel, strict=True)
            facts: dict[str, Any] = {f"PhysicalSize{axis}": size for axis, size in sizes if size}
            facts |= {"Name": stack.name} if stack.name else {}
            facts |= {"TimeIncrement": stack.interval} if stack.interval else {}
            facts["Channel"], count, plane = {}, array.shape[1], Planes(array)
            if len(stack.channels) == count and all(stack.channels):
                facts["Channel"]["Name"] = list(stack.channels)
            if len(stack.wavelengths) == count and all(stack.wavelengths):
                facts["Channel"]["EmissionWavelength"] = [
                    1000 * (each or 0) for each in stack.wavelengths
                ]
            writer.write(
                (plane(*index) for index in np.ndindex(array.shape[:3])),
                shape=array.shape,
                dtype=array.dtype,
                photometric="minisblack",
                metadata={"axes": AXES, **facts},
            )
