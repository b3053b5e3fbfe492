"""A TIFF file's metadata: copied as it is, and changed only where the pixels' form has changed."""

import json
import re
import struct
from collections.abc import Sequence
from html import unescape
from typing import Any, BinaryIO
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

import numpy as np
from PIL import ExifTags, Image, TiffImagePlugin
from tifffile import TiffFile, TiffPage

from .._metadata import forgiving, note_loss, parsed, upright_xmp

Tag = tuple[int, int, int, Any]
"""A tag's code, type, count and value."""
Voxel = tuple[float | None, float | None, float | None]
"""Depth, height and width in micrometres, where they are known."""

DESCRIPTION, XMP, PROFILE = 270, 700, 34675
ACROSS, DOWN, UNIT = 282, 283, 296
RANGES = (280, 281, 340, 341)
_STORAGE = {254, 255, 256, 257, 258, 259, 262, 266, 273, 274, 277, 278, 279, 284, 288, 289, 292}
_STORAGE |= {293, 317, 322, 323, 324, 325, 330, 338, 339, 347, 400, 530, 32997, 32998}
_STORAGE |= set(range(512, 522))
_SUB_IFDS = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
_VENDORS = {34412: "Zeiss LSM", 33628: "STK", 33629: "STK", 33630: "STK", 33631: "STK"}
"""These tags point to other places in their file, so they cannot be copied."""
_CAPTIONS = (DESCRIPTION, 271, 272, 305, 306, 315, 33432)
_MICROMETRES = {"nm": 1e-3, "um": 1, "µm": 1, "μm": 1, "\\u00b5m": 1, "micron": 1, "microns": 1}
_MICROMETRES |= {"å": 1e-4, "mm": 1e3, "cm": 1e4, "m": 1e6}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def copied(page: TiffPage, turned: bool) -> list[Tag]:
    tags: list[Tag] = []
    for tag in page.tags:
        points = tag.dtype in (13, 18) or tag.code in (*_SUB_IFDS, 40965, *_VENDORS)
        if not (points or tag.code in _STORAGE or (tag.code == 320 and page.photometric == 3)):
            with forgiving(f"the tag {tag.name}"):
                code, kind, count, value = tag.code, int(tag.dtype), tag.count, tag.astuple()[3]
                value = upright_xmp(bytes(value)) if code == XMP else value
                code = {ACROSS: DOWN, DOWN: ACROSS}.get(code, code) if turned else code
                tags.append(
                    (code, kind, count, tag.value if code in (ACROSS, DOWN, UNIT) else value)
                )
    return tags


def note_vendor_tags(page: TiffPage) -> None:
    for name in {name for code, name in _VENDORS.items() if code in page.tags}:
        note_loss(f"the {name} metadata", "only its maker's software writes it")


def text(code: int, value: str | bytes) -> Tag:
    data = (value.encode() if isinstance(value, str) else value).rstrip(b"\0") + b"\0"
    return code, 2, len(data), data


def resolution(tags: Sequence[Tag]) -> dict[str, Any]:
    """The resolution as arguments of ``TiffWriter.write``, which writes those three tags itself."""
    values = {code: value for code, _, _, value in tags}
    with forgiving():
        pairs = tuple(tuple(map(int, values[code][:2])) for code in (ACROSS, DOWN))
        if all(0 < count < 2**32 and 0 < length < 2**32 for count, length in pairs):
            unit = values.get(UNIT, 2)
            return {"resolution": pairs, "resolutionunit": unit if unit in range(1, 6) else 1}
    return {}


def shaped(description: bytes | None, shape: Sequence[int], axes: str) -> bytes:
    """tifffile's own description of an array."""
    facts: dict[str, Any] = {"shape": [], "axes": axes}
    if description is not None and description.startswith(b"{"):
        facts = json.loads(description.rstrip(b"\0"))
    if [size for size in facts["shape"] if size != 1] != [size for size in shape if size != 1]:
        facts |= {"shape": list(shape)} | ({"axes": axes} if "axes" in facts else {})
    facts.pop("truncated", None)
    return json.dumps(facts).encode()


