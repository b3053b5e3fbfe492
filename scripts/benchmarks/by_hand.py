"""Tunes the hand-written loops, and runs them eagerly, compiled and as CUDA graphs."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .loops import Loop, State
from .timing import ms, steps_until

_BLOCK = 6
"""The most steps in one CUDA graph. A longer one takes too long to compile."""


class Rival(NamedTuple):
    name: str
    loop: Callable[[float], Loop]
    guess: float
    """Of its best step size."""


def styles(device: torch.device) -> tuple[str, ...]:
    return ("eager", "compiled", "graphed")[: 3 if device.type == "cuda" else 2]


def best_setting(steps: Callable[[float, int], int | None], setting: float) -> tuple[float, int]:
    """Walk in factors of √2 while that saves steps. ``steps`` takes a setting and a limit."""
    fewest = steps(setting, 2000) or 2000
    for factor in (2**0.5, 2**-0.5):
        start = setting
        while fewest > 1 and (count := steps(setting * factor, fewest - 1)):
            setting, fewest = setting * factor, count
        if setting != start:
            break
    return setting, fewest


def tuned(rival: Rival, good: Callable[[Tensor], bool]) -> tuple[float, int]:
    """The best step size, and the first step at which the answer is then ``good``."""

    def run(setting: float, most: int, watch: Callable[[Tensor], None]) -> None:
        step, state, tables, answer = rival.loop(setting)
        for _ in range(most):
            watch(answer(*state, *tables))
            state = step(*state, *tables)

    return best_setting(lambda *at: steps_until(good, functools.partial(run, *at)), rival.guess)


@functools.cache
def _block(step: Callable[..., State], count: int, style: str) -> Callable[..., State]:
    def steps(state: State, tables: State) -> State:
        for _ in range(count):
            state = step(*state, *tables)
        return state

    if style == "eager":
        return steps
    warnings.filterwarnings("ignore", "Torchinductor does not support code generation for complex")
    steps.__code__ = steps.__code__.replace()  # The compiler limits its work for each code object.
    mode = "reduce-overhead" if style == "graphed" else None
    return torch.compile(steps, dynamic=False, mode=mode)


def finish(loop: Loop, steps: int, style: str) -> Tensor:
    """The answer after ``steps`` in all. In blocks of equal length, a few more may be taken."""
    step, state, tables, answer = loop
    blocks = -(-(steps - 1) // _BLOCK) if style == "graphed" else steps - 1
    if style == "graphed":
        torch.compiler.cudagraph_mark_step_begin()
    for _ in range(blocks):
        state = _block(step, -(-(steps - 1) // blocks), style)(state, tables)
        if style == "graphed":  # The next replay may overwrite a graph's results.
            state = tuple(part.clone() for part in state)
    return answer(*state, *tables)


def runs_of(
    rivals: list[Rival], good: Callable[[Tensor], bool], chosen: tuple[str, ...]
) -> tuple[dict[str, Callable[[], Any]], dict[str, int]]:
    """Each tuned rival in each of the ``chosen`` styles, with its set-up; and its steps."""
    runs, counts = {}, {}
    for rival in rivals:
        setting, steps = tuned(rival, good)
        for style in chosen:

            def run(at: Any = (rival.loop, setting, steps, style)) -> Tensor:
                return finish(at[0](at[1]), *at[2:])

            name = f"{rival.name}, {style}"
            runs[name], counts[name] = run, steps
    return runs, counts


def best_cells(seconds: Mapping[str, float], steps: Mapping[str, int], *chosen: str) -> list[str]:
    """For each style, the best loop's time and steps, and its time over ours."""
    cells = []
    for style in chosen:
        best = min((name for name in seconds if name.endswith(style)), key=seconds.get, default="")
        ratio = best and seconds[best] / seconds["ppa_torch"]
        cells.append(f"{ms(seconds[best])} ({steps[best]}), {ratio:.2f}×" if best else "–")
    return cells


def loop_columns(device: torch.device) -> list[str]:
    return [f"{style} loop" for style in styles(device)]


def loop_names(runs: Mapping[str, Any]) -> list[str]:
    return [name for name in runs if name.endswith(("eager", "compiled", "graphed"))]
