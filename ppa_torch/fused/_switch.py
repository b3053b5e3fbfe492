"""Whether fused kernels run, and which."""

import functools
import importlib
import importlib.util
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .._checks import pass_on_signals, warn
from .._modes import differentiated, in_backward, readable, recorded
from .._tree import mapped, tensors
from ._layout import KernelError

_enabled = os.environ.get("PPA_TORCH_FUSED", "1") != "0"


class fused_kernels:  # noqa: N801
    """Turn the fused CPU and CUDA kernels on or off for the whole process.

    Call it, or use it in a ``with`` block. ``PPA_TORCH_FUSED=0`` in the environment starts with
    them off. Results agree to rounding either way.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> with ppa.fused_kernels(False):
        ...     x = ppa.TVDenoise(0.1)(torch.rand(16, 16))
    """

    def __init__(self, enabled: bool) -> None:
        global _enabled
        self._previous, _enabled = _enabled, enabled

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        fused_kernels(self._previous)


_local = threading.local()


def are_on() -> bool:
    return getattr(_local, "enabled", _enabled)


@contextmanager
def switched(enabled: bool) -> Iterator[None]:
    """As `fused_kernels`, for this thread alone."""
    before = dict(vars(_local))
    _local.enabled = enabled
    try:
        yield
    finally:
        vars(_local).clear()
        vars(_local).update(before)


_in_forward = WeakIdKeyDictionary()


def as_in_forward(owner: Any) -> AbstractContextManager[None]:
    """A checkpoint repeats ``owner``'s call in the backward pass, and needs the same tensors to be
    saved. So the repeat takes the route of ``owner``'s last forward pass, whatever is set now."""
    if torch.compiler.is_compiling() or not torch.is_grad_enabled():
        return nullcontext()
    if in_backward() and owner in _in_forward:
        return switched(_in_forward[owner])
    _in_forward[owner] = are_on()
    return nullcontext()


_broken: set[str] = set()
"""The kinds of device on which a kernel has failed."""


@functools.cache
def _load(device: str) -> ModuleType | None:
    if device == "cpu":
        return importlib.import_module("._cpu", __package__)
    if device == "cuda" and importlib.util.find_spec("triton") is not None:
        return importlib.import_module("._cuda", __package__)
    return None


def wanted(like: Tensor) -> bool:
    """Whether kernels may run on tensors such as ``like``."""
    if recorded() or not are_on() or not readable(like) or like.device.type in _broken:
        return False
    return like.dtype in (torch.float32, torch.float64)


def built(like: Tensor, fused: Callable[[ModuleType], Any]) -> Any:
    """``fused(backend)``, or ``None`` if ``like``'s device has no backend that works."""
    try:
        backend = _load(like.device.type)
    except Exception as error:
        pass_on_signals(error)
        _give_up(like, error)
        return None
    try:
        return None if backend is None else fused(backend)
    except KernelError as error:
        _give_up(like, error.__cause__ or error)
        return None


_guarded_calls = [0]


def ran_on_kernels(run: Callable[[], Any], device: torch.device) -> bool:
    """Call ``run``, and say whether fused kernels took its steps, with no fall back."""
    before = _guarded_calls[0]
    run()
    return _guarded_calls[0] > before and device.type not in _broken


def guarded(
    like: Tensor, fused: Callable[[ModuleType], Any], plain: Callable[[], Any], counts: bool = True
) -> Any:
    """The step ``fused(backend)``, which gives way to ``plain()`` if its kernels cannot run.

    If it ``counts``, `ran_on_kernels` sees it.
    """
    chosen = [built(like, fused)]

    def step(*given: Any) -> Any:
        try:
            result = chosen[0](*given)
        except KernelError as error:  # Kernels compile when they are first called.
            _give_up(like, error.__cause__ or error)
            chosen[0] = plain()
            return chosen[0](*given)
        _guarded_calls[0] += counts and result is not None
        return result

    return chosen[0] and step


def on_planes(name: str, like: Tensor, *arguments: Any) -> Any:
    """The result of the backend's ``planes.solve`` or ``planes.derivative``, if it has one."""
    if not wanted(like):
        return None
    device = like.device
    if like.ndim == 2 and not like.is_cpu:  # The direct solve in one dimension is sequential.
        return mapped(
            lambda t: t.to(device), on_planes(name, *mapped(Tensor.cpu, (like, *arguments)))
        )

    def build(backend: ModuleType) -> Any:
        return lambda given: getattr(backend.planes, name)(*given)

    run = guarded(like, build, lambda: _nothing)
    return run and run((like, *arguments))


def as_one_kernel(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """The result of a `formula`, if the backend can give it. It records no gradient."""
    like = arguments[0]
    if not wanted(like):
        return None
    inputs = tensors(arguments)
    alike = ((x.dtype, x.device) == (like.dtype, like.device) and readable(x) for x in inputs)
    if not all(alike) or any(differentiated(x) or not x.numel() for x in inputs):
        return None

    def build(backend: ModuleType) -> Any:
        return lambda given: backend.evaluated(function, given)

    run = guarded(like, build, lambda: _nothing, counts=False)
    return run and run(arguments)


def _nothing(given: Any) -> None:
    """In place of a kernel, this sends the caller down its own plain path."""


def _give_up(like: Tensor, error: BaseException) -> None:
    if like.device.type not in _broken:
        _broken.add(like.device.type)
        reason = (str(error).strip().splitlines() or [""])[0]
        warn(
            f"the fused {like.device.type} kernels cannot run, so the slower plain step is used "
            f"({type(error).__name__}: {reason}); PPA_TORCH_FUSED=0 silences this",
            RuntimeWarning,
        )
