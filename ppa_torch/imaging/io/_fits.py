"""FITS through astropy. The first image is the picture, and all else in the file is kept."""

import io
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ... import _checks
from ..._extras import optional
from ._metadata import note_loss
from ._picture import Picture, UnreadableError, check_size

_STALE = "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM", "BLANK", "BSCALE", "BZERO"


def objection(picture: Picture) -> str | None:
    count = picture.pixels.shape[-1]
    return f"{count} channels" if count > 1 else None if picture.alpha is None else "transparency"


def read(path: Path) -> Picture:
    fits = optional("astropy.io.fits", "fits", "a FITS file")
    with fits.open(path, memmap=False) as file:
        images = [k for k, unit in enumerate(file) if unit.is_image and unit.shape]
        if not images:
            raise UnreadableError("the FITS file holds no image")
        shape = file[images[0]].shape
        check_size(shape)
        space = (*(size for size in shape[:-2] if size > 1), *(1, *shape)[-2:])
        if len(space) > 3:
            raise UnreadableError(f"the FITS image has shape {shape}; expected at most three axes")
        data = file[images[0]].data
        if len(images) > 1:
            message = f"the FITS file holds {len(images)} images, and only the first is read"
            _checks.warn(message, _checks.InputWarning)
    pixels = data.astype(data.dtype.newbyteorder("=")).reshape(*space, 1)
    return Picture(pixels, extras={"fits": (path.read_bytes(), images[0]), "blanks": True})


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    fits, data = optional("astropy.io.fits", "fits", "a FITS file"), picture.pixels[..., 0]
    units = fits.HDUList([fits.PrimaryHDU(data)])
    if "fits" in picture.extras:
        contents, index = picture.extras["fits"]
        units = fits.open(io.BytesIO(contents))
        old, header = units[index], units[index].header.copy()
        for key in _STALE:
            header.remove(key, ignore_missing=True)
        data = data.reshape(old.shape) if np.prod(old.shape) == data.size else data
        units[index] = (fits.ImageHDU if index else fits.PrimaryHDU)(data, header)
    if picture.exif or picture.profile:
        note_loss("the EXIF tags and the colour profile", "FITS has no place for them")
    units.writeto(buffer := io.BytesIO(), output_verify="silentfix+ignore")
    file.write(buffer.getbuffer())
