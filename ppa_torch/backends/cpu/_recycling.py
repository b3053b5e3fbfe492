"""Memory for the states that a backward pass needs.

The C library hands large blocks back to the system, which must then map and clear each page again.
That can double the time of a training step, so some freed blocks wait here for the next one.
"""

import math
import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

_LEAST, _MOST = 2**17, 2**28
"""In bytes, the smallest block that is worth keeping, and the most that may be kept in all."""
_ALIGNMENT = 64

_idle: dict[int, list[Any]] = {}
"""The free blocks by size. One may come back at any moment in any thread, so each access is atomic.
"""


def _keep(block: Any) -> None:
    if len(block) + sum(size * len(blocks) for size, blocks in _idle.copy().items()) > _MOST:
        _idle.clear()
    if len(block) <= _MOST:
        _idle.setdefault(len(block), []).append(block)


def recycled(like: Tensor, *counts: int) -> Tensor:
    """An empty tensor of shape ``(*counts, *like.shape)``."""
    shape, size = (*counts, *like.shape), math.prod(counts) * like.nbytes
    if size < _LEAST:
        return like.new_empty(shape)
    try:
        block = _idle[size + _ALIGNMENT].pop()
    except LookupError:
        block = np.empty(size + _ALIGNMENT, np.uint8)  # NumPy asks for huge pages.
    array = np.ndarray(shape, f"f{like.itemsize}", block, -block.ctypes.data % _ALIGNMENT)
    weakref.finalize(array, _keep, block).atexit = False
    return torch.from_numpy(array)
