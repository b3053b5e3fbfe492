"""Writes a `formula` out as a Triton kernel, by following it once on stand-in tensors.

Numbers, sizes and strides are run-time arguments, so a formula compiles once for all of them.
"""

import functools
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl

from ..._tree import mapped, tensors
from .._layout import attempt
from .._tracing import Transcript, defined
from . import _launch


@triton.jit
def _log1p(x: tl.tensor) -> Any:
    """``log(1 + x)``, which Triton lacks. The quotient makes up for the rounding of ``1 + x``."""
    rounded = 1 + x
    return tl.where(
        rounded == 1, x, tl.log(rounded) * (x / tl.where(rounded == 1, 1.0, rounded - 1))
    )


SCOPE = {"tl": tl, "xp": tl, "log1p": _log1p, "own_block": _launch.own_block}
PRELUDE = "zero = xp.zeros_like(x0)", "one = zero + 1"
"""What the lines of a `Transcript` need."""

SLOT = torch.empty(0, device="cpu")
"""Stands for every tensor in a formula's arguments, so that they can be the key of a cache."""


class Program(NamedTuple):
    kernel: Any
    """Takes the inputs, the outputs, ``numbers``, the common shape and each input's strides."""
    numbers: tuple[int, ...]
    """The constants as the bits of doubles, since Triton would round a float to single precision.
    """
    result: Any
    """A stand-in, which has the result's structure."""


@functools.lru_cache(maxsize=256)
def program(function: Callable[..., Any], arguments: Any, dtype: torch.dtype, rank: int) -> Program:
    """``arguments`` has `SLOT` in place of each tensor, and those broadcast to ``rank`` axes."""
    stand_ins = mapped(lambda _: torch.ones(1, dtype=dtype, device="cpu"), arguments)
    with Transcript(inputs := tensors(stand_ins)) as transcript:
        result = function(*stand_ins)
    given, made, axes = range(len(inputs)), tensors(result), range(rank)
    pointers = [*(f"in{k}" for k in given), *(f"out{k}" for k in range(len(made)))]
    numbers = range(len(transcript.numbers))
    integers = [f"bits{k}" for k in numbers]
    integers += [*(f"n{a}" for a in axes), *(f"s{k}_{a}" for k in given for a in axes)]
    places = [" + ".join([f"in{k}", *(f"i{a} * s{k}_{a}" for a in axes)]) for k in given]
    body = [
        "_, index, on = own_block(size, blocks, BLOCK)",
        "rest = index",
        *(f"i{a}, rest = (rest % n{a}).to(tl.int64), rest // n{a}" for a in reversed(axes)),
        *(f"x{k} = tl.load({place}, on, 1.0)" for k, place in enumerate(places)),
        *PRELUDE,
        *(
            f"c{k} = zero + bits{k}.to(tl.int64).to(tl.float64, bitcast=True).to(x0.dtype)"
            for k in numbers
        ),
        *transcript.lines,
        *(f"tl.store(out{k} + index, {transcript.names[x]}, on)" for k, x in enumerate(made)),
    ]
    head = f"{', '.join(pointers + integers)}, size, blocks, BLOCK: tl.constexpr"
    bits = struct.unpack(f"{len(numbers)}q", struct.pack(f"{len(numbers)}d", *transcript.numbers))
    return Program(_kernel(head, tuple(body), tuple(integers)), bits, result)


@functools.cache
def _kernel(head: str, body: tuple[str, ...], integers: tuple[str, ...]) -> Any:
    return _launch.kernel(*integers)(defined(head, body, SCOPE))


def evaluated(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """The result of a `formula`, in one launch."""
    inputs = torch.broadcast_tensors(*map(torch.atleast_1d, tensors(arguments)))
    like, key = inputs[0], mapped(lambda _: SLOT, arguments)
    kernel, numbers, result = attempt(program, function, key, like.dtype, like.ndim)
    result = mapped(lambda _: like.new_empty(like.shape), result)
    outputs, strides = tensors(result), [stride for x in inputs for stride in x.stride()]
    given = *inputs, *outputs, *numbers, *like.shape, *strides
    _launch.launch(kernel, outputs[0][None], like.numel(), *given)
    return result
