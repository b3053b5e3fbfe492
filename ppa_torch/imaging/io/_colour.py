"""Converts colour information that one format can hold and another cannot."""

from dataclasses import replace
from typing import Any

import numpy as np

from ._metadata import note_loss
from ._picture import Picture

_BT_709, _UNSPECIFIED = 1, 2
_LIKE_SRGB = (1, 2, 6, 13, 14, 15)
"""Transfer functions, numbered as in ITU-T H.273, that viewers show as they do sRGB's."""


def coded_colour(primaries: int, transfer: int) -> dict[str, Any]:
    """The extras for a HEIC or AVIF file's ``nclx`` box, which PNG holds as its ``cICP`` chunk."""
    if primaries in (_BT_709, _UNSPECIFIED) and transfer in _LIKE_SRGB:
        return {}
    primaries = _BT_709 if primaries == _UNSPECIFIED else primaries
    transfer = 13 if transfer == _UNSPECIFIED else transfer
    return {"png": {b"cICP": bytes([primaries, transfer, 0, 1])}}


def _rgb(picture: Picture) -> Picture:
    """Convert from YCbCr, by section 21 of the TIFF 6.0 specification."""
    top, coding = np.iinfo(picture.pixels.dtype).max, picture.extras.get("ycbcr", {})
    red, green, blue = coding.get("weights", (0.299, 0.587, 0.114))
    middle = (top + 1) // 2
    black, white = np.reshape(coding.get("codes", (0, top, middle, top, middle, top)), (3, 2)).T
    scale = np.divide([top, middle - 1, middle - 1], white - black).astype(np.float32)
    y, cb, cr = np.moveaxis((picture.pixels - black.astype(np.float32)) * scale, -1, 0)
    r, b = y + cr * (2 - 2 * red), y + cb * (2 - 2 * blue)
    pixels = np.stack([r, (y - red * r - blue * b) / green, b], -1).round().clip(0, top)
    return replace(picture, pixels=pixels.astype(picture.pixels.dtype))


def for_format(picture: Picture, name: str) -> Picture:
    """``picture`` in colours that the format ``name`` has, with a warning if that loses any."""
    code = picture.extras.get("png", {}).get(b"cICP", b"")
    if name != "PNG" and len(code) > 1 and coded_colour(*code[:2]) and not picture.profile:
        note_loss(
            f"the colour space (nclx primaries {code[0]}, transfer function {code[1]})",
            f"{name} has no place for it; PNG has",
        )
    for own in {"FITS", "NIfTI"} - {name}:
        if own.lower() in picture.extras:
            note_loss(f"the {own} header", f"{name} has no place for it")
    return _rgb(picture) if name != "TIFF" and picture.extras.get("colour") == "YCbCr" else picture
