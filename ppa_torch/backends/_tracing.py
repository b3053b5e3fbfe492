"""Writes entrywise torch code out as source, which Numba and Triton then compile.

A function is followed once on stand-in tensors, and each operation becomes one line. Its backward
pass is derived from those lines by the chain rule, so a prox's derivative is never written by hand.
"""

import functools
import hashlib
import linecache
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..functions import Kind

_LARGER = "xp.where(({0} < {1}) | ({1} != {1}), {1}, {0})"
_SMALLER = "xp.where(({0} > {1}) | ({1} != {1}), {1}, {0})"
_CHOSEN = "xp.where({r} == {0}, {g}, zero)", "xp.where({r} == {0}, zero, {g})"
_RULES: dict[str, tuple[str, ...]] = {
    "add": ("{0} + {1}", "{g}", "{g}"),
    "sub": ("{0} - {1}", "{g}", "-{g}"),
    "rsub": ("{1} - {0}", "-{g}", "{g}"),
    "neg": ("-{0}", "-{g}"),
    "mul": ("{0} * {1}", "{g} * {1}", "{g} * {0}"),
    "div": ("{0} / {1}", "{g} / {1}", "-{g} * {r} / {1}"),
    "rdiv": ("{1} / {0}", "-{g} * {r} / {0}", "{g} / {0}"),
    "addcmul": ("{0} + {1} * {2}", "{g}", "{g} * {2}", "{g} * {1}"),
    "square": ("{0} * {0}", "({g} + {g}) * {0}"),
    "pow": (
        "xp.where({0} == zero, zero, xp.exp({1} * xp.log(xp.where({0} == zero, one, {0}))))",
        "xp.where({0} == zero, zero, {g} * {1} * {r} / {0})",
        "xp.where({0} == zero, zero, {g} * {r} * xp.log({0}))",
    ),
    "sqrt": ("xp.sqrt({0})", "{g} / ({r} + {r})"),
    "exp": ("xp.exp({0})", "{g} * {r}"),
    "log": ("xp.log({0})", "{g} / {0}"),
    "log1p": (
        "log1p({0})",
        "{g} / (one + {0})",
    ),
    "abs": ("xp.abs({0})", "xp.where({0} > zero, {g}, xp.where({0} < zero, -{g}, zero))"),
    "sign": ("xp.where({0} > zero, one, xp.where({0} < zero, -one, zero))",),
    "relu": ("xp.where({0} < zero, zero, {0})", "xp.where({0} > zero, {g}, zero)"),
    "where": (
        "xp.where({0}, {1}, {2})",
        "",
        "xp.where({0}, {g}, zero)",
        "xp.where({0}, zero, {g})",
    ),
    **dict.fromkeys(("maximum", "clamp_min"), (_LARGER, *_CHOSEN)),
    **dict.fromkeys(("minimum", "clamp_max"), (_SMALLER, *_CHOSEN)),
    **{
        name: (f"{{0}} {sign} {{1}}",)
        for name, sign in {
            "gt": ">",
            "ge": ">=",
            "lt": "<",
            "le": "<=",
            "eq": "==",
            "ne": "!=",
        }.items()
    },
    "and": ("{0} & {1}",),
    "or": ("{0} | {1}",),
    "round": (
        "xp.where({0} - xp.floor({0}) == HALF, xp.floor({0} * HALF + HALF) / HALF, "
        "xp.floor({0} + HALF))".replace("HALF", "(one / (one + one))"),
    ),
    "ceil": ("xp.ceil({0})",),
    "log2": ("xp.log2({0})", "{g} / ({0} * xp.log(one + one))"),
    "exp2": ("xp.exp2({0})", "{g} * {r} * xp.log(one + one)"),
    "nan_to_num": (
        "xp.where({0} != {0}, {1}, "
        "xp.where({0} - {0} == zero, {0}, xp.where({0} > zero, {2}, {3})))",
        "xp.where({r} == {0}, {g}, zero)",
    ),
    "zeros_like": ("zero",),
    "ones_like": ("one",),
    "detach": ("{0}",),
}
"""For each torch function: its result ``r``, and then the gradient of each argument, given the
gradient ``g`` of the result. ``xp`` is the backend's library of functions."""
_QUESTIONS = ("get", "is_complex", "is_floating_point", "hash")
"""The attributes of a stand-in that may be read. Its values may not, since a kernel has others."""


class UntraceableError(ValueError):
    """A function does something that has no line of source."""


