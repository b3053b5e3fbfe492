"""Writes a `formula` out as a Triton kernel, by following it once on stand-in tensors.

Numbers, sizes and strides are run-time arguments, so a formula compiles once for all of them.
"""

import functools
import linecache
import struct
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._tree import mapped, tensors
from .._layout import attempt
from . import _launch

_LARGER = "tl.maximum({}, {}, propagate_nan=tl.PropagateNan.ALL)"
_SMALLER = "tl.minimum({}, {}, propagate_nan=tl.PropagateNan.ALL)"
_EXPRESSIONS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "rsub": "{1} - {0}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "rdiv": "{1} / {0}",
    "addcmul": "{} + {} * {}",
    "square": "{0} * {0}",
    "pow": "tl.where({0} == 0, {0}, tl.exp({1} * tl.log(tl.where({0} == 0, 1.0, {0}))))",
    "gt": "{} > {}",
    "and": "{} & {}",
    "where": "tl.where({}, {}, {})",
    "maximum": _LARGER,
    "clamp_min": _LARGER,
    "clamp_max": _SMALLER,
    "clamp": _SMALLER.format(_LARGER, "{}"),
    "round": "tl.floor({} + 0.5)",
    "nan_to_num": "tl.where({0} == {0}, tl.where({0} - {0} == 0, {0}, "
    "tl.where({0} > 0, {2}, {3})), {1})",
    "ones_like": "tl.zeros_like({}) + 1",
    "detach": "{}",
    **{name: f"tl.{name}({{}})" for name in ("abs", "sqrt", "ceil", "log2", "exp2")},
}
"""For each torch function that a formula may use. ``where`` is the function, not the method, and
``pow`` takes a positive power of what is not negative."""

SLOT = torch.empty(0, device="cpu")
"""Stands for every tensor in a formula's arguments, so that they can be the key of a cache."""


class Program(NamedTuple):
    kernel: Any
    """Takes the inputs, the outputs, ``numbers``, the common shape and each input's strides."""
    numbers: tuple[int, ...]
    """As the bits of doubles, since Triton would round a float to single precision."""
    result: Any
    """A stand-in, which has the result's structure."""


class _Transcript(TorchFunctionMode):
    """One line of Triton for each torch operation."""

    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.names = {x: f"x{k}" for k, x in enumerate(inputs)}
        self.lines: list[str] = []
        self.numbers: list[int] = []

    def _line(self, expression: str) -> str:
        self.lines.append(f"v{len(self.lines)} = {expression}")
        return f"v{len(self.lines) - 1}"

    def _name(self, value: Any) -> str:
        if isinstance(value, Tensor):
            return self.names[value]
        self.numbers += struct.unpack("q", struct.pack("d", value))
        bits = f"bits{len(self.numbers) - 1}.to(tl.int64)"
        return self._line(f"{bits}.to(tl.float64, bitcast=True).to(x0.dtype)")

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor):
            if kwargs:
                raise TypeError(f"a formula gave {func.__name__} an argument by keyword")
            expression = _EXPRESSIONS[func.__name__.strip("_")]
            self.names[result] = self._line(expression.format(*map(self._name, args)))
        return result


@functools.lru_cache(maxsize=256)
def program(function: Callable[..., Any], arguments: Any, dtype: torch.dtype, rank: int) -> Program:
    """``arguments`` has `SLOT` in place of each tensor, and those broadcast to ``rank`` axes."""
    stand_ins = mapped(lambda _: torch.ones(1, dtype=dtype, device="cpu"), arguments)
    with _Transcript(inputs := tensors(stand_ins)) as transcript:
        result = function(*stand_ins)
    given, made, axes = range(len(inputs)), tensors(result), range(rank)
    pointers = [*(f"in{k}" for k in given), *(f"out{k}" for k in range(len(made)))]
    integers = [f"bits{k}" for k in range(len(transcript.numbers))]
    integers += [*(f"n{a}" for a in axes), *(f"s{k}_{a}" for k in given for a in axes)]
    places = [" + ".join([f"in{k}", *(f"i{a} * s{k}_{a}" for a in axes)]) for k in given]
    body = [
        "_, index, on = own_block(size, blocks, BLOCK)",
        "rest = index",
        *(f"i{a}, rest = (rest % n{a}).to(tl.int64), rest // n{a}" for a in reversed(axes)),
        *(f"x{k} = tl.load({place}, on, 1.0)" for k, place in enumerate(places)),
        *transcript.lines,
        *(f"tl.store(out{k} + index, {transcript.names[x]}, on)" for k, x in enumerate(made)),
    ]
    head = f"def entrywise({', '.join(pointers + integers)}, size, blocks, BLOCK: tl.constexpr):"
    kernel = _kernel("\n    ".join([head, *body]) + "\n", tuple(integers))
    return Program(kernel, tuple(transcript.numbers), result)


@functools.cache
def _kernel(source: str, integers: tuple[str, ...]) -> Any:
    name = f"<ppa_torch formula {zlib.crc32(source.encode()):08x}>"
    linecache.cache[name] = (len(source), None, source.splitlines(True), name)  # Triton reads it.
    scope: dict[str, Any] = {"__name__": __name__, "tl": tl, "own_block": _launch.own_block}
    exec(compile(source, name, "exec"), scope)
    return _launch.kernel(*integers)(scope["entrywise"])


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
