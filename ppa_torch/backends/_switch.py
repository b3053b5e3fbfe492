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
    """A context in which a checkpoint's repeat of ``owner``'s call takes the route of its last
    forward pass, whatever is set now. The repeat must save the same tensors.
    """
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
        return importlib.import_module(".cpu", __package__)
    if device == "cuda" and importlib.util.find_spec("triton") is not None:
        return importlib.import_module(".cuda", __package__)
    return None


def backend_for(like: Tensor) -> Any:
    try:
        return _load(like.device.type)
    except Exception as error:
        pass_on_signals(error)
        _give_up(like, error)
        return None


def has_failed(like: Tensor) -> bool:
    return like.device.type in _broken


def why_not_kernels(like: Tensor) -> str:
    """Why kernels cannot run on tensors such as ``like``, or ``""`` if they can."""
    if recorded() or not readable(like):
        return "A compiler, a transform or forward mode is tracing, and would not see a kernel."
    if not are_on():
        return "The fused kernels are switched off."
    if like.dtype not in (torch.float32, torch.float64):
        return f"The kernels take float32 and float64, and not {like.dtype}."
    if has_failed(like) or backend_for(like) is None:
        lack = "have failed" if has_failed(like) else "need a CPU, or CUDA with Triton"
        return f"The kernels {lack}, and this solve is on {like.device.type}."
    return ""


def built(like: Tensor, make: Callable[[], Any]) -> Any:
    """``make()``, or ``None`` if a kernel fails in it. The device then takes no kernel again."""
    try:
        return make()
    except KernelError as error:
        _give_up(like, error.__cause__ or error)
        return None


_fused_calls = [0]


def ran_on_kernels(run: Callable[[], Any], device: torch.device) -> bool:
    """Call ``run``, and say whether fused kernels took its steps, with no fall back."""
    before = _fused_calls[0]
    run()
    return _fused_calls[0] > before and device.type not in _broken


def guarded(like: Tensor, fused: Callable[[], Any], plain: Callable[[int], Any]) -> Any:
    """The steps ``fused()``, or ``plain(the steps taken so far)`` from the moment that a kernel
    fails. Kernels compile when they are first called, so that can happen at any step.
    """
    take, taken = built(like, fused), 0
    if take is None:
        return plain(0)

    def steps(state: Any, count: int) -> Any:
        nonlocal take, taken
        if (result := built(like, lambda: take(state, count))) is None:
            take = plain(taken)
            return take(state, count)
        taken += count
        _fused_calls[0] += 1
        return result

    return steps


def tv_prox_kernel(name: str, like: Tensor, *arguments: Any) -> Any:
    """The result of the backend's ``tv_prox.solve`` or ``tv_prox.derivative``, if it has one."""
    device = like.device
    if like.ndim == 2 and not like.is_cpu and not why_not_kernels(like):
        # The direct solve in one dimension is sequential, so it runs on the CPU.
        found = tv_prox_kernel(name, *mapped(Tensor.cpu, (like, *arguments)))
        return mapped(lambda t: t.to(device), found)
    if why_not_kernels(like):
        return None
    found = built(like, lambda: getattr(backend_for(like).tv_prox, name)(like, *arguments))
    _fused_calls[0] += found is not None
    return found


def operator_kernel(name: str, like: Tensor) -> Callable[..., Any] | None:
    """The backend's kernel for an operator, if it has one that can run on ``like``."""
    if why_not_kernels(like) or not like.numel():
        return None
    kernel = getattr(backend_for(like), name, None)
    return kernel and (lambda *arguments: built(like, lambda: kernel(*arguments)))


def as_one_kernel(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """The result of a `formula`, if the backend can give it. It records no gradient."""
    like = arguments[0]
    if why_not_kernels(like):
        return None
    inputs = tensors(arguments)
    alike = ((x.dtype, x.device) == (like.dtype, like.device) and readable(x) for x in inputs)
    if not all(alike) or any(differentiated(x) or not x.numel() for x in inputs):
        return None
    return built(like, lambda: backend_for(like).evaluated(function, arguments))


def _give_up(like: Tensor, error: BaseException) -> None:
    if like.device.type not in _broken:
        _broken.add(like.device.type)
        reason = (str(error).strip().splitlines() or [""])[0]
        warn(
            f"the fused {like.device.type} kernels cannot run, so the slower plain step is used "
            f"({type(error).__name__}: {reason}); PPA_TORCH_FUSED=0 silences this",
            RuntimeWarning,
        )
