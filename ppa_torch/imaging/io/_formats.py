"""Tells an image file's format from its contents."""

import re
from pathlib import Path

from PIL import Image

from ._metadata import forgiving

WRITTEN = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}
SUFFIXES = (*WRITTEN, ".webp", ".bmp", ".avif", ".heic", ".heif")
READ = "PNG, JPEG, TIFF, WebP, BMP, AVIF or HEIC"

_READABLE = {
    "PNG": rb"\x89PNG",
    "JPEG": rb"\xff\xd8\xff",
    "TIFF": rb"II[*+]\0(?!....CR)|MM\0[*+]|(II|MM).?$",
    "WebP": rb"RIFF....WEBP",
    "BMP": rb"BM.{12}[\x0c(48@l|]\0",
    "AVIF": rb"....ftyp(.{4}){0,8}avi[fs]",
    "HEIC": rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)",
}
_OTHERS = {
    "camera raw": rb"II\*\0....CR|....ftypcrx|FUJIFILM|II(RO|RS|U\0)",
    "JPEG XL": rb"\xff\x0a|....JXL ",
    "OpenEXR": rb"v/1\x01",
    "Radiance HDR": rb"#\?(RADIANCE|RGBE)",
    "Zeiss CZI": rb"ZISRAW",
    "Nikon ND2": rb"\xda\xce\xbe\x0a",
    "Leica LIF": rb"p\0\0\0....\*",
    "DICOM": rb".{128}DICM",
    "PDF": rb"%PDF",
    "SVG": rb"(<\?xml.*)?<svg",
    "MP4 or QuickTime video": rb"....ftyp",
}
"""The signatures of formats that Pillow does not know."""


def _matching(signatures: dict[str, bytes], start: bytes) -> str | None:
    return next((name for name, mark in signatures.items() if re.match(mark, start, re.S)), None)


def format_of(path: Path) -> str:
    """The name of a format that can be read. For any other, the error names it if it can."""
    with path.open("rb") as file:
        start = file.read(256)
    if not start:
        raise ValueError("the file is empty")
    if name := _matching(_READABLE, start):
        return name
    name = _matching(_OTHERS, start)
    if name is None:
        with forgiving(), Image.open(path) as image:
            name = image.format
    if name is None:
        raise ValueError(f"the file is not a {READ} image")
    raise ValueError(
        f"the file's format is {name}, which cannot be read; convert it to PNG or TIFF"
    )
