"""Which of an image's axes are space, channels and batch: as told, as labelled, or as guessed."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from ... import _checks
from ..._arrays import as_tensor, is_labelled
from ...problems import as_images, as_map

_MOST_CHANNELS = 4
_CHANNEL_NAMES = ("c", "ch", "channel", "channels", "band", "bands", "rgb", "color", "colour", "s")
_SPACE_NAMES = (("z", "depth", "plane", "pln"), ("y", "row", "height"), ("x", "col", "width"))


def _named(image: Any, names: tuple[str, ...]) -> int | None:
    dims = [str(dim).lower() for dim in image.dims] if is_labelled(image) else []
    return next((axis for axis, dim in enumerate(dims) if dim in names), None)


def told_channel_axis(image: Any, channel_axis: int | str | None) -> int | str | None:
    """The channel axis, counted from the end, or ``"auto"`` if neither the caller nor the image's
    labels give it.
    """
    if isinstance(channel_axis, str):
        _checks.one_of("channel_axis", channel_axis, ("auto",))
        channel_axis = _named(image, _CHANNEL_NAMES)
        if channel_axis is None and _named(image, _SPACE_NAMES[-1]) is None:
            return "auto"
    if channel_axis is None:
        return None
    _checks.integer("channel_axis", channel_axis, -image.ndim)
    if channel_axis >= image.ndim:
        raise ValueError(f"channel_axis is {channel_axis}; expected less than {image.ndim}")
    return int(channel_axis) % image.ndim - image.ndim


def spatial_axes(image: Any, kernel: Any, channel_axis: int | str | None) -> int:
    """The number of spatial axes: the kernel's, less those that match the image's channels."""
    if channel_axis is None or kernel.ndim < 3 or image.ndim < 3:
        return min(max(kernel.ndim, 1), 3 if channel_axis is None else 2)
    axis = channel_axis if isinstance(channel_axis, int) else _usual_axis(image, 2)
    if axis < -3:
        return 3
    if kernel.ndim > 3:
        return 2 if kernel.ndim == 4 and kernel.shape[0] in (1, image.shape[0]) else 3
    if image.ndim == 3 and channel_axis != "auto":
        return 2
    own = image.shape[axis]
    return 2 if kernel.shape[_usual_axis(kernel, 2)] in (1, own) and own <= _MOST_CHANNELS else 3


def _usual_axis(value: Any, ndim: int) -> int:
    """Channels come before space in a tensor, and after it in an array."""
    return -ndim - 1 if isinstance(value, Tensor) else -1


def channels_first(name: str, value: Any, ndim: int) -> Tensor:
    tensor = as_tensor(name, value)
    return tensor.movedim(_usual_axis(value, ndim), -ndim - 1) if tensor.ndim > ndim else tensor


def _warn_if_doubtful(image: Any, axis: int) -> None:
    count, last = image.shape[axis], image.shape[-1]
    if isinstance(image, Tensor):
        doubtful = type(image) is Tensor and last <= _MOST_CHANNELS < count
    else:
        doubtful = count > _MOST_CHANNELS
    if doubtful:
        _checks.warn(
            f"image has shape {tuple(image.shape)}, and axis {axis % image.ndim} was taken for its "
            f"{count} channels; set channel_axis to the right axis, or to None if there is none",
            _checks.InputWarning,
        )


class Axes(NamedTuple):
    """Converts between an image's own layout and ``(N, C, *space)``."""

    shape: tuple[int, ...]
    space: tuple[int, ...]
    channel: int | None
    guessed: bool

    @classmethod
    def of(cls, image: Any, ndim: int, channel_axis: int | str | None) -> "Axes":
        guessed, count = isinstance(channel_axis, str), image.ndim
        channel = channel_axis if isinstance(channel_axis, int) else None
        if guessed:
            as_images(channels_first("image", image, ndim), ndim, "image")
            if count > ndim:
                channel = _usual_axis(image, ndim)
                _warn_if_doubtful(image, channel)
        channel = None if channel is None else channel % count
        others = [axis for axis in range(count) if axis != channel]
        if len(others) < ndim or 0 in image.shape:
            raise ValueError(
                f"image has shape {tuple(image.shape)}; expected {ndim} spatial axes"
                f"{'' if channel is None else ' beside channel_axis'}, with at least one pixel"
            )
        named = [_named(image, names) for names in _SPACE_NAMES[-ndim:]]
        known = [axis for axis in named if axis is not None and axis != channel]
        space = known if len(known) == ndim else others[-ndim:]
        return cls(tuple(image.shape), tuple(space), channel, guessed)

    @property
    def _order(self) -> list[int]:
        inner = [*([] if self.channel is None else [self.channel]), *self.space]
        return [axis for axis in range(len(self.shape)) if axis not in inner] + inner

    @property
    def arranged(self) -> tuple[int, ...]:
        """``(N, C, *space)``."""
        channels = 1 if self.channel is None else self.shape[self.channel]
        sample = channels, *(self.shape[k] for k in self.space)
        return math.prod(self.shape) // math.prod(sample), *sample

    def arrange(self, x: Tensor) -> Tensor:
        """``x``, of the image's shape, as ``(N, C, *space)``."""
        return x.permute(self._order).reshape(self.arranged)

    def put_back(self, x: Tensor) -> Tensor:
        order = self._order
        return x.reshape([self.shape[k] for k in order]).movedim(list(range(len(order))), order)

    def mask(self, value: Any, images: Tensor) -> Tensor:
        """A mask of one plane or volume, or one laid out as the image, with or without channels."""
        mask = as_tensor("mask", value)
        if not self.guessed and mask.ndim > len(self.space):
            if self.channel is not None and mask.ndim == len(self.shape) - 1:
                mask = mask.unsqueeze(self.channel)
            if not _checks.broadcasts(mask.shape, self.shape):
                raise ValueError(
                    f"mask has shape {tuple(value.shape)}; expected the image's, {self.shape}"
                )
            return self.arrange(mask.expand(self.shape))
        mask = channels_first("mask", value, len(self.space))
        return as_map("mask", mask, images, per_sample=False).expand(images.shape)

    def kernel(self, value: Any) -> Tensor:
        """The kernel with any channels before space. It may be given with them where the image has
        them.
        """
        ndim, kernel = len(self.space), as_tensor("kernel", value)
        if self.channel is None and not self.guessed and kernel.ndim > ndim:
            return kernel.unsqueeze(-ndim - 1)
        if self.channel is not None and not self.guessed and kernel.ndim > ndim:
            axis = self.channel - len(self.shape)
            if axis >= -kernel.ndim and kernel.shape[axis] in (1, self.shape[axis]):
                return kernel.movedim(axis, -ndim - 1)
        return channels_first("kernel", value, ndim)
