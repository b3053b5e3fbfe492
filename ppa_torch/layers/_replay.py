"""Replays a layer's call as CUDA graphs, which spares the host all but a few launches."""

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._capture import Tape, current_tape
from .._modes import batched, capturing, in_backward, private_graph, readable, recorded
from ..backends import are_on, switched

Call = Callable[[Sequence[Tensor]], Tensor]
Flags = tuple[bool, ...]
"""For each tensor, whether it needs a gradient."""
_MOST_KINDS = 256
_AGREEMENT = 1e-3, 2e-2
"""The relative differences that a replay may show, in the result and in a gradient. They differ
from the eager ones by rounding, which can move a gradient across a kink."""


class cuda_graphs:  # noqa: N801
    """Turn the replay of layers as CUDA graphs on or off for the whole process.

    Call it, or use it in a ``with`` block. A call that comes again with the same shapes and options
    is then captured, checked against the eager result, and replayed from there on. While a capture
    lasts, other threads must not draw random numbers on the GPU or synchronise all of it.

    Args:
        enabled: Whether to replay. It is off at the start.
        memory: The most bytes that the graphs may hold on each device. The default is an eighth of
            its memory. Those used least recently are dropped first, and 0 drops all at once.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> device = "cuda" if torch.cuda.is_available() else "cpu"
        >>> layer = ppa.TVDenoise(0.1).to(device)
        >>> with ppa.cuda_graphs(True):
        ...     frames = [layer(frame) for frame in torch.rand(4, 1, 16, 16, device=device)]
    """

    def __init__(self, enabled: bool, memory: int | None = None) -> None:
        global _enabled, _memory
        _checks.one_of("enabled", enabled, (False, True))
        if memory is not None:
            _checks.integer("memory", memory, 0)
        self._previous, _enabled, _memory = (_enabled, _memory), enabled, memory
        if memory != self._previous[1]:
            _make_room()

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        cuda_graphs(*self._previous)


_enabled: bool = False
_memory: int | None = None


def may_replay(data: Any) -> bool:
    if not (_enabled and isinstance(data, Tensor) and _on_gpu(data)):
        return False
    return not recorded() and readable(data) and current_tape() is None and not capturing(data)


def _on_gpu(x: Tensor) -> bool:
    return x.is_cuda


def _passes(call: Call, inputs: Sequence[Tensor], wanted: Flags) -> Any:
    """The call's result, and its backward pass as a function of the result's gradient."""
    with private_graph(), torch.set_grad_enabled(any(wanted)):
        leaves = [t.detach().requires_grad_(flag) for t, flag in zip(inputs, wanted, strict=True)]
        x = call(leaves)
    return x.detach(), lambda grad: _gradients(x, leaves, grad, False)


def _gradients(x: Tensor, inputs: Sequence[Tensor], grad: Tensor, again: bool) -> list[Any]:
    if not x.requires_grad:
        return [None] * len(inputs)
    chosen = [t for t in inputs if t.requires_grad]
    found = iter(torch.autograd.grad(x, chosen, grad, create_graph=again, allow_unused=True))
    return [next(found) if t.requires_grad else None for t in inputs]


class _Recording:
    """The graphs of one kind of call, with the tensors that they read and write."""

    def __init__(self, tape: Tape, call: Call, inputs: list[Tensor], wanted: Flags) -> None:
        self.tape, self.inputs, before = tape, inputs, _reserved(tape.device)
        with tape.capture() as self.ahead:
            self.x, backward = _passes(call, inputs, wanted)
        if any(wanted):
            self.grad = torch.empty_like(self.x)
            with tape.capture() as self.back:
                self.grads = backward(self.grad)
        self.bytes = _reserved(tape.device) - before + sum(t.nbytes for t in inputs)
        self.owner: Any = None
        """The call whose forward pass has left its states here for the backward pass."""

    def forward(self, tensors: Sequence[Tensor], owner: Any) -> bool:
        for held, given in zip(self.inputs, tensors, strict=True):
            held.copy_(given)
        self.owner = owner
        return self.ahead.replay()

    def backward(self, tensors: Sequence[Tensor], owner: Any, grad: Tensor) -> list[Any]:
        if self.owner is not owner:
            self.forward(tensors, owner)
        self.grad.copy_(grad)
        self.owner = None  # The backward pass reuses the memory of the states.
        self.back.replay()
        return [None if each is None else each.clone() for each in self.grads]


def _record(call: Call, tensors: Sequence[Tensor], wanted: Flags) -> _Recording | None:
    """Capture the call, or give ``None`` if this data fails a check that the graphs assume. It
    raises if the capture fails, or if its results differ from the eager ones.
    """
    tape, inputs = Tape(tensors[0].device), [t.detach().clone() for t in tensors]
    with tape.rehearsal():
        x, backward = _passes(call, inputs, wanted)
        grads = backward(grad := x.flip(-1)) if any(wanted) else []
    if not tape.usual:
        return None
    made = _Recording(tape, call, inputs, wanted)
    if made.bytes > (allowed := _allowed(tape.device)):
        raise RuntimeError(f"its graphs take {made.bytes} bytes, and memory is {allowed}")
    agrees = made.forward(tensors, made) and _agree([made.x], [x], _AGREEMENT[0])
    if not agrees or (grads and not _agree(made.backward([], made, grad), grads, _AGREEMENT[1])):
        raise RuntimeError("the replay differs from the eager result")
    made.owner = None
    return made


