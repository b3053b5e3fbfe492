"""PNG through libpng, which keeps 16-bit colour; Pillow does not. Metadata is copied by chunk."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from ._picture import (
    Picture,
    UnreadableError,
    check_size,
    split_alpha,
    take_orientation,
    upright,
    with_alpha,
)

_SIGNATURE, _HEADER_END = 8, 33
_PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
_COPIED_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"pHYs")
_EXIF_PREFIX = b"Exif\0\0"
_LARGEST_PROFILE = 2**26


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    """Each chunk's name, and the whole chunk with its length and checksum."""
    start, name = _SIGNATURE, b""
    while name != b"IEND":
        end = start + 12 + int.from_bytes(data[start : start + 4], "big")
        if end > len(data):
            raise UnreadableError("the PNG file is truncated")
        name = data[start + 4 : start + 8]
        yield name, memoryview(data)[start:end]
        start = end


def _chunk(name: bytes, content: bytes) -> bytes:
    return (
        struct.pack(">I", len(content))
        + name
        + content
        + struct.pack(">I", zlib.crc32(name + content))
    )


def read(path: Path) -> Picture:
    data = path.read_bytes()
    if len(data) >= _HEADER_END:
        check_size(struct.unpack(">II", data[16:24]))
    chunks = list(_chunks(data))
    contents = {name: bytes(chunk[8:-4]) for name, chunk in chunks if name != b"IDAT"}
    if b"acTL" in contents:
        raise UnreadableError("the PNG file is an animation; expected a single image")
    # Without the other chunks libpng has no metadata to warn about.
    bare = b"".join(
        [data[:_SIGNATURE], *(chunk for name, chunk in chunks if name in _PIXEL_CHUNKS)]
    )
    samples = np.atleast_3d(imagecodecs.png_decode(bare))
    orientation, exif = take_orientation(contents.get(b"eXIf"))
    profile = None
    if b"iCCP" in contents:
        packed = contents[b"iCCP"].split(b"\0", 1)[1][1:]
        profile = zlib.decompressobj().decompress(packed, _LARGEST_PROFILE)
    pixels, alpha = split_alpha(upright(samples, orientation), samples.shape[2] in (2, 4))
    copied = {name: contents[name] for name in _COPIED_CHUNKS if name in contents}
    return Picture(pixels, alpha, profile, exif, {"png": copied})


def objection(picture: Picture) -> str | None:
    if picture.is_stack or picture.pixels.shape[-1] not in (1, 3):
        return "a stack" if picture.is_stack else f"{picture.pixels.shape[-1]} channels"
    return (
        None if picture.pixels.dtype in (np.uint8, np.uint16) else f"{picture.pixels.dtype} pixels"
    )


def write(file: BinaryIO, picture: Picture) -> None:
    data = bytes(imagecodecs.png_encode(with_alpha(picture), level=4))
    chunks = dict(picture.extras.get("png", {}))
    if picture.profile:
        chunks[b"iCCP"] = b"profile\0\0" + zlib.compress(picture.profile)
    if picture.exif:
        chunks[b"eXIf"] = picture.exif.removeprefix(_EXIF_PREFIX)
    file.write(data[:_HEADER_END])
    file.writelines(_chunk(name, content) for name, content in chunks.items())
    file.write(data[_HEADER_END:])
