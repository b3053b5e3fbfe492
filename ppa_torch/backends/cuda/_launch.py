"""Starts a kernel in which each program takes one block of one sample."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._batch import constant
from ..._modes import cached
from .._layout import attempt

BLOCK = 512

_bound: dict[Any, Any] = {}
"""Compiled kernels with their grids. Triton's own look-up takes longer than the launch."""
_MOST_BOUND = 4096
_BINDS = tuple(map(int, triton.__version__.split(".")[:2])) >= (3, 6)
"""Earlier compiled kernels take other arguments."""


def kernel(*integers: str) -> Callable[[Any], Any]:
    """As ``triton.jit``, for a kernel whose arguments end in ``size, blocks`` and its constants.
    One compilation serves any values of the ``integers``, and tensors at any address."""

    def compiled(function: Any) -> Any:
        kinds = function.__annotations__
        names = inspect.signature(function).parameters
        return triton.jit(
            function,
            do_not_specialize=[*integers, "size", "blocks"],
            do_not_specialize_on_alignment=[n for n in names if kinds.get(n) is not tl.constexpr],
        )

    return compiled


@triton.jit
def own_block(size: tl.tensor, blocks: tl.tensor, BLOCK: tl.constexpr) -> Any:
    """The sample, the indices within it, and which of them exist. The indices have 32 bits unless
    the sample is too large, since a GPU is slow to divide 64."""
    program = tl.program_id(0)
    index = (program % blocks).to(size.dtype) * BLOCK + tl.arange(0, BLOCK)
    return (program // blocks).to(tl.int64), index, index < size


def blocks_in(size: int) -> int:
    return -(-size // BLOCK)


@cached
def numbers(like: Tensor, *values: float) -> Tensor:
    """A kernel's constants. They are filled in on the device, since a CUDA graph cannot capture a
    copy from the host.
    """
    return torch.cat([constant(value, like) for value in values])


def strides(x: Tensor) -> list[int]:
    """Zero along each axis that is broadcast."""
    return [0 if size == 1 else stride for size, stride in zip(x.shape, x.stride(), strict=True)]


def launch(kernel: Any, like: Tensor, size: int, *arguments: Any, **constants: Any) -> None:
    """Run ``kernel`` over ``size`` entries of each of ``like``'s samples. The types of all the
    tensors must follow from that of ``like``."""
    blocks = -(-size // constants.setdefault("BLOCK", BLOCK))
    given, grid = (*arguments, size, blocks), (like.shape[0] * blocks, 1, 1)
    if like.is_cuda and like.get_device() != torch.cuda.current_device():
        with torch.cuda.device(like.device):
            attempt(start, kernel, grid, like, given, constants)
    else:
        attempt(start, kernel, grid, like, given, constants)


def start(kernel: Any, grid: Any, like: Tensor, given: Any, constants: dict[str, Any]) -> None:
    integers = [each for each in given if type(each) is int]
    key = id(kernel), grid, like.dtype, like.get_device(), *integers, *constants.values()
    if (bound := _bound.get(key)) is not None:
        bound(*given, *constants.values())
        return
    compiled = kernel[grid](*given, **constants)
    if _BINDS and like.is_cuda:
        if len(_bound) >= _MOST_BOUND:
            _bound.clear()
        _bound[key] = compiled[grid]
