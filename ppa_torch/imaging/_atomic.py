"""Writing a file all at once."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise FileExistsError(f"{path} exists; it is replaced only if overwriting is asked for")


@contextmanager
def atomic_file(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[BinaryIO]:
    """A file to write that appears at ``path`` only once it is complete.

    Examples:
        >>> import tempfile, ppa_torch as ppa
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     with ppa.imaging.atomic_file(f"{folder}/notes.txt") as file:
        ...         file.write(b"whole, or not at all")
        20
    """
    path = Path(path)
    if not overwrite:
        refuse_existing(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            try:
                os.link(
                    draft, path
                )  # Unlike a rename, this fails if another process got there first.
            except OSError:  # Or if the file system has no hard links.
                refuse_existing(path)
            else:
                return
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
