"""What the report's processes do. Each function returns what is to be printed."""

import functools
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.ndimage
import torch
from benchmarks import by_hand, tasks
from benchmarks.problems import Deblurring
from benchmarks.timing import ms, race
from contract import CASES, CHECKS, NotApplicable
from skimage import data
from torch.profiler import ProfilerActivity, profile

import ppa_torch as ppa

Runs = tuple[dict[str, Callable[[], Any]], dict[str, int]]


def check(name: str, case: str, device: torch.device) -> float | None:
    """The difference that the check found, or ``None`` if it does not apply."""
    torch.backends.cudnn.allow_tf32 = False  # Networks are compared with the CPU's too.
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", "the fused")
        try:
            return CHECKS[name](CASES[case], device)
        except NotApplicable:
            return None


def _blurred(shape: tuple[int, int, int, int], device: torch.device) -> Deblurring:
    return Deblurring(shape, ppa.kernels.gaussian(2.0, 15), 1e-3, device)


def _deblurring(side: int, device: torch.device) -> tasks.Task:
    return tasks.deblurring(_blurred((1, 1, side, side), device))


TRAINING = "training step"
PROBLEMS = [
    ("deblurring", 512, _deblurring),
    (TRAINING, 128, None),
    ("deblurring", 2048, _deblurring),
    ("denoising", 512, tasks.denoising),
    ("super-resolution", 256, tasks.enlarging),
    ("MRI, one coil", 256, tasks.mri),
    ("MRI, 8 coils", 256, partial(tasks.mri, coils=8)),
    ("TGV", 256, tasks.tgv),
    ("convolutional LASSO", 128, tasks.coding_with_patches),
]
"""Each with its side on a GPU. The most important come first, in case the time runs out."""


def side_of(index: int, device: torch.device) -> int:
    side = PROBLEMS[index][1]
    return side if device.type == "cuda" else max(side // 16, 32)


REPLAYED = "with cuda_graphs"


def _replayed(run: Callable[[], Any]) -> Any:
    with ppa.cuda_graphs(True), warnings.catch_warnings():
        warnings.filterwarnings("error", "this call runs eagerly")
        return run()


@functools.cache
def _prepared(index: int, device: torch.device, styles: tuple[str, ...]) -> Runs:
    build, side = PROBLEMS[index][2], side_of(index, device)
    if build is not None:
        runs, steps = build(side, device).runs(styles)
    else:
        runs = tasks.training(_blurred((8, 3, side, side), device), styles)
        steps = dict.fromkeys(runs, 20)
    if device.type == "cuda":
        runs[REPLAYED], steps[REPLAYED] = partial(_replayed, runs["ppa_torch"]), steps["ppa_torch"]
        for run in [*runs.values()] * 3:  # A CUDA graph is replayed from the third call on.
            run()
    return runs, steps


def prepare(index: int, device: torch.device, style: str) -> None:
    """Tune and compile one style of a problem's rivals, for `timings` in the same process."""
    _prepared(index, device, (style,))


def _device_seconds(run: Callable[[], Any]) -> float:
    """How long the GPU is busy in one run, or 0 if the profiler cannot see it."""
    with (
        warnings.catch_warnings(action="ignore"),
        profile(activities=[ProfilerActivity.CUDA]) as found,
    ):
        run()
        torch.cuda.synchronize()
    on_device = (e for e in found.events() if e.device_type == torch.autograd.DeviceType.CUDA)
    return sum(event.time_range.elapsed_us() for event in on_device) / 1e6


def timings(index: int, device: torch.device, styles: tuple[str, ...]) -> dict[str, list[str]]:
    """For each way to run ours: its time, its two shares, and each style's time and ratio."""
    runs, steps, rows = {}, {}, {}
    for style in styles:
        more_runs, more_steps = _prepared(index, device, (style,))
        runs, steps = runs | more_runs, steps | more_steps
    seconds = race(runs, 2 if device.type == "cuda" else 1)
    for name in filter(runs.__contains__, ("ppa_torch", REPLAYED)):
        ours = seconds[name]
        busy = _device_seconds(runs[name]) if device.type == "cuda" else 0.0
        shares = [max(ours - busy, 0), busy]
        cells = [f"{ms(ours)} ({steps[name]})"]
        cells += [f"{ms(share)}, {share / ours:.0%}" if busy else "–" for share in shares]
        rivals = by_hand.best_cells(seconds | {"ppa_torch": ours}, steps, *by_hand.styles(device))
        rows[name] = cells + rivals
    return rows


RESTORATIONS = {"TV": ("tv", True), "learned": ("learned", True), "TV, blind": ("tv", False)}


def restoration(name: str, device: torch.device) -> list[str]:
    """`ppa.deblur` on a shaken photograph: its first and second time, and its gain."""
    model, known = RESTORATIONS[name]
    sharp = data.astronaut() if device.type == "cuda" else data.astronaut()[:192, 130:322]
    kernel = ppa.kernels.shake(15).numpy()
    shaken = scipy.ndimage.convolve(sharp / 1.0, kernel[..., None], mode="reflect")
    shaken = (shaken + np.random.default_rng(0).normal(0, 2, sharp.shape)).clip(0, 255)
    shaken, times = shaken.round().astype(np.uint8), []
    for _ in range(2):
        start = time.perf_counter()
        restored = ppa.deblur(shaken, kernel if known else None, model=model, device=device)
        times.append(f"{time.perf_counter() - start:.2f} s")
    before, after = (np.mean((each / 1.0 - sharp) ** 2) for each in (shaken, restored))
    gain = 10 * np.log10(before / after)
    assert gain > 1, f"it gained only {gain:.1f} dB"
    return [*times, f"{gain:.1f} dB"]
