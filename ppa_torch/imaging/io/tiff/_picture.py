"""A whole TIFF file as one `Picture`, and a `Picture` as a file."""

from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from .._picture import Picture, UnreadableError, check_size
from . import _tags
from ._series import Layout, Series, Source
from ._values import Form
from ._writing import write_pages

_IMAGEJ_UNITS = ("spacing", "unit", "finterval")


class _Origin(NamedTuple):
    """What is needed to write a picture as it was stored."""

    layout: Layout
    shape: tuple[int, ...]
    has_alpha: bool
    imagej: dict[str, Any] | None


def _channel_axis(series: Series) -> int | None:
    channels = [k for k, axis in enumerate(series.axes) if axis in "SC"]
    if len(channels) > 1 or len(series.axes) - len(channels) > 3:
        raise UnreadableError(
            f"the TIFF file has axes {series.axes}; expected at most depth, Y, X and channels "
            "(the ppa-torch command restores any axes from TIFF to TIFF)"
        )
    return channels[0] if channels else None


def read(path: Path) -> Picture:
    with closing(Source(path)) as source:
        layout, page, imagej = source.layout, source.file.pages.first, source.file.imagej_metadata
        series = layout.series[0]
        if any((s.shape, s.form.dtype) != (series.shape, series.form.dtype) for s in layout.series):
            raise UnreadableError(
                f"the TIFF file holds {len(layout.series)} unlike images; expected one, or a stack"
            )
        if len(layout.series) > 1:
            pages = np.stack([each.pages for each in layout.series])
            series = replace(
                series, axes="R" + series.axes, shape=(len(pages), *series.shape), pages=pages
            )
        channel = _channel_axis(series)
        check_size([n for n, axis in zip(series.shape, series.axes, strict=True) if axis != "S"])
        if (series.pages < 0).any() and len(source.file.series) == 1:  # It spans several files.
            samples = source.file.asarray().reshape(series.shape)
        else:
            samples = source.read(series, series.pages)
        profile = page.iccprofile if isinstance(page.iccprofile, bytes) else None
        coding = _tags.ycbcr_coding(page)
    samples = samples[..., None] if channel is None else np.moveaxis(samples, channel, -1)
    form, tags = series.meaning, layout.tags[min(layout.tags)]
    pixels, alpha = form.decode(samples)
    units = imagej and {name: imagej[name] for name in _IMAGEJ_UNITS if name in imagej}
    extras: dict[str, Any] = {
        "cmyk": form.photometric == PHOTOMETRIC.SEPARATED,
        "colour": form.colour,
        "premultiplied": form.premultiplied,
        "planes": "C" in series.axes,
        "voxel": series.voxel,
        "tiff": _Origin(layout, pixels.shape, alpha is not None, units),
    }
    if form.colour == "YCbCr":
        extras["ycbcr"] = coding
    if xmp := next((value for code, _, _, value in tags if code == _tags.XMP), None):
        extras["xmp"] = xmp
    found = _tags.resolution(tags)
    if per_inch := {2: 1.0, 3: 2.54}.get(found.get("resolutionunit", 1)):
        dpi = tuple(per_inch * count / length for count, length in found["resolution"])
        extras.update({"dpi": dpi} if max(dpi) < 2**31 / 40 else {})
    return Picture(pixels, alpha, profile, layout.exif, extras)


def objection(picture: Picture) -> str | None:
    return None


def _new_layout(picture: Picture, origin: _Origin | None) -> Layout:
    """A layout for a picture that was no TIFF file, or has changed its shape since."""
    *space, channels = picture.pixels.shape
    extras, dtype = picture.extras, picture.pixels.dtype.newbyteorder("=")
    planes = bool(extras.get("planes")) and channels > 1 and picture.alpha is None
    photometric, colours = PHOTOMETRIC.MINISBLACK, 1
    if extras.get("cmyk") and channels >= 4:
        photometric, colours = PHOTOMETRIC.SEPARATED, 4
    elif channels == 3 and not planes:
        own = origin.layout.series[0].form if origin and extras.get("colour") else None
        photometric, colours = PHOTOMETRIC(own.photometric) if own else PHOTOMETRIC.RGB, 3
    kind = EXTRASAMPLE.ASSOCALPHA if extras.get("premultiplied") else EXTRASAMPLE.UNASSALPHA
    extra = (0,) * (0 if planes else channels - colours) + (kind,) * (picture.alpha is not None)
    form = Form(photometric, colours + len(extra), dtype, 8 * dtype.itemsize, extra)
    depth = "T" if origin and "T" in origin.layout.series[0].axes else "Z"
    axes = depth * picture.is_stack + "C" * planes + "YX" + "S" * (form.samples > 1)
    leading = (*space[:-2], *[channels] * planes)
    page_shape = (*space[-2:], *[form.samples] * (form.samples > 1))
    places = np.arange(np.prod(leading), dtype=float).reshape(leading)
    series, tags = Series(axes, leading + page_shape, places, page_shape, form), []
    if origin is not None:
        first = origin.layout.tags[min(origin.layout.tags)]
        tags = [tag for tag in first if tag[0] in (_tags.ACROSS, _tags.DOWN, _tags.UNIT)]
    elif "dpi" in extras:
        for code, dpi in zip((_tags.ACROSS, _tags.DOWN), extras["dpi"], strict=True):
            tags.append((code, 5, 1, Fraction(dpi).limit_denominator(10**4).as_integer_ratio()))
    tags += _tags.captions(picture.exif)
    if origin is None or origin.imagej is None:
        described = any(tag[0] == _tags.DESCRIPTION for tag in tags)
        return Layout([series], {0: tags}, "generic" if described and not leading else "shaped")
    description = tifffile.imagej_description(series.shape, axes, **origin.imagej)
    return Layout([series], {0: [_tags.text(_tags.DESCRIPTION, description), *tags]}, "imagej")


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    origin = picture.extras.get("tiff")
    fits = origin and origin[1:3] == (picture.pixels.shape, picture.alpha is not None)
    if origin and fits and all((each.pages >= 0).all() for each in origin.layout.series):
        layout = origin.layout
    else:
        layout = _new_layout(picture, origin)
    series = layout.series[0]
    samples, form = series.meaning.encode(picture.pixels, picture.alpha)
    if (channel := _channel_axis(series)) is not None:
        samples = np.moveaxis(samples, -1, channel + (len(layout.series) > 1))
    places = np.stack([each.pages for each in layout.series])
    pages = dict(zip(places.flat, samples.reshape(places.size, -1), strict=True))
    blocks = {_tags.PROFILE: (7, picture.profile), _tags.XMP: (1, picture.extras.get("xmp"))}
    tags = {place: [t for t in each if t[0] not in blocks] for place, each in layout.tags.items()}
    tags[min(tags)] += [(code, kind, len(b), b) for code, (kind, b) in blocks.items() if b]
    forms = [form if series.regular else replace(form, extra=series.form.extra)]
    layout = replace(layout, tags=tags, exif=picture.exif)
    write_pages(file, name, layout, forms * len(layout.series), pages.__getitem__)
