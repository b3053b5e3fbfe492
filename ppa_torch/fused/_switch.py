"""Whether fused kernels run, and which."""

import functools
import importlib
import importlib.util
import os
from types import ModuleType

import torch
from torch import Tensor

from .._modes import readable, recorded

_enabled = os.environ.get("PPA_TORCH_FUSED", "1") != "0"


class fused_kernels:  # noqa: N801
    """Turn the fused CPU and CUDA kernels on or off for the whole process.

    Call it, or use it in a ``with`` block. ``PPA_TORCH_FUSED=0`` in the environment starts with
    them off. Results agree to rounding either way.
    """

    def __init__(self, enabled: bool) -> None:
        global _enabled
        self._previous, _enabled = _enabled, enabled

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        fused_kernels(self._previous)


@functools.cache
def _load(device: str) -> ModuleType | None:
    if device == "cpu":
        return importlib.import_module("._cpu", __package__)
    if device == "cuda" and importlib.util.find_spec("triton") is not None:
        return importlib.import_module("._cuda", __package__)
    return None


def backend(like: Tensor) -> ModuleType | None:
    """The kernels for tensors such as ``like``, or ``None`` if the plain step must run."""
    if recorded() or not _enabled or not readable(like):
        return None
    return _load(like.device.type) if like.dtype in (torch.float32, torch.float64) else None
