"""A layer's whole solve as one operation, for ``torch.compile`` and ``torch.export``.

The operation takes tensors and a *recipe*: the layer's settings, as text. It builds a bare layer
from the two and runs it eagerly, so the loop stops by itself and keeps its fused kernels. If a
gradient is wanted, the eager graph is kept for the backward operation, for as long as a token
lives.
"""

import ast
import dataclasses
import functools
import importlib
import itertools
import math
import weakref
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from operator import index
from typing import Any

import torch
from torch import Tensor, nn

from .. import operators
from .._modes import private_graph
from .._threads import in_another_thread
from .._tree import is_ours
from ._replay import may_replay, replayed

_OPERATORS = {
    "Identity": ("scale",),
    "Diagonal": (),
    "Convolution": ("ndim",),
    "Downsampling": ("factor", "shape", "align", "boundary"),
    "MaskedFourier": ("real", "centred", "ndim", "time"),
    "Crop": ("shape", "size", "ndim"),
    "NUFFT": ("shape", "ndim"),
    "Radon": ("shape", "detectors", "centre", "source_distance", "detector_distance", "spacing"),
    "VaryingConvolution": (),
}
"""The operators that a recipe can name, and their settings. A new setting goes last, and the
class has its default, so that stored recipes still serve."""


def literal(value: Any) -> Any:
    """``value`` in plain Python; raises ``TypeError`` unless it holds only our own settings."""
    if value is None or type(value) in (bool, int, float, str):
        return {"float": str(value)} if type(value) is float and math.isinf(value) else value
    if type(value) in (tuple, list):
        return tuple(map(literal, value))
    kind = type(value)
    if is_ours(value) and dataclasses.is_dataclass(value):
        return {
            "kind": (kind.__module__, kind.__name__),
            **{k: literal(v) for k, v in vars(value).items()},
        }
    raise TypeError(f"a {kind.__name__} has no place in a recipe")


def _our_class(module: str, name: str) -> Any:
    if module.partition(".")[0] != "ppa_torch":
        raise ValueError(f"the recipe names {module}.{name}; expected a class of ppa_torch")
    return getattr(importlib.import_module(module), name)


def _revived(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_revived, value))
    if not isinstance(value, dict):
        return value
    if "float" in value:
        return float(value["float"])
    made = object.__new__(_our_class(*value["kind"]))
    vars(made).update({name: _revived(item) for name, item in value.items() if name != "kind"})
    return made


def describe(A: Any) -> tuple[Any, ...] | None:
    name = type(A).__name__
    if name not in _OPERATORS or type(A) is not getattr(operators, name):
        return None
    settings = [getattr(A, setting) for setting in _OPERATORS[name]]
    # Under dynamic=True an integer is a symbol, and only its value can be written as text.
    return name, *[index(value) if type(value) is int else value for value in settings]


@functools.lru_cache(maxsize=64)
def _parsed(recipe: str) -> Any:
    return _revived(ast.literal_eval(recipe))


def described(name: str, /, *settings: Any, **sources: Tensor) -> operators.Operator:
    """The inverse of `describe`. The layer works out all else that an operator holds."""
    if name == "Identity":
        return operators.Identity(*settings)
    A = object.__new__(getattr(operators, name))
    # Up to torch 2.11, the compiler cannot trace vars().
    for key in A._sources:
        setattr(A, key, sources.get(key))
    for key, value in zip(_OPERATORS[name], settings, strict=False):
        setattr(A, key, value)
    return A


def run(tensors: Sequence[Tensor], recipe: str) -> Tensor:
    """The layer's result, from CUDA graphs if those are on and suit it."""
    (kind, settings), _, _ = _parsed(recipe)
    if not (may_replay(tensors[0]) and _our_class(*kind)._capturable):
        return _eagerly(tensors, recipe)
    options = dict(settings)
    unrolls = options["tol"] == 0 and options["backward"] == "unrolled"
    return replayed(functools.partial(_eagerly, recipe=recipe), tensors, recipe, unrolls)


def _eagerly(tensors: Sequence[Tensor], recipe: str) -> Tensor:
    (kind, settings), names, operator = _parsed(recipe)
    layer = object.__new__(_our_class(*kind))
    given: dict[str, Any] = {}
    nn.Module.__init__(layer)
    vars(layer).update(settings, raw_steps=None, kernel=None)
    sources: dict[str, Tensor] = {}
    for (place, name), tensor in zip(names, tensors, strict=True):
        {"layer": layer._parameters, "call": given, "operator": sources}[place][name] = tensor
        for hidden in (name, name.removeprefix("raw_")) if place == "layer" else ():
            vars(layer).pop(hidden, None)
    if operator is not None:
        given["operator"] = described(*operator, **sources)
    return layer._result(**given).contiguous()


_graphs: dict[int, Any] = {}
_numbers = itertools.count(1)


