"""PNG through libpng, which keeps 16-bit colour; Pillow does not. Metadata is copied by chunk."""

import logging
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from ._metadata import EXIF_PREFIX, as_viewed, forgiving
from ._picture import Picture, UnreadableError, check_size, plain_colours, split_alpha, with_alpha

_SIGNATURE, _HEADER_END = 8, 33
_PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
_COPIED_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"pHYs")
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_XMP = b"XML:com.adobe.xmp\0"
_LARGEST_BLOCK = 2**26
_INCH = 0.0254

# libpng says this of every interlaced file, and decodes it correctly.
logging.getLogger("imagecodecs").addFilter(lambda said: "Interlace" not in said.getMessage())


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
    profile, texts = None, []
    copied = {name: contents[name] for name in _COPIED_CHUNKS if name in contents}
    extras: dict[str, Any] = {"png": copied}
    if b"iCCP" in contents:
        with forgiving("the colour profile"):
            profile = _inflated(contents[b"iCCP"].split(b"\0", 1)[1][1:])
    if copied.get(b"pHYs", b"")[8:] == b"\1":  # In pixels per metre, not just their aspect.
        extras["dpi"] = [_INCH * count for count in struct.unpack(">IIx", copied.pop(b"pHYs"))]
    for name, content in ((name, bytes(c[8:-4])) for name, c in chunks if name in _TEXT_CHUNKS):
        if name == b"iTXt" and content.startswith(_XMP):
            with forgiving("the XMP block"):
                text = content[len(_XMP) + 2 :].split(b"\0", 2)[2]
                extras["xmp"] = _inflated(text) if content[len(_XMP)] else text
        else:
            texts.append((name, content))
    if texts:
        extras["png text"] = texts
    pixels, alpha = split_alpha(samples, samples.shape[2] in (2, 4))
    return as_viewed(Picture(pixels, alpha, profile, contents.get(b"eXIf"), extras))


def _inflated(packed: bytes) -> bytes:
    return zlib.decompressobj().decompress(packed, _LARGEST_BLOCK)


def objection(picture: Picture) -> str | None:
    dtype = picture.pixels.dtype
    return plain_colours(picture) or (None if dtype in (np.uint8, np.uint16) else f"{dtype} pixels")


def _straight(picture: Picture) -> Picture:
    """The colours with any premultiplied alpha divided out, as PNG needs them."""
    if picture.alpha is None or not picture.extras.get("premultiplied"):
        return picture
    top = np.iinfo(picture.pixels.dtype).max
    colours = np.rint(picture.pixels * (np.float32(top) / picture.alpha.clip(1))).clip(0, top)
    return replace(picture, pixels=colours.astype(picture.pixels.dtype))


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    data = bytes(imagecodecs.png_encode(with_alpha(_straight(picture)), level=4))
    extras = picture.extras
    chunks = dict(extras.get("png", {}))
    if picture.profile:
        chunks[b"iCCP"] = b"profile\0\0" + zlib.compress(picture.profile)
    if picture.exif:
        chunks[b"eXIf"] = picture.exif.removeprefix(EXIF_PREFIX)
    if "dpi" in extras:
        chunks[b"pHYs"] = struct.pack(">IIB", *(round(dpi / _INCH) for dpi in extras["dpi"]), 1)
    if "xmp" in extras:
        chunks[b"iTXt"] = _XMP + bytes(4) + extras["xmp"]
    file.write(data[:_HEADER_END])
    file.writelines(_chunk(*chunk) for chunk in [*chunks.items(), *extras.get("png text", ())])
    file.write(data[_HEADER_END:])
