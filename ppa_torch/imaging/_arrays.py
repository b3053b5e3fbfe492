"""Images as users hold them, and the way to and from the layers' layout."""

from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..problems._shapes import as_images, as_kernels, check_kernel

Image = TypeVar("Image", Tensor, NDArray[Any])
_MOST_CHANNELS = 4


def as_tensor(name: str, value: Any) -> Tensor:
    """A tensor or array as a tensor, sharing memory where torch can."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biuf":
            raise TypeError(f"{name} has dtype {value.dtype}; expected integers or floats")
        shareable = (
            value.flags.writeable and value.dtype.isnative and min(value.strides, default=0) >= 0
        )
        return torch.from_numpy(
            value if shareable else value.astype(value.dtype.newbyteorder("="), "C")
        )
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} is a {type(value).__name__}; expected a torch.Tensor or a NumPy array"
        )
    if value.is_complex():
        raise TypeError(f"{name} has dtype {value.dtype}; expected integers or floats")
    return value.as_subclass(Tensor)


def channels_first(name: str, value: Any, ndim: int) -> Tensor:
    """An array's channel axis, if it has one, is its last."""
    tensor = as_tensor(name, value)
    has_channels = isinstance(value, np.ndarray) and tensor.ndim > ndim
    return tensor.movedim(-1, -ndim - 1) if has_channels else tensor


def spatial_axes(image: Any, kernel: Any) -> int:
    """A kernel with three axes is 3-D, unless its channel axis matches the image's few channels."""
    if kernel.ndim == 3 and image.ndim >= 3:
        channels = kernel.shape[-1 if isinstance(kernel, np.ndarray) else 0]
        own = image.shape[-1 if isinstance(image, np.ndarray) else -3]
        return 2 if channels in (1, own) and own <= _MOST_CHANNELS else 3
    return 1 if kernel.ndim == 1 else 2


def normalised(kernel: Any, images: Tensor) -> Tensor:
    """The kernel, checked and summing to one, with the axes of ``images``."""
    ndim = images.ndim - 2
    kernels = channels_first("kernel", kernel, ndim).double()
    check_kernel(kernels, ndim)
    if not kernels.isfinite().all():
        raise ValueError("kernel holds NaN or infinite values; expected finite ones")
    axes = tuple(range(-ndim, 0))
    sums = kernels.sum(axes, keepdim=True)
    if not (sums > 1e-6 * kernels.abs().sum(axes, keepdim=True)).all():
        what = "is all zeros" if not kernels.any() else f"sums to {float(sums.min()):g}"
        raise ValueError(f"kernel {what}; expected a positive sum")
    return as_kernels(kernels / sums, images)


class Held(NamedTuple):
    """The user's image, and a view of it as ``(N, C, *space)`` in its own type."""

    original: Any
    images: Tensor

    @classmethod
    def of(cls, image: Any, ndim: int) -> "Held":
        tensor = channels_first("image", image, ndim)
        if tensor.dtype == torch.bool:
            raise TypeError("image has dtype bool; expected integers or floats")
        return cls(image, as_images(tensor, ndim, "image"))

    @property
    def dtype(self) -> torch.dtype:
        """The precision to work in."""
        return torch.float64 if self.images.dtype == torch.float64 else torch.float32

    @property
    def full_scale(self) -> float:
        """8 and 16-bit images span their type; wider integers are counts."""
        dtype = self.images.dtype
        return (
            1.0 if dtype.is_floating_point or dtype.itemsize > 2 else float(torch.iinfo(dtype).max)
        )

    def read(self, index: tuple[Any, ...], device: torch.device) -> Tensor:
        return self.images[index].to(device).to(self.dtype).contiguous() / self.full_scale

    def same_kind(self, restored: Tensor) -> Any:
        """``restored``, which may be overwritten, in the original's type, scale and layout."""
        dtype, original = self.images.dtype, self.original
        if not dtype.is_floating_point:
            limits, wide = torch.iinfo(dtype), restored.detach()
            wide = wide.double() if dtype.itemsize > 2 else wide.mul_(self.full_scale)
            restored = wide.round_().clamp_(limits.min, limits.max)
        restored = restored.to(dtype)
        if isinstance(original, Tensor):
            return restored.reshape(original.shape)
        array = restored.detach().movedim(1, -1).reshape(original.shape).numpy()
        return np.ascontiguousarray(array, original.dtype)