def _with_autograd(like: Tensor, work: Callable[[], Any]) -> Any:
    """Call with autograd on. Beneath a dispatch mode it is off for the whole thread, so another
    thread makes the call.
    """
    with torch.enable_grad():
        if (torch.zeros((), device="cpu", requires_grad=True) * 1).requires_grad:
            return work()
    stream = torch.cuda.current_stream(like.device) if like.is_cuda else None

    def elsewhere(threads: int) -> Any:
        torch.set_num_threads(threads)
        with nullcontext() if stream is None else torch.cuda.stream(stream):
            return work()

    return in_another_thread(functools.partial(elsewhere, torch.get_num_threads()))


def _with_graph(
    tensors: Sequence[Tensor], wanted: Sequence[bool], recipe: str
) -> tuple[Tensor, list[Tensor]]:
    """Run the layer on copies of its inputs, and keep its graph. The graph is hidden from the
    compiler, which reuses the memory of each input that its own graph does not keep.
    """
    with private_graph():
        pairs = zip(tensors, wanted, strict=True)
        leaves = [t.detach().clone().requires_grad_(flag) for t, flag in pairs]
        return run(leaves, recipe), [leaf for leaf in leaves if leaf.requires_grad]


def _forward(
    tensors: Any, wanted: Any, recipe: str, size: Any, dtype: Any
) -> tuple[Tensor, Tensor]:
    token = torch.tensor(number := next(_numbers), device="cpu")
    if not any(wanted):
        with torch.no_grad():
            return run(tensors, recipe), token
    _graphs[number] = _with_autograd(tensors[0], lambda: _with_graph(tensors, wanted, recipe))
    weakref.finalize(token.untyped_storage(), _graphs.pop, number, None)
    return _graphs[number][0].detach(), token


def _backward(grad: Tensor, token: Tensor, tensors: Any, wanted: Any, recipe: str) -> list[Tensor]:
    def gradients() -> Sequence[Tensor]:
        x, leaves = _graphs.pop(int(token), None) or _with_graph(tensors, wanted, recipe)
        if not x.requires_grad:  # Learned steps alone do not move a fixed point.
            return [torch.zeros_like(leaf) for leaf in leaves]
        return torch.autograd.grad(x, leaves, grad, materialize_grads=True)

    grads = _with_autograd(grad, gradients)
    return [g.clone(memory_format=torch.contiguous_format) for g in grads]


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, options: tuple[Any, ...], *tensors: Tensor) -> Tensor:
        x, token = torch.ops.ppa_torch.solve_forward(tensors, *options)
        ctx.save_for_backward(token, *tensors)
        ctx.options = options[:2]
        return x

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        token, *tensors = ctx.saved_tensors
        grads = iter(torch.ops.ppa_torch.solve_backward(grad, token, tensors, *ctx.options))
        return None, *(next(grads) if flag else None for flag in ctx.options[0])


def _solve(tensors: Any, recipe: str, size: Any, dtype: Any) -> Tensor:
    wanted = [t.requires_grad and torch.is_grad_enabled() for t in tensors]
    if any(wanted):
        return _Solve.apply((wanted, recipe, size, dtype), *tensors)
    with torch.no_grad():
        return torch.ops.ppa_torch.solve_forward(tensors, wanted, recipe, size, dtype)[0]


def _fake_solve(tensors: Any, recipe: str, size: Any, dtype: Any) -> Tensor:
    return tensors[0].new_empty(size, dtype=dtype)


def _fake_forward(tensors: Any, wanted: Any, *rest: Any) -> tuple[Tensor, Tensor]:
    return _fake_solve(tensors, *rest), torch.empty((), dtype=torch.int64, device="cpu")


def _fake_backward(
    grad: Tensor, token: Tensor, tensors: Any, wanted: Any, recipe: str
) -> list[Tensor]:
    return [t.new_empty(t.shape) for t, flag in zip(tensors, wanted, strict=True) if flag]


_library = torch.library.Library("ppa_torch", "FRAGMENT")
_RESULT = "str recipe, SymInt[] size, ScalarType dtype"
# The two inner operations let autograd pass, so that it still works inside them.
for _name, _schema, _real, _fake, _autograd in [
    ("solve", f"(Tensor[] tensors, {_RESULT}) -> Tensor", _solve, _fake_solve, _solve),
    (
        "solve_forward",
        f"(Tensor[] tensors, bool[] wanted, {_RESULT}) -> (Tensor, Tensor)",
        _forward,
        _fake_forward,
        None,
    ),
    (
        "solve_backward",
        "(Tensor grad, Tensor token, Tensor[] tensors, bool[] wanted, str recipe) -> Tensor[]",
        _backward,
        _fake_backward,
        None,
    ),
]:
    _library.define(
        _name + _schema, tags=[getattr(torch.Tag, "cudagraph_unsafe", torch.Tag.pt2_compliant_tag)]
    )
    _library.impl(_name, _real, "CompositeExplicitAutograd")
    _library.impl(_name, _autograd or torch.library.fallthrough_kernel, "Autograd")
    torch.library.register_fake(f"ppa_torch::{_name}", _fake, lib=_library)  # type: ignore[arg-type]
