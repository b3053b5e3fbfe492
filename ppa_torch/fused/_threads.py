"""Runs a kernel's rows on torch's own OpenMP threads.

A second pool would compete with those threads, which spin between torch's operations, and
Numba's pools can abort under ``fork`` or when two threads call in. Sharing torch's pool also
follows ``torch.set_num_threads``. Where its runtime cannot be found, Python threads stand in.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_LEAST_PER_THREAD = 40_000
"""Elements; less work than this does not pay for waking a thread."""

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FIRST_PROCESS = os.getpid()


@functools.cache
def _openmp() -> Any:
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="ppa_torch")


def launch(kernel: Callable[..., None], rows: int, elements: int, *arguments: Any) -> None:
    """Call ``kernel(first_row, end_row, *arguments)`` until ``rows`` are covered."""
    threads = torch.get_num_threads()
    parts = min(threads, rows, elements // _LEAST_PER_THREAD)
    if parts < 2 or os.getpid() != _FIRST_PROCESS:  # A forked child has lost its threads.
        kernel(0, rows, *arguments)
        return
    waiting, errors = iter(range(parts)), []

    def work(_: Any = None) -> None:
        try:
            for part in waiting:
                kernel(rows * part // parts, rows * (part + 1) // parts, *arguments)
        except BaseException as error:  # It cannot cross the C frames, so it goes around them.
            errors.append(error)

    parallel = _openmp()
    if parallel is None:
        list(_pool().map(work, range(parts)))
    else:
        parallel(_Task(work), None, threads, 0)
    if errors:
        raise errors[0]
