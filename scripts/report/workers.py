"""Processes that run one job at a time.

A bad kernel can hang, or leave its process unable to use the GPU. Such a process is replaced, so
that only its one job fails.
"""

import multiprocessing
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import torch


class Outcome(NamedTuple):
    value: Any = None
    failure: str | None = None


def _described(error: Exception) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    reason = " ".join(str(error).split())[:400]
    return f"{type(error).__name__}: {reason} (in {place.name}, {place.filename}:{place.lineno})"


def _is_sound() -> bool:
    try:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
    except RuntimeError:
        return False
    return True


def _serve(pipe: Connection, threads: int) -> None:
    torch.set_num_threads(threads)
    while True:
        try:
            job, arguments = pipe.recv()
        except EOFError:
            return
        try:
            outcome = Outcome(job(*arguments))
        except Exception as error:
            outcome = Outcome(failure=_described(error))
        # A failed capture can leave the allocator and the generator in a state of capture.
        spoilt = "captur" in (outcome.failure or "").lower() or not _is_sound()
        pipe.send((outcome, spoilt))


class Worker:
    def __init__(self, threads: int) -> None:
        self.threads, self.process = threads, None

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, self.threads))
        self.process.start()
        theirs.close()

    def stop(self) -> None:
        if self.process is not None:
            self.pipe.close()
            self.process.join(2)
            self.process.kill()
            self.process = None

    def run(self, deadline: float, job: Callable[..., Any], *arguments: Any) -> Outcome:
        """``job(*arguments)``, unless it fails or `time.monotonic` passes ``deadline``."""
        if time.monotonic() >= deadline:
            return Outcome(failure="not run, since the time was up")
        if self.process is None:
            self._start()
        try:
            self.pipe.send((job, arguments))
            if self.pipe.poll(max(deadline - time.monotonic(), 0)):
                outcome, spoilt = self.pipe.recv()
            else:
                outcome, spoilt = Outcome(failure="stopped, since it took too long"), True
        except (EOFError, OSError):
            outcome, spoilt = Outcome(failure="its process died"), True
        if spoilt:
            self.stop()
        return outcome
