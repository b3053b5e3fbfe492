"""Work on other threads, which a signal's exception may interrupt at any moment.

The standard executors take their locks in Python. An exception that arrives just then leaves a lock
held, and the caller hangs. The queue and the threads here are single calls into C.
"""

import _thread
from collections import deque
from collections.abc import Callable, Iterable
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


def in_threads(
    jobs: Iterable[Callable[[], T]], threads: int, halt: Callable[[], Any] = lambda: None
) -> list[T]:
    """The results of ``jobs``, in any order. If the wait is interrupted, no further job begins,
    and ``halt`` tells the running ones to give up."""
    waiting: deque[Callable[[], T] | None] = deque([*jobs, *[None] * threads])
    ended: SimpleQueue[None] = SimpleQueue()
    results, errors = [], []

    def work() -> None:
        try:
            while (job := waiting.popleft()) is not None:  # Each thread ends at a None.
                results.append(job())
        except BaseException as error:
            errors.append(error)
        finally:
            ended.put(None)

    try:
        for _ in range(threads):
            _thread.start_new_thread(work, ())
        for _ in range(threads):
            ended.get()
    except BaseException:
        waiting.extendleft([None] * threads)
        halt()
        raise
    if errors:
        raise errors[0]
    return results


def in_another_thread(job: Callable[[], T]) -> T:
    return in_threads([job], 1)[0]
