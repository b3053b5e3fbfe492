"""An image file's contents, whatever its format."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

MAX_PIXELS = 500_000_000
"""Larger files are refused before they are decoded. Pixel-shift cameras reach 400 million."""

ORIENTATION_TAG = 274


class UnreadableError(ValueError):
    """A file is refused for a reason that the message gives in full."""


@dataclass(frozen=True)
class Picture:
    """Pixels as a viewer shows them, and what must survive a restoration.

    Attributes:
        pixels: ``(H, W, C)``, or ``(D, H, W, C)`` for a stack, in the file's own type.
        alpha: The same shape with one channel, if the file has transparency.
        profile: The ICC colour profile.
        exif: The EXIF block, without its orientation.
        extras: Tags that only the same format can hold, under that format's name.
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


def take_orientation(block: bytes | None) -> tuple[int, bytes | None]:
    """The orientation in an EXIF block, and the block without it."""
    from PIL import Image

    if not block:
        return 1, None
    exif = Image.Exif()
    exif.load(block)
    orientation = exif.pop(ORIENTATION_TAG, 1)
    return orientation, exif.tobytes() if len(exif) else None
