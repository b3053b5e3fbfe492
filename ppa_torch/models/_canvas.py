"""The periodic domain on which a problem with open or reflecting edges is solved.

Following Almeida and Figueiredo (2013), the image lies on a larger canvas whose other pixels are
not observed. Convolution and differences stay circulant, and the canvas may have any fast size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..functions import Set
from ..operators import fast_size, last_axes


class Canvas(NamedTuple):
    shape: tuple[int, ...]
    image: tuple[int, ...]
    """The shape of the observed image."""
    offset: tuple[int, ...]
    """Where the image begins."""
    extent: tuple[int, ...] | None
    """The leading part that TV covers; ``None`` if differences wrap."""

    def embed(self, x: Tensor) -> Tensor:
        """Put an image on the canvas, with its edge values carried outwards."""
        for axis in last_axes(len(self.shape)):
            if x.shape[axis] == self.image[axis] != self.shape[axis]:
                x = x.index_select(axis, self._positions(axis, x).clamp(0, self.image[axis] - 1))
        return x

    def observed(self, like: Tensor) -> Tensor:
        """1 on the image and 0 around it."""
        mask = like.new_ones((1,) * like.ndim)
        for axis in last_axes(len(self.shape)):
            index = self._positions(axis, like).reshape((-1,) + (1,) * (-1 - axis))
            mask = mask * ((index >= 0) & (index < self.image[axis]))
        return mask

    def whole(self) -> "Canvas":
        """The same canvas, seen as all image, so that nothing is cropped."""
        return self._replace(image=self.shape, offset=(0,) * len(self.shape))

    def crop(self, x: Tensor) -> Tensor:
        for axis in last_axes(len(self.shape)):
            x = x.narrow(axis, self.offset[axis], self.image[axis])
        return x.contiguous()

    def _positions(self, axis: int, like: Tensor) -> Tensor:
        """Each canvas index in image coordinates; the margin is shared between the two edges."""
        size = self.shape[axis]
        before = (size - self.image[axis]) // 2
        index = torch.arange(size, device=like.device)
        return (index - self.offset[axis] + before) % size - before


def make_canvas(image: Sequence[int], kernel: Sequence[int], boundary: str) -> Canvas:
    image, origin = tuple(image), (0,) * len(image)
    if boundary == "circular":
        return Canvas(image, image, origin, None)
    if all(size == 1 for size in kernel):
        return Canvas(image, image, origin, image)
    pairs = list(zip(image, kernel, strict=True))
    if boundary == "reflect":
        shape = tuple(fast_size(size + 2 * (width // 2)) for size, width in pairs)
        return Canvas(shape, image, origin, image)
    scene = tuple(size + width - 1 for size, width in pairs)
    offset = tuple((width - 1) // 2 for width in kernel)
    return Canvas(tuple(fast_size(size) for size in scene), image, offset, scene)


class Mirrored(Set):
    """Canvases whose margins mirror the image, edge pixel included, as far as a kernel reaches."""

    def __init__(self, canvas: Canvas, kernel: Sequence[int]) -> None:
        self.image, self.reach = canvas.image, tuple(width // 2 for width in kernel)

    def project(self, v: Tensor) -> Tensor:
        """Average each pixel with its mirror images. The rest of the canvas is free."""
        return self._tie(v, 0.5)

    def extend(self, v: Tensor) -> Tensor:
        """Fill the margins from the image."""
        return self._tie(v, 0.0)

    def _tie(self, v: Tensor, margin_share: float) -> Tensor:
        v = v.clone()
        for axis in last_axes(len(self.image)):
            size, reach, full = self.image[axis], self.reach[axis], v.shape[axis]
            for inner, outer in ((0, full - reach), (size - reach, size)):
                near, far = v.narrow(axis, inner, reach), v.narrow(axis, outer, reach)
                tied = (1 - margin_share) * near + margin_share * far.flip(axis)
                v.narrow(axis, inner, reach).copy_(tied)
                v.narrow(axis, outer, reach).copy_(tied.flip(axis))
        return v