class Transcript(TorchFunctionMode):
    """Collects the lines. The ``inputs`` are named ``x0``, ``x1`` and so on. The backend defines
    ``zero``, ``one``, and the `numbers` as ``c0``, ``c1`` and so on."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.names = {x: f"x{k}" for k, x in enumerate(inputs)}
        self.numbers: list[float] = []
        self.lines: list[str] = []
        self._steps: list[tuple[str, tuple[str, ...], Sequence[str]]] = []

    def name(self, value: Any) -> str:
        if isinstance(value, (int, float)):
            self.numbers.append(float(value))
            return f"c{len(self.numbers) - 1}"
        if not isinstance(value, Tensor) or value not in self.names:
            raise UntraceableError("it uses a value that is neither an argument nor a number")
        return self.names[value]

    def _line(self, expression: str) -> str:
        self.lines.append(f"v{len(self.lines)} = {expression}")
        return f"v{len(self.lines) - 1}"

    def _apply(self, operation: str, *names: str) -> str:
        value, *partials = _RULES[operation]
        result = self._line(value.format(*names))
        self._steps.append((result, names, partials))
        return result

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.__name__.strip("_")
        if name in _QUESTIONS and not isinstance(result, Tensor):
            return result
        if name == "where" and func is not torch.where:
            args = args[1], args[0], *args[2:]
        if name == "clamp":
            limits = dict(zip(("min", "max"), args[1:], strict=False)) | (kwargs or {})
            self.names[result] = self._clamped(self.name(args[0]), limits)
        elif name == "pow" and type(args[1]) in (int, float) and args[1] in range(1, 9):
            factors = [self.name(args[0])] * int(args[1])  # The base may be negative.
            self.names[result] = functools.reduce(partial(self._apply, "mul"), factors)
        elif name not in _RULES or kwargs or (name == "pow" and not _is_positive(args[1])):
            raise UntraceableError(f"it uses {name} in a way that has no kernel")
        else:
            self.names[result] = self._apply(name, *map(self.name, args))
        return result

    def _clamped(self, name: str, limits: dict[str, Any]) -> str:
        for side, limit in limits.items():
            name = name if limit is None else self._apply(f"clamp_{side}", name, self.name(limit))
        return name

    def backward(self, output: str, grad: str) -> dict[str, str]:
        """Add the lines of the backward pass, and return the name of each value's gradient."""
        grads = {output: grad}
        for result, names, partials in reversed(self._steps):
            for name, rule in zip(names, partials if result in grads else (), strict=False):
                if rule and not name.startswith("c"):
                    share = rule.format(*names, g=grads[result], r=result)
                    grads[name] = self._line(f"{grads[name]} + {share}" if name in grads else share)
        return grads


def _is_positive(power: Any) -> bool:
    return isinstance(power, (int, float)) and power > 0


class Rule(NamedTuple):
    """The source of a `Kind`, for one direction. Its inputs are ``x0`` to ``x4``:

    - the argument of `Kind.dual`;
    - forward, the first argument of `Kind.share`, and backward, the gradient of the result;
    - the step and the two parameters.
    """

    lines: tuple[str, ...]
    numbers: tuple[float, ...]
    outputs: tuple[str, ...]
    """The result. Then forward the value and the slack, and backward the gradients of the
    argument, the step and the two parameters."""


@functools.cache
def rule_of(kind: Kind, dtype: torch.dtype, backward: bool) -> Rule:
    inputs = [torch.ones(1, dtype=dtype, device="cpu") for _ in range(5)]
    v, other, step, *parameters = inputs
    with Transcript(inputs) as transcript:
        results = [result := kind.dual(v, step, *parameters)]
        if not backward:
            duals = result * result * v if kind.radial else result
            results += kind.share(other, duals, *parameters)
    outputs = [transcript.name(each) for each in results]
    if backward:
        grads = transcript.backward(outputs[0], "x1")
        outputs += [grads.get(f"x{k}", "zero") for k in (0, 2, 3, 4)]
    return Rule(tuple(transcript.lines), tuple(transcript.numbers), tuple(outputs))


def defined(head: str, body: Sequence[str], scope: dict[str, Any], file: str | None = None) -> Any:
    """The function with the arguments ``head``. Its name is a checksum of its source, so that no
    compiler's cache can mistake it for another. It claims to be from ``file``, if one is given."""
    name = f"traced_{hashlib.sha1(repr((head, body)).encode()).hexdigest()[:16]}"
    source = "\n    ".join([f"def {name}({head}):", *body]) + "\n"
    if file is None:  # Triton reads a function's source.
        file = f"<ppa_torch {name}>"
        linecache.cache[file] = len(source), None, source.splitlines(True), file
    exec(compile(source, file, "exec"), scope := {"__name__": __name__, **scope})
    return scope[name]
