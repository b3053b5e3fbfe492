"""WebP, BMP, AVIF and HEIC, which are read but not written."""

import importlib
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._colour import coded_colour
from ._metadata import as_viewed, note_companions
from ._picture import Picture, UnreadableError, check_size, split_alpha

_PLUGINS = {"WebP": "WebPImage", "BMP": "BmpImage", "AVIF": "AvifImage"}


def _heic(path: Path) -> tuple[NDArray[Any], dict[Any, Any]]:
    try:
        import pillow_heif
    except ImportError:
        raise UnreadableError(
            "the file is a HEIC image; to read it, run: pip install pillow-heif"
        ) from None
    image = pillow_heif.open_heif(path, convert_hdr_to_8bit=False)
    check_size(image.size)
    pillow_heif.set_orientation(image.info)  # The decoder has turned the pixels already.
    return np.array(image), image.info | {"premultiplied": image.premultiplied_alpha}


def _deep_avif(path: Path) -> NDArray[Any] | None:
    """An AVIF file of 10 or 12 bits, which Pillow would cut to 8, spread over 16."""
    import imagecodecs

    data = path.read_bytes()
    flags = data[data.index(b"av1C") + 6]
    if not flags & 0x40:
        return None
    top = 4095 if flags & 0x20 else 1023
    return np.rint(imagecodecs.avif_decode(data) * np.float32(65535 / top)).astype(np.uint16)


def _by_pillow(path: Path, name: str) -> tuple[NDArray[Any], dict[Any, Any]]:
    """Decode without `Image.open`, whose size limit is below what cameras make."""
    kind = getattr(importlib.import_module(f"PIL.{_PLUGINS[name]}Plugin"), f"{_PLUGINS[name]}File")
    with kind(path) as image:
        check_size(image.size)
        if getattr(image, "is_animated", False):
            raise UnreadableError(
                f"the {image.format} file is an animation; expected a single image"
            )
        mode = (
            "L" if image.mode in ("1", "L", "LA") else "RGB"
        ) + "A" * image.has_transparency_data
        deep = _deep_avif(path) if image.format == "AVIF" else None
        return np.array(image.convert(mode)) if deep is None else deep, image.info


def _boxes(path: Path) -> bytes:
    """The start of a HEIC or AVIF file, where its images are described."""
    with path.open("rb") as file:
        return file.read(2**18).split(b"mdat")[0]


def read(path: Path, name: str) -> Picture:
    samples, info = _heic(path) if name == "HEIC" else _by_pillow(path, name)
    samples = np.atleast_3d(samples)
    pixels, alpha = split_alpha(samples, samples.shape[2] in (2, 4))
    extras = {"dpi": info.get("dpi"), "xmp": info.get("xmp")}
    if info.get("premultiplied"):
        extras["premultiplied"] = True
    if name in ("HEIC", "AVIF"):
        boxes = _boxes(path)
        note_companions(boxes + (info.get("xmp") or b""))
        if not info.get("icc_profile") and (box := re.search(rb"colrnclx\0(.)\0(.)", boxes, re.S)):
            extras |= coded_colour(ord(box[1]), ord(box[2]))
    return as_viewed(Picture(pixels, alpha, info.get("icc_profile"), info.get("exif"), extras))
