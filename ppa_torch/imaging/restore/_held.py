"""Reads an image of any type and unit as floats, and writes the result back in the same form."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ..._arrays import as_tensor, is_labelled
from ..._batch import widened
from ._axes import Axes

_EXACT_IN_SINGLE = 2**20


def torch_dtype(dtype: Any) -> torch.dtype:
    try:
        found = dtype if isinstance(dtype, torch.dtype) else None
        found = found or as_tensor("dtype", np.zeros(1, dtype)).dtype
    except TypeError:
        found = None
    if found is None or found.is_complex or found == torch.bool:
        raise TypeError(f"dtype is {dtype!r}; expected an integer or floating-point type")
    return found


_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}
"""torch 2.6 cannot pick rows of the unsigned types, but it can of the same bits as signed."""


class Held(NamedTuple):
    original: Any
    axes: Axes
    images: Tensor
    """A view as ``(N, C, *space)``, in the image's own type."""
    precision: torch.dtype
    """The type to work in."""
    output: torch.dtype | None
    """The type that was asked for."""

    @classmethod
    def of(cls, image: Any, axes: Axes, dtype: Any) -> "Held":
        images = axes.arrange(as_tensor("image", image))
        if images.dtype == torch.bool:
            raise TypeError("image has dtype bool; expected integers or floats")
        output = None if dtype is None else torch_dtype(dtype)
        if output == torch.bfloat16 and not isinstance(image, Tensor):
            raise TypeError("dtype is bfloat16; expected a type that NumPy has")
        wide = images.dtype == torch.float64
        if not images.is_floating_point() and images.itemsize > 2:
            wide = bool(images.float().abs().max() > _EXACT_IN_SINGLE)
        return cls(image, axes, images, torch.float64 if wide else torch.float32, output)

    @property
    def full_scale(self) -> float:
        """8 and 16-bit images span their type; wider integers are counts."""
        dtype = self.images.dtype
        spans = not dtype.is_floating_point and dtype.itemsize <= 2
        return float(torch.iinfo(dtype).max) if spans else 1.0

    def mask(self, given: Any) -> Tensor | None:
        """The weight of each pixel: the given mask, less what a masked array hides."""
        mask = None if given is None else self.axes.mask(given, self.images).to(self.images.device)
        if not np.ma.is_masked(self.original):
            return mask
        seen = self.axes.arrange(torch.from_numpy(~np.ma.getmaskarray(self.original)))
        return seen if mask is None else mask * seen

    def check_finite(self, mask: Tensor | None) -> None:
        if self.images.is_floating_point():
            bad = ~self.images.isfinite()
            if (bad := bad if mask is None else bad & (mask != 0)).any():
                raise ValueError(
                    f"image has {int(bad.sum())} NaN or infinite values; expected none, or a mask "
                    "that leaves them out"
                )

    def greatest(self, mask: Tensor | None) -> Tensor:
        """Each image's greatest value that is not masked, in the units of `read`."""
        bands = []
        for top in range(0, self.images.shape[2], 256):
            rows = slice(None), slice(None), slice(top, top + 256)
            band = self.images[rows].detach().to(self.precision)
            band = band if mask is None else band.where(mask[rows] != 0, -torch.inf)
            bands.append(band.flatten(1).amax(1))
        return torch.stack(bands).amax(0) / self.full_scale

    def sample(self, index: int) -> "Held":
        return self._replace(images=self.images[index : index + 1])

    def read(self, index: tuple[Any, ...], device: torch.device) -> Tensor:
        dtype = self.images.dtype
        part = (
            self.images.view(_SIGNED[dtype])[index].view(dtype)
            if dtype in _SIGNED
            else self.images[index]
        )
        return part.to(device).to(self.precision).contiguous() / self.full_scale

    def same_kind(self, restored: Tensor) -> Any:
        """``restored``, which may be overwritten, in the original's units, layout and class."""
        original, dtype = self.original, self.output or self.images.dtype
        restored = self.axes.put_back(_cast(restored.mul_(self.full_scale), dtype))
        if isinstance(original, Tensor):
            if not type(original).__module__.startswith("torchvision"):
                return restored.contiguous()
            return restored.contiguous().as_subclass(type(original))
        own = original.dtype if self.output is None else None
        array = np.ascontiguousarray(restored.detach().numpy(), own)
        if is_labelled(original):
            return original.copy(data=array)
        if isinstance(original, np.ma.MaskedArray):
            fill = None if own is None else original.fill_value
            return np.ma.array(array, mask=np.ma.getmask(original).copy(), fill_value=fill)
        return array.view(np.matrix) if isinstance(original, np.matrix) else array


def _cast(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Rounded and clipped to fit. A little overshoot at edges is usual, and gets no warning."""
    limits = torch.finfo(dtype) if dtype.is_floating_point else torch.iinfo(dtype)
    if limits.max >= torch.finfo(x.dtype).max:
        return x.to(dtype)
    if not dtype.is_floating_point:
        x = (widened(x) if dtype.itemsize > 2 else x).detach().round_()
    low, high = float(limits.min), float(limits.max) * (1 - 2**-53 * (dtype.itemsize == 8))
    values = x.detach().flatten()
    least, most = map(float, values.aminmax())
    if least < low or most > high:
        outside = values[(values < low) | (values > high)]
        lost = float((outside - outside.clamp(low, high)).abs().sum())
        some = values[:: len(values) // 2**22 * 2 + 1]
        signal = max(float((some - some.median()).abs().mean()) * len(values), lost)
        if lost > 0.02 * signal or most > 1.5 * high:
            _checks.warn(
                f"the result spans {least:.6g} to {most:.6g}, and {len(outside)} values were "
                f"clipped to fit {str(dtype).removeprefix('torch.')}, which loses "
                f"{100 * lost / signal:.3g}% of the signal; "
                'dtype="float32" (--dtype float32) keeps them',
                _checks.InputWarning,
            )
        x = x.clamp(low, high)
    return x.to(dtype)
