"""What PyTorch is doing around the call: tracing, transforming or plain eager execution."""

import functools
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.graph import saved_tensors_hooks

from ._capture import current_tape, on_tape

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def _private(name: str, question: Callable[[], Any]) -> Callable[[], Any]:
    """A ``question`` that only a private part of torch answers. If that is gone, the answer is
    yes, which always leads to the plain and safe path."""
    try:
        question()
    except Exception as error:
        message = f"torch {torch.__version__} no longer tells {name}, so ppa_torch runs more slowly"
        warnings.warn(f"{message} ({type(error).__name__}: {error})", RuntimeWarning, stacklevel=2)
        return lambda: True
    return question


_transforming = _private("of transforms", lambda: torch._C._are_functorch_transforms_active())
_in_dual_level = _private("of forward mode", lambda: forward_ad._current_level >= 0)
_dispatching = _private("of dispatch modes", lambda: torch._C._len_torch_dispatch_stack() > 0)


def transformed() -> bool:
    """Whether a ``torch.func`` transform or the compiler is watching."""
    return torch.compiler.is_compiling() or _transforming()


def only_compiling() -> bool:
    """Whether the compiler is watching, and no ``torch.func`` transform."""
    return torch.compiler.is_compiling() and not _transforming()


def traced_where_possible(function: F) -> F:
    """Run ``function`` eagerly, between two graphs, on torch 2.11 and earlier. Their compiler may
    fail to copy an object or a named tuple, which every solve does.
    """
    if torch.__version__ >= "2.12":
        return function

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        compiling = torch.compiler.is_dynamo_compiling()  # Only then is the compiler imported.
        return (torch.compiler.disable(function) if compiling else function)(*arguments, **named)

    return cast(F, call)


def forward_mode() -> bool:
    """Whether forward-mode differentiation may be on."""
    return _in_dual_level()


def in_backward() -> bool:
    """Whether a backward pass is running on this thread. If torch no longer tells, it is not."""
    return getattr(torch._C, "_current_graph_task_id", lambda: -1)() != -1


def has_tangent(x: Tensor) -> bool:
    return transformed() or forward_ad.unpack_dual(x).tangent is not None


def differentiated(x: Tensor) -> bool:
    """Whether a derivative with respect to ``x`` may be asked for."""
    if torch.compiler.is_compiling():
        return x.requires_grad
    return (x.requires_grad and torch.is_grad_enabled()) or transformed() or forward_mode()


def varies(x: Tensor) -> bool:
    """Whether ``x`` itself carries a derivative. A transform of other tensors does not count."""
    return x.requires_grad or (forward_mode() and forward_ad.unpack_dual(x).tangent is not None)


def readable(x: Tensor) -> bool:
    """Whether ``x`` is an ordinary tensor with memory behind it."""
    return not transformed() and type(x) in (Tensor, torch.nn.Parameter) and not x.is_meta


def batched(*grads: Tensor | None) -> bool:
    """Whether a backward pass was given many gradients as one, as by ``is_grads_batched``."""
    try:
        for grad in grads:
            if grad is not None and not torch.compiler.is_compiling():
                grad.data_ptr()
    except RuntimeError:
        return True
    return False


def recorded() -> bool:
    """Whether something follows each torch operation, and so would miss work done elsewhere."""
    if transformed() or forward_mode():
        return True
    return torch.jit.is_tracing() or _dispatching()


def default_device() -> torch.device:
    """The default device. In torch 2.6, ``get_default_device`` misses a ``with
    torch.device(...)``."""
    return torch.empty(0).device


def on_host(x: Tensor) -> bool:
    return x.is_cpu


def free_to_read(x: Tensor) -> bool:
    """Whether looking at ``x`` neither waits for a device nor fixes a branch in a trace."""
    return not recorded() and readable(x) and on_host(x)


def without_autocast(like: Tensor) -> Any:
    """A context in which autocast is off on ``like``'s device."""
    device = like.device.type
    if device == "meta" or not torch.is_autocast_enabled(device):
        return nullcontext()
    return torch.autocast(device, enabled=False)


def perturbation(x: Tensor) -> Tensor:
    """Zero, with the derivatives of ``x``."""
    return x - x.detach()


def _unchanged_since_saved(saved: tuple[Tensor, int]) -> Tensor:
    x, version = saved
    if x._version != version:
        raise RuntimeError(
            f"a tensor of shape {tuple(x.shape)} that the gradient needs has been modified by an "
            "inplace operation since the forward pass"
        )
    return x


