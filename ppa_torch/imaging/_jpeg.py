"""JPEG through Pillow."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image, JpegImagePlugin

from ._picture import Picture, check_size, take_orientation, upright, with_alpha


def read(path: Path) -> Picture:
    # Image.open would apply Pillow's own size limit, which is below what cameras make.
    with JpegImagePlugin.JpegImageFile(path) as image:
        check_size(image.size)
        orientation, exif = take_orientation(image.info.get("exif"))
        pixels = upright(np.atleast_3d(np.array(image)), orientation)
        extras = {"cmyk": image.mode == "CMYK", "jpeg": {"dpi": image.info.get("dpi", (0, 0))}}
        return Picture(pixels, None, image.info.get("icc_profile"), exif, extras)


def objection(picture: Picture) -> str | None:
    channels = picture.pixels.shape[-1]
    if picture.is_stack or picture.alpha is not None:
        return "a stack" if picture.is_stack else "transparency"
    if channels not in (1, 3) and not picture.extras.get("cmyk"):
        return f"{channels} channels"
    return None if picture.pixels.dtype == np.uint8 else f"{picture.pixels.dtype} pixels"


def write(file: BinaryIO, picture: Picture) -> None:
    samples = with_alpha(picture)
    mode = {1: "L", 3: "RGB", 4: "CMYK"}[picture.pixels.shape[-1]]
    Image.frombytes(mode, samples.shape[1::-1], samples.tobytes()).save(
        file,
        "JPEG",
        quality=95,
        subsampling=0,
        icc_profile=picture.profile,
        exif=picture.exif or b"",
        **picture.extras.get("jpeg", {}),
    )
