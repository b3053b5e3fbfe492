"""Clocks, and the search for the fewest steps."""

import time
from collections.abc import Callable, Mapping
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
