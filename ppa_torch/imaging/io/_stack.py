"""A microscope's image of any size, with the axes TCZYX, which is read only when it is sliced."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._picture import UnreadableError

AXES = "TCZYX"
_SLAB = 2**26
"""The bytes that are held to pass planes between two layouts, unless one plane is larger."""


@dataclass(frozen=True)
class Sliced:
    """An array-like ``data`` with a letter for each axis, seen with the ``shown`` axes in their
    order. An axis that it lacks has length 1, and one that is not shown is ``fixed``."""

    data: Any
    axes: str
    shown: str = AXES
    fixed: dict[str, int] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = dict(zip(self.axes, self.data.shape, strict=True))
        return tuple(int(sizes.get(axis, 1)) for axis in self.shown)

    @property
    def ndim(self) -> int:
        return len(self.shown)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.data.dtype).newbyteorder("=")

    def __getitem__(self, slices: Any) -> NDArray[Any]:
        wanted = dict(zip(self.shown, slices, strict=True))
        index = [
            wanted.get(axis) or slice(at := self.fixed.get(axis, 0), at + 1) for axis in self.axes
        ]
        block = np.array(self.data[tuple(index)], self.dtype)
        order = sorted(range(block.ndim), key=lambda k: self.shown.find(self.axes[k]))
        shape = [len(range(size)[each]) for size, each in zip(self.shape, slices, strict=True)]
        return block.transpose(order).reshape(shape)

    def volume(self, time: int, channel: int, axes: str = "ZYX") -> "Sliced":
        return replace(self, shown=axes, fixed=self.fixed | {"T": time, "C": channel})


@dataclass(frozen=True)
class Stack:
    """Lengths are in µm, and what the file does not say is ``None``."""

    pixels: Sliced
    name: str = ""
    voxel: Sequence[float | None] = (None, None, None)
    channels: Sequence[str | None] = ()
    wavelengths: Sequence[float | None] = ()
    """That of each channel's emitted light."""
    numerical_aperture: float | None = None
    refractive_index: float | None = None
    interval: float | None = None
    """The seconds between two time points."""


def split(data: Any, axes: str, name: str = "", **facts: Any) -> list[Stack]:
    """One stack for each position, scene or other index along an axis that is none of TCZYX.
    Colour samples ``S`` are channels, if there are no others."""
    sizes = dict(zip(axes, data.shape, strict=False))
    if len(sizes) != len(data.shape) or len(axes) != len(sizes):
        raise UnreadableError(f"the axes are {axes}; expected a letter for each of {data.shape}")
    if sizes.get("S", 1) > 1 and sizes.get("C", 1) == 1:
        axes = axes.replace("C", "c").replace("S", "C")
    others = {axis: size for axis, size in zip(axes, data.shape, strict=True) if axis not in AXES}
    stacks = []
    for index in itertools.product(*map(range, others.values())):
        fixed = dict(zip(others, index, strict=True))
        place = "".join(f" {axis}{at}" for axis, at in fixed.items() if others[axis] > 1)
        stacks.append(Stack(Sliced(data, axes, AXES, fixed), (name + place).strip(), **facts))
    return stacks


def slabs(shape: Sequence[int], itemsize: int, budget: int = _SLAB) -> Iterator[tuple[slice, ...]]:
    """Indices of whole planes, up to 16 at a time, that cover a TCZYX array in its order."""
    times, channels, depth, height, width = shape
    count = 2 ** min(max(budget // (height * width * itemsize), 1).bit_length() - 1, 4)
    for t, c, z in itertools.product(range(times), range(channels), range(0, depth, count)):
        yield slice(t, t + 1), slice(c, c + 1), slice(z, z + count), slice(None), slice(None)


class Planes:
    """Gives the planes of a chunked TCZYX array, in any order of the channels, from one slab for
    each."""

    def __init__(self, array: Any) -> None:
        self.array, self.held = array, dict[int, Any]()
        self.count = next(slabs(array.shape, array.dtype.itemsize, _SLAB // array.shape[1]))[2].stop

    def __call__(self, time: int, channel: int, z: int) -> NDArray[Any]:
        first = z - z % self.count
        if self.held.get(channel, [None])[0] != (time, first):
            self.held.pop(channel, None)
            self.held[channel] = (
                (time, first),
                self.array[time, channel, first : first + self.count],
            )
        return self.held[channel][1][z - first]


def number_in(text: str, name: str) -> float | None:
    """The first positive number that XML gives as the attribute or element ``name``."""
    found = re.findall(rf'\b{name}(?:="|>)\s*([0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?)', text)
    return next((value for value in map(float, found) if value > 0), None)
