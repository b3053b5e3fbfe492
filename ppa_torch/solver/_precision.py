"""Turns autocast and TF32 products off while the iterations run, since they need full precision."""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._modes import graph_nodes, transformed, without_autocast
from .._tree import tensors

_PRODUCTS = ("Mm", "Bmm", "Addmm", "Baddbmm", "Mv", "Addmv", "Linalg")
_WIDER: tuple[Any, ...] = (torch.backends, torch.backends.cudnn)
"""The setting for all devices, and that for all of CUDA."""


class _ExactProducts:
    """Counts the threads that need exact products. Torch has one setting for the whole process, so
    it is restored when the last thread has left.
    """

    def __init__(self) -> None:
        self.lock, self.depth = threading.Lock(), 0
        self.restore: Callable[[], None] | None = None

    def enter(self, *_: Any) -> None:
        with self.lock:
            self.restore = _switch_off() if self.depth == 0 else self.restore
            self.depth += 1

    def leave(self, *_: Any) -> None:
        with self.lock:
            self.depth -= 1
            if self.depth == 0 and self.restore is not None:
                self.restore()


def _own_settings(places: list[Any]) -> list[str]:
    """What was set at each of ``places``. One that is ``"none"`` reads as the setting that it
    inherits, so the wider settings are lifted for a moment."""
    wider = []
    for place in _WIDER:
        wider.append((place, place.fp32_precision))
        place.fp32_precision = "none"
    own = [place.fp32_precision for place in places]
    for place, value in reversed(wider):
        place.fp32_precision = value
    return own


def _switch_off() -> Callable[[], None] | None:
    """Make products exact through either of torch's two interfaces, and return what undoes it."""
    places: list[Any] = [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)]
    places = [place for place in places if hasattr(place, "fp32_precision")]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # The caller has used the newer one.
        older = "highest"
    if older == "highest" and all(place.fp32_precision in ("none", "ieee") for place in places):
        return None
    newer = list(zip(places, _own_settings(places), strict=True)) if places else []
    if older != "highest":
        torch.set_float32_matmul_precision("highest")
    for place, _ in newer:
        place.fp32_precision = "ieee"

    def restore() -> None:
        if older != "highest":
            torch.set_float32_matmul_precision(older)
        for place, value in newer:
            place.fp32_precision = value

    return restore


_exact = _ExactProducts()
_starts = threading.local()


class _Eagerly:
    def __init__(self, autocast: Any) -> None:
        self.autocast, self.outermost = autocast, False

    def __enter__(self) -> None:
        self.autocast.__enter__()
        _exact.enter()
        if _exact.restore is not None and getattr(_starts, "number", None) is None:
            _starts.number, self.outermost = _node_number(), True

    def __exit__(self, *error: Any) -> None:
        if self.outermost:
            _starts.number = None
        _exact.leave()
        self.autocast.__exit__(*error)


def full_precision(like: Tensor) -> Any:
    """A context in which autocast is off and products are exact."""
    autocast = without_autocast(like)
    return autocast if torch.compiler.is_compiling() else _Eagerly(autocast)


def _node_number() -> int | None:
    """Autograd numbers its nodes as it makes them."""
    if transformed() or not torch.is_grad_enabled():
        return None
    node = (torch.zeros((), device="cpu", requires_grad=True) * 1).grad_fn
    return getattr(node, "_sequence_nr", lambda: None)()


def keep_exact_backward(result: Any) -> None:
    """Make the products that led to ``result``, within `full_precision`, exact in backward too."""
    start = None if torch.compiler.is_compiling() else getattr(_starts, "number", None)
    if start is None:
        return

    def is_inside(node: Any) -> bool:
        return not hasattr(node, "variable") and node._sequence_nr() >= start

    for node in graph_nodes(tensors(result), is_inside):
        if node.name().startswith(_PRODUCTS):
            node.register_prehook(_exact.enter)
            node.register_hook(_exact.leave)
