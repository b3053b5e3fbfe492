"""Reading and writing image files."""

import importlib
import os
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import BinaryIO

from ._atomic import guarded_file
from ._colour import for_format
from ._formats import MICROSCOPES, SUFFIXES, WRITTEN, format_of, is_zarr, suffix_of
from ._picture import Picture, decoding


def _codec(name: str) -> ModuleType:
    return importlib.import_module(".tiff" if name == "TIFF" else f"._{name.lower()}", __package__)


def read_image(path: str | os.PathLike[str]) -> Picture:
    """Read an image file, or one stack from a microscope's, upright and at its full depth.

    The contents decide the format, not the name. Palettes are expanded, and fewer than 8 bits
    become 8. A file that is truncated, damaged or too large raises ``ValueError``.

    Examples:
        >>> import tempfile, PIL.Image, ppa_torch as ppa
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     PIL.Image.new("RGB", (6, 4)).save(f"{folder}/black.png")
        ...     ppa.imaging.read_image(f"{folder}/black.png").pixels.shape
        (4, 6, 3)
    """
    name = format_of(Path(path))
    with decoding(name):
        if name in WRITTEN.values():
            return _codec(name).read(Path(path))
        if name in MICROSCOPES.values():
            return _codec("stacks").read(Path(path))
        return _codec("read_only").read(Path(path), name)


def writer(path: Path, picture: Picture) -> Callable[[BinaryIO, Picture], None]:
    """Writes the format that ``path``'s suffix names, if that can hold all of ``picture``."""
    name = WRITTEN.get(suffix_of(path))
    if name is None:
        raise ValueError(
            f"{path} has the suffix {path.suffix!r}; expected one of {', '.join(WRITTEN)}"
        )
    objection = _codec(name).objection(picture)
    if objection is not None:
        raise ValueError(f"{name} cannot hold {objection}; write {path.stem}.tif instead")
    return lambda file, final: _codec(name).write(file, for_format(final, name), path.name)


def write_image(path: str | os.PathLike[str], picture: Picture, *, overwrite: bool = False) -> None:
    """Write ``picture`` atomically, in the format that the suffix names.

    A format that would lose depth, transparency or slices raises ``ValueError``, and an existing
    file ``FileExistsError`` unless ``overwrite``.

    Examples:
        >>> import tempfile, numpy as np, ppa_torch as ppa
        >>> picture = ppa.imaging.Picture(np.zeros((4, 6, 3), np.uint16))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ppa.imaging.write_image(f"{folder}/black.png", picture)
    """
    write = writer(Path(path), picture)
    with guarded_file(Path(path), overwrite) as file:
        write(file, picture)


def image_files(folder: str | os.PathLike[str]) -> list[Path]:
    """The images directly in ``folder``, by name; hidden files are left out.

    Examples:
        >>> import tempfile, PIL.Image, ppa_torch as ppa
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     PIL.Image.new("RGB", (6, 4)).save(f"{folder}/black.png")
        ...     [path.name for path in ppa.imaging.image_files(folder)]
        ['black.png']
    """
    files = (path for path in Path(folder).iterdir() if not path.name.startswith("."))
    named = (path for path in files if suffix_of(path) in SUFFIXES)
    return sorted(path for path in named if not path.is_dir() or is_zarr(path))
