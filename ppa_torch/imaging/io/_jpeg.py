"""JPEG through Pillow."""

import re
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, JpegImagePlugin

from ._metadata import EXIF_PREFIX, as_viewed, note_companions, note_loss
from ._picture import Picture, check_size, plain_colours, with_alpha

_LARGEST_SEGMENT = 65500


class _File(JpegImagePlugin.JpegImageFile):
    """Opens a JPEG without `Image.open`, whose size limit is below what cameras make."""

    def getexif(self) -> Image.Exif:
        """Tolerate odd EXIF data. Pillow reads the resolution from it as it opens a file, and would
        fail.
        """
        return Image.Exif()


def read(path: Path) -> Picture:
    with _File(path) as image:
        check_size(image.size)
        info, pixels = image.info, np.atleast_3d(np.array(image))
        captions = b"".join(  # IPTC
            struct.pack(">HH", 0xFFED, len(content) + 2) + content
            for name, content in image.applist
            if name == "APP13"
        )
        headers = b"".join(content for _, content in image.applist)
        if "mp" in info:  # More images follow, and a gain map may be named in its own header alone.
            data = path.read_bytes()
            starts = (found.start() for found in re.finditer(rb"\xff\xd8\xff", data))
            headers += b"".join(data[start : start + _LARGEST_SEGMENT] for start in starts)
        note_companions(headers)
        extras = {
            "cmyk": image.mode == "CMYK",
            "dpi": info.get("dpi") if info.get("jfif_unit") in (1, 2) else None,
            "xmp": info.get("xmp"),
            "jpeg": {"comment": info.get("comment"), "extra": captions},
        }
    return as_viewed(Picture(pixels, None, info.get("icc_profile"), info.get("exif"), extras))


def objection(picture: Picture) -> str | None:
    if picture.alpha is not None:
        return "transparency"
    is_ink = picture.extras.get("cmyk") and picture.pixels.shape[2:] == (4,)
    if not is_ink and plain_colours(picture):
        return plain_colours(picture)
    return None if picture.pixels.dtype == np.uint8 else f"{picture.pixels.dtype} pixels"


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    samples = with_alpha(picture)
    mode = {1: "L", 3: "RGB", 4: "CMYK"}[picture.pixels.shape[-1]]
    options: dict[str, Any] = dict(picture.extras.get("jpeg", {}))
    exif = picture.exif and EXIF_PREFIX + picture.exif.removeprefix(EXIF_PREFIX)
    for kind, block in ("exif", exif), ("xmp", picture.extras.get("xmp")):
        if block and len(block) > _LARGEST_SEGMENT:
            note_loss(f"the {kind.upper()} block", "it is too long for a JPEG file")
        elif block:
            options[kind] = block
    if max(picture.extras.get("dpi", [2**16])) < 2**16 - 1:
        options["dpi"] = picture.extras["dpi"]
    Image.frombytes(mode, samples.shape[1::-1], samples.tobytes()).save(
        file, "JPEG", quality=95, subsampling=0, icc_profile=picture.profile, **options
    )
