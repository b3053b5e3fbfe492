"""Reading and writing image files."""

import importlib
import os
from pathlib import Path
from types import ModuleType

from ._atomic import atomic_file
from ._picture import Picture, UnreadableError

SUFFIXES = {".png": "png", ".jpg": "jpeg", ".jpeg": "jpeg", ".tif": "tiff", ".tiff": "tiff"}
_SIGNATURES = {b"\x89PNG": "png", b"\xff\xd8\xff": "jpeg", b"II": "tiff", b"MM": "tiff"}


def _codec(name: str) -> ModuleType:
    return importlib.import_module(f"._{name}", __package__)


def read_image(path: str | os.PathLike[str]) -> Picture:
    """Read a PNG, JPEG or TIFF file, upright and at its full depth.

    The contents decide the format, not the name. Palettes are expanded, and fewer than 8 bits
    become 8. A file that is truncated, damaged or too large raises ``ValueError``.
    """
    path = Path(path)
    with path.open("rb") as file:
        start = file.read(4)
    name = next((name for mark, name in _SIGNATURES.items() if start.startswith(mark)), None)
    if name is None:
        raise ValueError(
            "the file is not a PNG, JPEG or TIFF image" if start else "the file is empty"
        )
    codec = _codec(name)
    try:
        return codec.read(path)
    except (UnreadableError, MemoryError):
        raise
    except Exception as error:  # Each decoder has exception types of its own.
        raise ValueError(f"the {name.upper()} file is truncated or damaged ({error})") from error


def writer(path: Path, picture: Picture) -> ModuleType:
    """The codec that ``path``'s suffix names, if it can hold all of ``picture``."""
    name = SUFFIXES.get(path.suffix.lower())
    if name is None:
        raise ValueError(
            f"{path} has the suffix {path.suffix!r}; expected one of {', '.join(SUFFIXES)}"
        )
    objection = _codec(name).objection(picture)
    if objection is not None:
        raise ValueError(f"{name.upper()} cannot hold {objection}; write {path.stem}.tif instead")
    return _codec(name)


def write_image(path: str | os.PathLike[str], picture: Picture, *, overwrite: bool = False) -> None:
    """Write ``picture`` atomically, in the format that the suffix names.

    A format that would lose depth, transparency or slices raises ``ValueError``, and an existing
    file ``FileExistsError`` unless ``overwrite``.
    """
    codec = writer(Path(path), picture)
    with atomic_file(path, overwrite=overwrite) as file:
        codec.write(file, picture)


def image_files(folder: str | os.PathLike[str]) -> list[Path]:
    """The images directly in ``folder``, by name; hidden files are left out."""
    files = (path for path in Path(folder).iterdir() if not path.name.startswith("."))
    return sorted(path for path in files if path.suffix.lower() in SUFFIXES and not path.is_dir())
