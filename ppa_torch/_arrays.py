"""NumPy's arrays, of every kind, as tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def is_labelled(value: Any) -> bool:
    """Whether ``value`` names its axes, as an ``xarray.DataArray`` does."""
    return hasattr(value, "dims") and hasattr(value, "__array__")


def as_tensor(name: str, value: Any) -> Tensor:
    """A tensor or array as a plain tensor, sharing memory where torch can.

    Masked entries are zero, and floats that are wider than torch's are rounded.
    """
    if isinstance(value, np.ndarray) or is_labelled(value):
        array = np.asarray(np.ma.filled(value, 0))
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} has dtype {array.dtype}; expected integers or floats")
        native = np.dtype(f"{array.dtype.kind}{min(array.itemsize, 8)}")
        regular = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
        shareable = regular and array.flags.writeable and array.flags.aligned
        array = array if shareable and array.dtype == native else array.astype(native, "C")
        return torch.from_numpy(array.view(native))
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} is a {type(value).__name__}; expected a torch.Tensor or a NumPy array"
        )
    if value.is_complex():
        raise TypeError(f"{name} has dtype {value.dtype}; expected integers or floats")
    return value.as_subclass(Tensor)