@contextmanager
def private_graph() -> Iterator[None]:
    """Record a graph that the library differentiates itself, perhaps many times.

    The caller's hooks on saved tensors do not see it. A checkpoint around the call would otherwise
    run its whole forward pass again for each use.
    """
    hooks = saved_tensors_hooks(lambda x: (x.detach(), x._version), _unchanged_since_saved)
    with torch.enable_grad(), hooks:
        yield


def graph_nodes(
    results: list[Tensor], enters: Callable[[Any], bool] | None = None
) -> Iterator[Any]:
    """Each autograd node behind ``results``, once. The walk ends where ``enters`` is false."""
    waiting: list[Any] = [result.grad_fn for result in results]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen and (enters is None or enters(node)):
            seen.add(node)
            yield node
            waiting += [earlier for earlier, _ in node.next_functions]


class _AnyAcrossVmap(torch.autograd.Function):
    """``any`` that also reduces over ``vmap``'s hidden axes, so that Python can branch on it."""

    @staticmethod
    def forward(flags: Tensor) -> Tensor:
        return flags.any()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> None:
        return None

    @staticmethod
    def vmap(info: Any, in_dims: Any, flags: Tensor) -> tuple[Tensor, None]:
        return _AnyAcrossVmap.apply(flags), None


def any_true(flags: Tensor) -> bool:
    """Read on the host whether any flag is set; works under ``vmap``."""
    if on_tape():
        raise RuntimeError("its steps read values on the host")
    return bool(_AnyAcrossVmap.apply(flags) if transformed() else flags.any())


def unusual(flags: Tensor) -> bool:
    """As `any_true`, for a check that ordinary data passes. A captured call assumes that it does,
    and gives way to an eager one whenever a replay finds a flag set."""
    if (tape := current_tape()) is None:
        return any_true(flags)
    if tape.capturing:
        tape.failed_checks.append(flags.any())
        return False
    found = any_true(flags)
    tape.usual &= not found
    return found


def exporting_onnx() -> bool:
    """Whether the trace is for ONNX, which can take no operation of our own."""
    if torch.compiler.is_dynamo_compiling() or not torch.compiler.is_compiling():
        return torch.onnx.is_in_onnx_export()
    # The exporter of torch 2.6 does not set that flag, so it is looked for among the callers.
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(name.startswith("torch.onnx.") for name in callers)


def cached(make: Callable[..., T], count: int = 4) -> Callable[..., T]:
    """Keeps the last ``count`` results of ``make(like, *settings)``, which are constants that
    nothing may change. They depend only on the settings and on ``like``'s type and device."""

    @functools.lru_cache(maxsize=count)
    def remembered(dtype: torch.dtype, device: torch.device, stream: Any, *settings: Any) -> T:
        with torch.inference_mode(False):
            return make(torch.empty(0, dtype=dtype, device=device), *settings)

    @functools.wraps(make)
    def get(like: Tensor, *settings: Any) -> T:
        if recorded() or not readable(like):
            return make(like, *settings)
        if (tape := current_tape()) is not None:
            key = make, like.dtype, *settings
            if key not in tape.constants and not tape.capturing:
                tape.constants[key] = make(like, *settings)
            return tape.constants[key] if key in tape.constants else make(like, *settings)
        if not like.is_cuda:
            return remembered(like.dtype, like.device, None, *settings)
        if capturing(like):  # A graph must own all that it reads.
            return make(like, *settings)
        return remembered(
            like.dtype, like.device, torch.cuda.current_stream(like.device), *settings
        )

    return get


_read_by_graphs: dict[int, Tensor] = {}


def capturing(x: Tensor) -> bool:
    """Whether the operations on ``x`` are being captured in a CUDA graph."""
    return x.is_cuda and readable(x) and torch.cuda.is_current_stream_capturing()


def uploaded(make: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Turns ``make(dtype, *settings)``, a constant on the CPU, into ``get(like, *settings)``.

    A copy from the host waits for the device, and a CUDA graph cannot capture it. So the last few
    are kept, from the warm-up that comes before each capture. What a graph of the caller's
    reads is kept for ever.
    """

    @functools.lru_cache(maxsize=16)
    def remembered(dtype: torch.dtype, device: torch.device, *settings: Any) -> Tensor:
        with torch.inference_mode(False):
            return make(dtype, *settings).to(device)

    def get(like: Tensor, *settings: Any) -> Tensor:
        if on_host(like) or recorded() or not readable(like):
            return make(like.dtype, *settings).to(like.device)
        found = remembered(like.dtype, like.device, *settings)
        if (tape := current_tape()) is not None or capturing(like):
            (_read_by_graphs if tape is None else tape.constants)[id(found)] = found
        return found

    return get
