"""Tells an image file's format from its contents."""

import re
import zlib
from contextlib import suppress
from pathlib import Path

from PIL import Image

from ._metadata import forgiving

WRITTEN = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}
WRITTEN |= {".fits": "FITS", ".fit": "FITS", ".fts": "FITS", ".nii": "NIfTI", ".nii.gz": "NIfTI"}
MICROSCOPES = {".czi": "CZI", ".lif": "LIF", ".nd2": "ND2", ".dv": "DeltaVision", ".zarr": "Zarr"}
"""The formats that are read as `Stack`s."""
SUFFIXES = (*WRITTEN, *MICROSCOPES, ".webp", ".bmp", ".avif", ".heic", ".heif")
READ = "PNG, JPEG, TIFF, WebP, BMP, AVIF, HEIC, FITS, NIfTI, OME-Zarr, CZI, LIF, ND2 or DeltaVision"

_ZARR_FILES = "zarr.json", ".zgroup", ".zarray"
_READABLE = {
    "NIfTI": rb"(\x5c\x01\0\0|\0\0\x01\x5c).{340}n\+1\0|....n\+2\0",
    "PNG": rb"\x89PNG",
    "JPEG": rb"\xff\xd8\xff",
    "TIFF": rb"II[*+]\0(?!....CR)|MM\0[*+]|(II|MM).?$",
    "WebP": rb"RIFF....WEBP",
    "BMP": rb"BM.{12}[\x0c(48@l|]\0",
    "AVIF": rb"....ftyp(.{4}){0,8}avi[fs]",
    "HEIC": rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)",
    "FITS": rb"SIMPLE  =",
    "CZI": rb"ZISRAW",
    "ND2": rb"\xda\xce\xbe\x0a",
    "LIF": rb"p\0\0\0....\*",
    "DeltaVision": rb".{96}(\xa0\xc0|\xc0\xa0)",
}
_OTHERS = {
    "camera raw": rb"II\*\0....CR|....ftypcrx|FUJIFILM|II(RO|RS|U\0)",
    "JPEG XL": rb"\xff\x0a|....JXL ",
    "OpenEXR": rb"v/1\x01",
    "Radiance HDR": rb"#\?(RADIANCE|RGBE)",
    "HDF5, such as Imaris": rb"\x89HDF",
    "MRC": rb".{208}MAP ",
    "NRRD": rb"NRRD",
    "Olympus OIR": rb"OLYMPUSRAW",
    "PDF": rb"%PDF",
    "SVG": rb"(<\?xml.*)?<svg",
    "MP4 or QuickTime video": rb"....ftyp",
}
"""The signatures of formats that Pillow does not know."""


def _matching(signatures: dict[str, bytes], start: bytes) -> str | None:
    return next((name for name, mark in signatures.items() if re.match(mark, start, re.S)), None)


def suffix_of(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / name).is_file() for name in _ZARR_FILES)


def _start_of(path: Path) -> bytes:
    """The first bytes, or those of the NIfTI file that gzip has packed."""
    with path.open("rb") as file:
        start = file.read(4096)
    with suppress(zlib.error):
        if re.match(
            _READABLE["NIfTI"], inner := zlib.decompressobj(31).decompress(start, 352), re.S
        ):
            return inner
    return start[:352]


def format_of(path: Path) -> str:
    """The name of a format that can be read. For any other, the error names it if it can."""
    if is_zarr(path):
        return "Zarr"
    start = _start_of(path)
    if not start:
        raise ValueError("the file is empty")
    # A DICOM file may begin with a TIFF header. If its name says that it is one, it is read so.
    is_dicom = start[128:132] == b"DICM" and WRITTEN.get(suffix_of(path)) != "TIFF"
    if not is_dicom and (name := _matching(_READABLE, start)):
        return name
    name = "DICOM" if start[128:132] == b"DICM" else _matching(_OTHERS, start)
    if name is None:
        with forgiving(), Image.open(path) as image:
            name = image.format
    if name is None:
        raise ValueError(f"the file is not a {READ} image")
    raise ValueError(
        f"the file's format is {name}, which cannot be read; convert it to PNG or TIFF"
    )
