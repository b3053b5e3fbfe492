"""An image file's contents, whatever its format."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ... import _checks

MAX_PIXELS = 500_000_000
"""Larger files are refused before they are decoded. Pixel-shift cameras reach 400 million."""


class UnreadableError(ValueError):
    """A file is refused for a reason that the message gives in full."""


@contextmanager
def decoding(name: str) -> Iterator[None]:
    """Gives one kind of error for a file of the format ``name``, whichever decoder fails."""
    try:
        yield
    except (UnreadableError, MemoryError, ImportError):
        raise
    except Image.DecompressionBombError as error:
        raise UnreadableError(f"the {name} file is too large for Pillow ({error})") from error
    except Exception as error:  # Each decoder has exception types of its own.
        _checks.pass_on_signals(error)
        raise UnreadableError(f"the {name} file is truncated or damaged ({error})") from error


@dataclass(frozen=True)
class Picture:
    """Pixels as a viewer shows them, and what must survive a restoration.

    Attributes:
        pixels: ``(H, W, C)``, or ``(D, H, W, C)`` for a stack, in the file's own type.
        alpha: The same shape with one channel, if the file has transparency.
        profile: The ICC colour profile.
        exif: The EXIF block. Its orientation, if it has one, says that the pixels are upright.
        extras: Other metadata. Any format takes ``"xmp"`` and ``"dpi"``; what only one format can
            hold stands under that format's name.

    Examples:
        >>> import numpy as np, ppa_torch as ppa
        >>> ppa.imaging.Picture(np.zeros((9, 4, 6, 1), np.uint16)).is_stack
        True
    """

    pixels: NDArray[Any]
    alpha: NDArray[Any] | None = None
    profile: bytes | None = None
    exif: bytes | None = None
    extras: dict[str, Any] = field(default_factory=dict)

    @property
    def is_stack(self) -> bool:
        return self.pixels.ndim == 4


def check_size(shape: Sequence[int]) -> None:
    if not 0 < math.prod(shape) <= MAX_PIXELS:
        size = "×".join(map(str, shape))
        raise UnreadableError(f"the image is {size} pixels; expected 1 to {MAX_PIXELS:,} in all")


def upright(samples: NDArray[Any], orientation: int) -> NDArray[Any]:
    """Apply an EXIF orientation to ``(..., H, W, C)``."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(-3, -2)
    flips = {2: (-2,), 3: (-3, -2), 4: (-3,), 6: (-2,), 7: (-3, -2), 8: (-3,)}
    return np.ascontiguousarray(np.flip(samples, flips.get(orientation, ())))


def split_alpha(samples: NDArray[Any], has_alpha: bool) -> tuple[NDArray[Any], NDArray[Any] | None]:
    return (samples[..., :-1], samples[..., -1:]) if has_alpha else (samples, None)


def with_alpha(picture: Picture) -> NDArray[Any]:
    """All samples, with no channel axis if there is only one."""
    parts = [picture.pixels] if picture.alpha is None else [picture.pixels, picture.alpha]
    samples = np.concatenate(parts, -1)
    return samples[..., 0] if samples.shape[-1] == 1 else samples


def plain_colours(picture: Picture) -> str | None:
    """What a format that has only grey and RGB images could not hold of ``picture``."""
    channels, space = picture.pixels.shape[-1], picture.extras.get("colour")
    is_convertible = space == "YCbCr" and picture.pixels.dtype.kind == "u"
    if picture.is_stack or not (space is None or is_convertible):
        return "a stack" if picture.is_stack else f"{space} colour"
    return None if channels in (1, 3) else f"{channels} channels"
