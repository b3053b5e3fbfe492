"""EXIF, XMP and resolution, which all formats share. Odd metadata never makes a read fail."""

import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from PIL import ExifTags, Image

from ... import _checks
from ._picture import Picture, upright

EXIF_PREFIX = b"Exif\0\0"
ORIENTATION = ExifTags.Base.Orientation
_COMPANIONS = {
    "the HDR gain map": rb"(?i)hdr-?gain-?map|iso:ts:21496|infe.{8,10}tmap",
    "the video of the motion photo": rb"(MotionPhoto|MicroVideo)(=.|>)1",
    "the depth map": rb"GDepth:|hevc:2015:auxid:2|auxiliary:depth",
}


def note_loss(what: str, why: object) -> None:
    _checks.warn(f"{what} could not be kept ({why})", _checks.InputWarning)


def note_companions(headers: bytes) -> None:
    """Record the extra images that a phone has stored in the file, from marks in its headers."""
    for what, mark in _COMPANIONS.items():
        if re.search(mark, headers, re.S):
            note_loss(what, "only the main image is read")


@contextmanager
def forgiving(what: str | None = None) -> Iterator[None]:
    """Passes over any failure to read or write metadata, and names ``what`` is lost by it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:  # Parsers raise every type of exception on odd input.
        _checks.pass_on_signals(error)
        if what is not None:
            note_loss(what, error)


def parsed(block: bytes | None) -> Image.Exif:
    with forgiving():
        exif = Image.Exif()
        exif.load(block or b"")
        return exif
    return Image.Exif()


def _upright_exif(block: bytes, orientation: int) -> bytes | None:
    """Reset the orientation in place. A maker note points into the block, so nothing else
    may move."""
    order = "<" if block.removeprefix(EXIF_PREFIX).startswith(b"II") else ">"
    for kind, code in ((3, "H"), (4, "I")):
        old, new = (
            struct.pack(f"{order}HHI{code}", ORIENTATION, kind, 1, value)
            for value in (orientation, 1)
        )
        if old in block:
            return block.replace(old, new, 1)
    with forgiving("the EXIF block"):
        exif = parsed(block)
        del exif[ORIENTATION]
        return exif.tobytes()
    return None


def upright_xmp(xmp: bytes) -> bytes:
    return re.sub(rb"(tiff:Orientation(?:=[\"']|>))\d", rb"\g<1>1", xmp)


def _dpi(exif: Image.Exif) -> tuple[float, float] | None:
    with forgiving():
        per_inch = {2: 1.0, 3: 2.54}[exif.get(ExifTags.Base.ResolutionUnit, 2)]
        across, down = exif[ExifTags.Base.XResolution], exif[ExifTags.Base.YResolution]
        return float(across) * per_inch, float(down) * per_inch
    return None


def as_viewed(stored: Picture) -> Picture:
    """A picture as it lies in its file, turned as its EXIF block says."""
    tags, block, extras = parsed(stored.exif), stored.exif, dict(stored.extras)
    orientation: Any = 1
    with forgiving():
        orientation = tags.get(ORIENTATION, 1)
    orientation = int(orientation) if orientation in range(1, 9) else 1
    dpi, xmp = extras.pop("dpi", None) or _dpi(tags), extras.pop("xmp", None)
    if dpi and all(0 < each < 2**31 / 40 for each in dpi):
        extras["dpi"] = tuple(dpi[:: -1 if orientation > 4 else 1])
    if xmp:
        extras["xmp"] = upright_xmp(xmp) if orientation > 1 else xmp
    if block and orientation > 1:
        block = _upright_exif(block, orientation)
    block = EXIF_PREFIX + block.removeprefix(EXIF_PREFIX) if block else None
    alpha = None if stored.alpha is None else upright(stored.alpha, orientation)
    return Picture(upright(stored.pixels, orientation), alpha, stored.profile, block, extras)