def _agree(found: Sequence[Any], expected: Sequence[Any], most: float) -> bool:
    """Whether the results and gradients match. A gradient that is tiny beside the others counts for
    little.
    """
    pairs = [(a, b) for a, b in zip(found, expected, strict=True) if b is not None]
    wide = [[t.to(torch.promote_types(t.dtype, torch.float64)) for t in pair] for pair in pairs]
    floor = 1e-3 * sum(b.norm() for _, b in wide)
    return all((a - b).norm() <= most * (b.norm() + floor) for a, b in wide)


class _Kind:
    """The calls that share their options, shapes and stream."""

    def __init__(self, call: Call, wanted: Flags) -> None:
        self.call, self.wanted, self.kernels = call, wanted, are_on()
        self.lock, self.refused = threading.RLock(), False
        self.recording: _Recording | None = None
        self.missed = 0
        """How many calls no replay has served. A capture is tried at each power of two, so that
        shapes which never repeat, or graphs that crowd each other out, cost little.
        """

    def miss(self, tensors: Sequence[Tensor], first: int = 2) -> None:
        self.missed += 1
        if self.missed < first or self.missed.bit_count() > 1 or in_backward():
            return
        try:
            with torch.inference_mode(False), torch.no_grad():
                self.recording = _record(self.call, tensors, self.wanted) or self.recording
        except Exception as error:
            _checks.pass_on_signals(error)
            self.recording, self.refused = None, True
            reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
            message = f"this call runs eagerly, since it cannot be a CUDA graph: {reason}"
            _checks.warn(message, RuntimeWarning)
        _make_room()

    def result(self, tensors: Sequence[Tensor], owner: Any = None) -> Tensor:
        with self.lock, torch.no_grad():
            if (made := self.recording) is not None and made.forward(tensors, owner):
                return made.x.clone()
            x = self.call(tensors)
            self.miss(tensors)
            return x


class _Replay(torch.autograd.Function):
    """The autograd node of a replay, which saves only the inputs. If another call has used the
    graphs since, the backward pass first repeats the forward one.
    """

    @staticmethod
    def forward(ctx: Any, kind: _Kind, *tensors: Tensor) -> Tensor:
        ctx.kind, ctx.token = kind, object()
        ctx.save_for_backward(*tensors)
        return kind.result(tensors, ctx.token)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        kind, tensors, again = ctx.kind, ctx.saved_tensors, torch.is_grad_enabled()
        plain = again or batched(grad) or recorded() or capturing(grad)
        with kind.lock, switched(kind.kernels):
            if (made := kind.recording) is not None and not plain:
                return None, *made.backward(tensors, ctx.token, grad)
            if not again:
                return None, *_passes(kind.call, tensors, kind.wanted)[1](grad)
            return None, *_gradients(kind.call(tensors), tensors, grad, True)


_kinds: dict[Hashable, _Kind] = {}
"""The kinds of call that have been seen, with the least recently used first."""
_kinds_lock = threading.Lock()


def replayed(call: Call, tensors: Sequence[Tensor], recipe: str, unrolls: bool) -> Tensor:
    """``call(tensors)``, which depends on nothing else but the ``recipe``. Its backward pass can be
    captured only if it ``unrolls`` a fixed number of steps."""
    device, wanted = tensors[0].device, tuple(t.requires_grad for t in tensors)
    wanted = wanted if torch.is_grad_enabled() else (False,) * len(wanted)
    alike = all(t.device == device and t.layout == torch.strided and t.numel() for t in tensors)
    if not alike or (any(wanted) and not unrolls):
        return call(tensors)
    settings = _stream(device), are_on(), torch.are_deterministic_algorithms_enabled()
    key = recipe, wanted, *settings, *[(t.shape, t.dtype) for t in tensors]
    with _kinds_lock:
        kind = _kinds[key] = _kinds.pop(key) if key in _kinds else _Kind(call, wanted)
        if len(_kinds) > _MOST_KINDS:
            del _kinds[next(iter(_kinds))]
    if any(wanted) and not kind.missed:
        # A checkpoint needs every call to save the same tensors, so the route is settled at once.
        with kind.lock, torch.no_grad():
            call(tensors)  # Bad input raises here, and is not blamed on the graphs.
            kind.miss(tensors, first=1)
    if kind.refused:
        return call(tensors)
    if not any(wanted):
        return kind.result(tensors)
    # The caller may change its tensors afterwards.
    return _Replay.apply(kind, *[t.clone() for t in tensors])


def _stream(device: torch.device) -> Hashable:
    return torch.cuda.current_stream(device)


def _reserved(device: torch.device) -> int:
    return torch.cuda.memory_reserved(device)


def _allowed(device: torch.device) -> int:
    if _memory is not None:
        return _memory
    return torch.cuda.get_device_properties(device).total_memory // 8


def _make_room() -> None:
    with _kinds_lock:
        taken: dict[torch.device, int] = {}
        for kind in reversed(_kinds.values()):
            if (made := kind.recording) is not None:
                device = made.tape.device
                taken[device] = taken.get(device, 0) + made.bytes
                if taken[device] > _allowed(device):
                    kind.recording, kind.missed = None, max(kind.missed, 1)