def ome(
    description: bytes, dtype: np.dtype[Any] | None, turned: bool, names: tuple[str, str]
) -> bytes:
    """OME-XML for a file that has another name, and perhaps another type or orientation."""
    quoted = quoteattr(_NOT_XML.sub("\ufffd", names[1])).encode("ascii", "xmlcharrefreplace")

    def renamed(found: re.Match[bytes]) -> bytes:
        own = unescape(found[2].decode(errors="replace")) == _NOT_XML.sub("\ufffd", names[0])
        return b"FileName=" + quoted if own else found[0]

    description = re.sub(rb"""FileName=(["'])(.*?)\1""", renamed, description)
    if turned:
        other = {b"X": b"SizeY", b"Y": b"SizeX"}
        description = re.sub(rb"Size([XY])(?=(Unit)?=)", lambda m: other[m[1]], description)
    if dtype is not None:
        kind = {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name).encode()
        description = re.sub(rb'(<[\w:]*Pixels\b[^>]*?Type=")\w+', rb"\g<1>" + kind, description)
        description = re.sub(rb'\sSignificantBits="\d+"', b"", description)
    return description


def voxel_size(file: TiffFile, index: int) -> Voxel:
    """The voxel of one series of an ImageJ or OME file. Writers put 1 where they know nothing."""
    sizes: list[float | None] = [None] * 3
    with forgiving():
        if file.is_ome:
            pixels = ElementTree.fromstring(file.ome_metadata or "").findall(".//{*}Pixels")[index]
            for k, axis in enumerate("ZYX"):
                size, unit = (pixels.get(f"PhysicalSize{axis}{end}") for end in ("", "Unit"))
                if size is not None and float(size) not in (0, 1):
                    sizes[k] = abs(float(size)) * _MICROMETRES[(unit or "um").lower()]
        elif facts := file.imagej_metadata:
            across, down = file.pages.first.resolution
            for k, length in enumerate((facts.get("spacing", 1), 1 / down, 1 / across)):
                if length not in (0, 1):
                    unit = facts.get("zyx"[k] + "unit", facts["unit"])
                    sizes[k] = abs(length) * _MICROMETRES[str(unit).lower()]
    return sizes[0], sizes[1], sizes[2]


def ycbcr_coding(page: TiffPage) -> dict[str, list[float]]:
    """The luma weights, and each channel's codes for black and white, where the page has them."""
    coding = {}
    for name, code, count in ("weights", 529, 3), ("codes", 532, 6):
        with forgiving():
            parts = page.tags[code].value
            coding[name] = [parts[2 * k] / parts[2 * k + 1] for k in range(count)]
    return coding


def read_exif(file: TiffFile) -> bytes | None:
    """The first page's captions, EXIF and GPS tags, as the block that other formats hold."""
    page, block = file.pages.first, Image.Exif()
    technical = page.is_shaped or page.is_imagej or page.is_ome
    for code in _CAPTIONS:
        value = None if technical and code == DESCRIPTION else page.tags.valueof(code)
        if isinstance(value, str) and value not in ("", "tifffile.py"):
            block[code] = value
    with forgiving("the EXIF tags"), open(file.filehandle.path, "rb") as source:
        if any(code in page.tags for code in _SUB_IFDS):
            found = Image.Exif()
            found.load_from_fp(source)
            for code in filter(found.__contains__, _SUB_IFDS):
                block[code] = {k: v for k, v in found.get_ifd(code).items() if k != 40965}
        return block.tobytes() if len(block) else None
    return None


def captions(block: bytes | None) -> list[Tag]:
    with forgiving("the EXIF tags"):
        exif = parsed(block)
        return [text(code, exif[code]) for code in _CAPTIONS if isinstance(exif.get(code), str)]
    return []


def sub_directories(block: bytes | None, order: str) -> dict[int, Any]:
    """EXIF's own directories. tifffile cannot write them, so `append` does that afterwards."""
    found, exif = {}, parsed(block)
    for code in filter(exif.__contains__, _SUB_IFDS):
        with forgiving("the EXIF tags"):
            header = (b"II*\0" if order == "<" else b"MM\0*") + bytes(4)
            directory = TiffImagePlugin.ImageFileDirectory_v2(header, group=code)
            directory.update({k: v for k, v in exif.get_ifd(code).items() if k != 40965})
            directory.tobytes()
            found[int(code)] = directory
    return found


def placeholder(code: int) -> Tag:
    return code - 1, 4, 1, 0


def append(file: BinaryIO, directories: dict[int, Any]) -> None:
    """Put each directory at the file's end, and make its `placeholder` point there."""
    file.seek(0)
    with TiffFile(file) as written:
        order = written.byteorder
        entries = {code: written.pages.first.tags[code - 1].offset for code in directories}
    for code, directory in directories.items():
        file.write(bytes(file.seek(0, 2) % 2))
        start = file.tell()
        file.write(directory.tobytes(start))
        file.seek(entries[code])
        file.write(struct.pack(f"{order}HHII", code, 4, 1, start))
