"""Clocks, new processes, and the search for the fewest steps."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch


def race(runs: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """Each run's best seconds, after a warm-up. Taking turns spreads a busy machine's noise."""
    best = dict.fromkeys(runs, float("inf"))
    for round_ in range(rounds + 1):
        for name, run in runs.items():
            spent = 0.0
            while True:  # A quick run repeats, so that it too is seen with warm caches.
                start = time.perf_counter()
                run()
                if torch.cuda.is_initialized():
                    torch.cuda.synchronize()
                seconds = time.perf_counter() - start
                best[name], spent = (
                    min(best[name], seconds) if round_ else best[name],
                    spent + seconds,
                )
                if spent > 0.2 or not round_:
                    break
    return best


_PRELUDE = """
import sys, time
def peak():
    with open('/proc/self/status') as status:
        return next(int(line.split()[1]) for line in status if line.startswith('VmHWM')) * 1024
def timed(run):
    start = time.perf_counter()
    run()
    return time.perf_counter() - start
"""


def fresh(code: str, **environment: str) -> list[float]:
    """The numbers that ``code`` prints in a new process. Memory is read as Linux reports it."""
    command, folder = [sys.executable, "-c", _PRELUDE + code], Path(__file__).parents[1]
    result = subprocess.run(
        command,
        env=os.environ | environment,
        cwd=folder,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return [float(word) for word in result.stdout.split()]


class _Reached(Exception):  # noqa: N818
    pass


def steps_until(
    good: Callable[[Any], bool], run: Callable[[Callable[[Any], None]], Any]
) -> int | None:
    """How many iterates ``run`` hands to its argument until one is ``good``."""
    count = 0

    def watch(x: Any) -> None:
        nonlocal count
        count += 1
        if good(x):
            raise _Reached

    try:
        run(watch)
    except _Reached:
        return count
    return None


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))


def ms(seconds: float) -> str:
    return (
        f"{1000 * seconds:.{3 if seconds < 1 else 5}g} ms"
        if seconds < 0.1
        else f"{1000 * seconds:.0f} ms"
    )
