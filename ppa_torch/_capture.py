"""Captures a call as CUDA graphs, which are cut wherever the host must read a flag.

A call runs twice under one `Tape`. The *rehearsal* is an ordinary call, which compiles the kernels
and shows how many steps are needed. The *capture* computes nothing, so it cannot read a value.
"""

import functools
import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Block(NamedTuple):
    graph: Any
    unfinished: Tensor | None
    """A flag that the graph sets if more steps are needed."""

    def finishes(self) -> bool:
        self.graph.replay()
        return self.unfinished is None or not self.unfinished.item()


class Graphs(list[list[Block]]):
    """The parts of a call. Each part runs its blocks in turn, until one of them finishes it."""

    def replay(self) -> bool:
        """Replay the graphs, and say whether that gave the result. If not, the data needs a path
        that was not captured.
        """
        return all(any(block.finishes() for block in part) for part in self)


_local = threading.local()
_one_at_a_time = threading.Lock()


class Tape:
    def __init__(self, device: torch.device) -> None:
        self.device, self.pool = device, new_pool()
        self.constants: dict[Any, Any] = {}
        """What the graphs read but do not compute. It must live as long as they do."""
        self.steps, self.usual = 0, True
        """The steps of the rehearsal's longest solve, and whether all its checks passed."""
        self.failed_checks: list[Tensor] = []
        """The flags of the checks that the capture has assumed to pass."""
        self._graph: Any = None

    @property
    def capturing(self) -> bool:
        return self._graph is not None

    @contextmanager
    def rehearsal(self) -> Iterator[None]:
        _local.tape = self
        try:
            with torch.autograd.set_multithreading_enabled(False):  # Backward must see the tape.
                yield
        finally:
            _local.tape = None

    @contextmanager
    def capture(self) -> Iterator[Graphs]:
        self._graphs, self.failed_checks = Graphs([[]]), []
        with _one_at_a_time, self.rehearsal(), capture_stream(self.device), _without_collection():
            try:
                self._begin()
                yield self._graphs
                self._end(torch.stack(self.failed_checks).any() if self.failed_checks else None)
            except BaseException:
                self._abandon()
                raise

    def cut(self, unfinished: Tensor, ends_part: bool) -> None:
        """End a block. A replay skips the rest of the part unless the flag is set."""
        self._end(unfinished)
        if ends_part:
            self._graphs.append([])
        self._begin()

    def _begin(self) -> None:
        self._graph = torch.cuda.CUDAGraph()
        self._graph.capture_begin(pool=self.pool, capture_error_mode="thread_local")

    def _end(self, unfinished: Tensor | None) -> None:
        graph, self._graph = self._graph, None
        graph.capture_end()
        self._graphs[-1].append(Block(graph, unfinished))

    def _abandon(self) -> None:
        """Recover from a failed capture. Torch draws no random numbers until another has
        succeeded."""
        if self.capturing:
            with suppress(RuntimeError):
                self._end(None)
        self.pool = new_pool()
        with suppress(RuntimeError):
            self._begin()
            torch.zeros(1, device=self.device)
            self._end(None)


def new_pool() -> Any:
    return torch.cuda.graph_pool_handle()


_streams = functools.cache(torch.cuda.Stream)


def capture_stream(device: torch.device) -> Any:
    """A context with a stream of our own, since CUDA cannot capture the default one."""
    return torch.cuda.stream(_streams(device))


@contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector, which would break the capture by freeing another graph."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def current_tape() -> Tape | None:
    return None if torch.compiler.is_compiling() else getattr(_local, "tape", None)


def on_tape() -> bool:
    """Whether this thread is capturing for a `Tape`."""
    tape = current_tape()
    return tape is not None and tape.capturing
