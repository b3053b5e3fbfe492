"""A step's launches, captured once and then replayed in compiled code, as a CUDA graph is.

No Python runs between the steps, and a plane takes them all while it is in the cache.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from ..._threads import in_another_thread
from .._layout import KernelError, attempt
from ._memory import invoke, pointer
from ._numba import body, kernel
from ._threads import END, FAILED, FIRST, PIECE, SIZE, launch, spread

Array = Any
Launch = tuple[Any, ...]
"""A kernel, its tasks for each plane, and its arguments. Tasks are numbered plane by plane."""
Series = Any
"""Contiguous tensors, stacked or listed: one for each step, or one for all. In a list, ``None``
stands for a null pointer."""

_Team = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)


def _captured(launches: Sequence[Launch]) -> tuple[Array, Array]:
    """The records of all launches, and for each its worker, its record's place and its tasks. They
    are got by standing in for the function that starts a launch's threads."""
    calls, records = [], bytearray()

    @_Team
    def team(worker: int, record: int, tasks: int, _: int) -> None:
        calls.append((worker, len(records) // 8, tasks))
        size = ctypes.c_int64.from_address(record + 8 * SIZE).value
        records.extend(ctypes.string_at(record, size))

    def capture() -> None:
        address = ctypes.c_int64.from_buffer(team).value
        for run, tasks, *arguments in launches:  # The tasks pass as the number of threads.
            attempt(run, (address, tasks, 0, 0, 1), *arguments)

    for run, _, *arguments in launches:
        attempt(run, (0, 1, 0, 0, 1), *arguments)  # With no rows, this only compiles it.
    # A signal's exception would be lost inside `team`, and only the main thread gets signals.
    in_another_thread(capture)
    if len(calls) != len(launches):
        raise KernelError("a launch could not be captured")
    return np.frombuffer(records, np.int64), np.array(calls)


@body
def _replay(
    first: int, end: int, words: Array, calls: Array, patches: Array, table: Array, backwards: bool
) -> int:
    own = np.empty(len(words), np.int64)
    for k in range(len(words)):
        own[k] = words[k]
    for plane in range(first, end):
        for taken in range(table.shape[1]):
            step = table.shape[1] - 1 - taken if backwards else taken
            for k in range(len(patches)):
                own[patches[k, 0]] = table[patches[k, 1], step]
            for k in range(len(calls)):
                record, tasks = pointer(own, calls[k, 1]), calls[k, 2]
                record[FIRST], record[END] = plane * tasks, (plane + 1) * tasks
                record[PIECE] = tasks
                invoke(calls[k, 0], (record,))
                if record[FAILED]:
                    raise MemoryError
    return len(own)  # This keeps it alive.


@kernel
def replay(job: Any, *arguments: Any) -> int:
    return spread(_replay, job, arguments)


class Program:
    """``step`` gives the launches, from a stand-in array for each of the variables in ``first``.

    Wherever a record holds a stand-in's address, a run puts that of each step's tensor. Whatever
    else the launches use must outlive the program.
    """

    def __init__(self, step: Callable[..., Sequence[Launch]], first: Sequence[Series]) -> None:
        variables = [torch.empty_like(each[-1]) for each in first]
        words, calls = _captured(step(*(each.numpy() for each in variables)))
        places = {each.data_ptr(): k for k, each in enumerate(variables)}
        patches = [(at, places[word]) for at, word in enumerate(words.tolist()) if word in places]
        if not patches:
            raise KernelError("a captured launch does not hold the addresses of its arrays")
        self.code = words, calls, np.array(patches)

    def run(
        self, variables: Sequence[Series], count: int, backwards: bool, planes: int, elements: int
    ) -> None:
        addresses: list[int] = []
        for each in variables:
            if type(each) is list:
                own = [0 if tensor is None else tensor.data_ptr() for tensor in each]
                addresses += own * (count // len(own))
            else:
                first, size, rows = each.data_ptr(), each.nbytes, each.shape[0]
                addresses += [*range(first, first + size, size // rows)] * (count // rows)
        table = np.array(addresses, np.int64).reshape(-1, count)
        launch(replay, planes, elements * count, *self.code, table, backwards)
