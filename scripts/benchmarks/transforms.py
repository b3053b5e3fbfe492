"""Whole solves with another library's FFT in place of ours, which must win by 1.3 to stay."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import scipy.fft
import torch
from torch import Tensor

import ppa_torch as ppa
from ppa_torch.backends import _torch_fourier, cpu

from .problems import Deblurring
from .timing import header, ms, race, row


def _scipy(threads: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    forward = partial(scipy.fft.rfft2, workers=threads)
    return forward, lambda z, shape: scipy.fft.irfft2(z, shape, overwrite_x=True, workers=threads)


def _ducc(threads: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    from ducc0 import fft

    def inverse(z: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return fft.c2r(z, (2, 3), shape[-1], False, 2, None, threads, allow_overwriting_input=True)

    return partial(fft.r2c, axes=(2, 3), nthreads=threads), inverse


class _Borrowed(_torch_fourier.Fourier):
    def __init__(self, pair: tuple[Callable[..., Any], ...], *arguments: Any) -> None:
        super().__init__(*arguments)
        self.pair = pair

    def forth(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self.pair[0](x.numpy()))

    def back(self, spectrum: Tensor) -> Tensor:
        return torch.from_numpy(self.pair[1](spectrum.numpy(), tuple(self.shape)))


def run(args: Namespace) -> None:
    """Each library runs on one thread and on all, and keeps its better time."""
    counts = {1, torch.get_num_threads()}
    engines = {("ours", 0): cpu.fourier, ("torch", 0): _torch_fourier.Fourier}
    for name, pair in (("scipy.fft", _scipy), ("ducc0", _ducc)):
        engines |= {(name, count): partial(_Borrowed, pair(count)) for count in counts}
    names = list(dict.fromkeys(name for name, _ in engines))
    header("image", *names, "best other / ours")
    for shape in [(1, 1, 64, 64), (1, 1, 512, 512), (1, 3, 321, 481), (16, 3, 128, 128)]:
        problem = Deblurring(shape, ppa.kernels.gaussian(2.0, 15), 1e-3, torch.device("cpu"))

        def solve(engine: Any, problem: Deblurring = problem) -> None:
            swapped = {"fourier": engine}
            if engine is not cpu.fourier:
                swapped["why_not_runs"] = lambda *_: "a compiled run has our FFT built in"
            with mock.patch.multiple(cpu, **swapped):
                ppa.TVDeblur(problem.kernel, problem.lam)(problem.y)

        seconds = race({key: partial(solve, engine) for key, engine in engines.items()}, 3)
        ours, *others = (min(t for key, t in seconds.items() if key[0] == name) for name in names)
        label = "×".join(str(n) for n in shape if n > 1)
        row(label, ms(ours), *map(ms, others), f"{min(others) / ours:.2f}")
