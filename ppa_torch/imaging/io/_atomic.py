"""Writes a file atomically: it appears complete, or not at all."""

import io
import os
import secrets
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_drafts: dict[Path, int] = {}
"""The unfinished files, each with the process that writes it."""


class _Guarded(io.BufferedRandom):
    """A file that hides its descriptor. Pillow and NumPy would write straight to that, and both
    overlook a write that a full disk cuts short.
    """

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


def refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise FileExistsError(f"{path} exists; it is replaced only if overwriting is asked for")


def _end(number: int, frame: object) -> None:
    """Remove the drafts, and let the signal end the process as it would have."""
    for draft, owner in list(_drafts.items()):
        if owner == os.getpid():
            draft.unlink(missing_ok=True)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


@contextmanager
def _draft_beside(path: Path) -> Iterator[Path]:
    """A hidden name that is removed afterwards, even if the process is told to end."""
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    endings = _ENDINGS if threading.current_thread() is threading.main_thread() else []
    unhandled = [number for number in endings if signal.getsignal(number) == signal.SIG_DFL]
    try:
        _drafts[draft] = os.getpid()
        for number in unhandled:
            signal.signal(number, _end)
        yield draft
    finally:
        draft.unlink(missing_ok=True)
        _drafts.pop(draft, None)
        for number in unhandled:
            if signal.getsignal(number) == _end:
                signal.signal(number, signal.SIG_DFL)


@contextmanager
def _whole(
    path: Path, overwrite: bool, kind: type[io.BufferedRandom]
) -> Iterator[io.BufferedRandom]:
    if not overwrite:
        refuse_existing(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with _draft_beside(path) as draft:
        with draft.open("x+b", buffering=0) as raw, kind(raw) as file:
            yield file
            file.flush()
            os.fsync(raw.fileno())
        if not overwrite:
            try:
                os.link(draft, path)  # Unlike a rename, this fails if another process came first.
            except OSError:  # This also happens if the file system has no hard links.
                refuse_existing(path)
            else:
                return
        draft.replace(path)


@contextmanager
def guarded_file(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """As `atomic_file`, for the package's own writers: every write is checked."""
    with _whole(path, overwrite, _Guarded) as file:
        yield file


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
    with _whole(Path(path), overwrite, io.BufferedRandom) as file:
        yield file
        # A writer that used the descriptor may have overlooked a full disk, so try one more byte.
        file.flush()
        size = file.raw.seek(0, os.SEEK_END)
        file.raw.write(b"\0")
        file.raw.truncate(size)
