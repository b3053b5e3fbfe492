"""NIfTI through nibabel. Its first axis is our last, and its fourth becomes separate channels."""

import gzip
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..._extras import optional
from ._picture import Picture, UnreadableError, check_size

_MICROMETRES = {"meter": 1e6, "mm": 1e3, "micron": 1.0}


def objection(picture: Picture) -> str | None:
    return None if picture.alpha is None else "transparency"


def read(path: Path) -> Picture:
    nibabel, contents = optional("nibabel", "nifti", "a NIfTI file"), path.read_bytes()
    contents = gzip.decompress(contents) if contents.startswith(b"\x1f\x8b") else contents
    image = (nibabel.Nifti2Image if contents[4:7] == b"n+2" else nibabel.Nifti1Image).from_bytes(
        contents
    )
    check_size(image.shape[:3])
    data = np.asanyarray(image.dataobj)
    if data.dtype.kind not in "iuf":
        raise UnreadableError(f"the NIfTI file holds {data.dtype}; expected real numbers")
    scaled = data.dtype.kind != image.get_data_dtype().kind
    data = data.astype(np.float32 if scaled else data.dtype.newbyteorder("="))
    pixels = np.ascontiguousarray(data.reshape(*(*data.shape, 1, 1)[:3], -1).transpose(2, 1, 0, 3))
    unit, zooms = _MICROMETRES.get(image.header.get_xyzt_units()[0]), image.header.get_zooms()
    voxel = [unit * float(zooms[k]) if unit and k < len(zooms) else None for k in (2, 1, 0)]
    extras = {"nifti": image.header, "voxel": tuple(voxel), "planes": True, "separate": True}
    return Picture(pixels if len(pixels) > 1 else pixels[0], extras=extras | {"blanks": True})


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    nibabel, header = optional("nibabel", "nifti", "a NIfTI file"), picture.extras.get("nifti")
    data = (picture.pixels if picture.is_stack else picture.pixels[None]).transpose(2, 1, 0, 3)
    data = data[..., 0] if data.shape[-1] == 1 else data
    if header is not None:
        shape = header.get_data_shape()
        kind = (
            nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
        )
        image = kind(data.reshape(shape) if np.prod(shape) == data.size else data, None, header)
        image.set_data_dtype(data.dtype)
    else:
        voxel = picture.extras.get("voxel", (None,) * 3)
        affine = np.diag([size or 1.0 for size in voxel[::-1]] + [1.0])
        image = nibabel.Nifti1Image(data, affine, dtype=data.dtype)
        image.header.set_xyzt_units("micron" if any(voxel) else None)
    contents = image.to_bytes()
    file.write(gzip.compress(contents, 6) if name.lower().endswith(".gz") else contents)
