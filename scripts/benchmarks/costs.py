"""What a step costs, where ppa_torch loses, start-up, and growth with size."""

import tempfile
import time
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
import torch

import ppa_torch as ppa

from . import deblurring
from .problems import Deblurring
from .timing import fresh, header, ms, race, row


def step(args: Namespace) -> None:
    """The time of 50 more steps, over 50 pairs of ``rfft2`` and ``irfft2``."""
    header("image", "ADMM step", "FFT pair", "ratio")
    for shape in [(1, 1, 512, 512), (1, 1, 1024, 1024), (1, 3, 321, 481), (16, 3, 128, 128)]:
        problem = Deblurring(shape, ppa.kernels.gaussian(2.0, 15), 1e-3, args.device)
        runs = {
            n: partial(ppa.TVDeblur(problem.kernel, tol=0, max_iter=n), problem.y) for n in (5, 55)
        }
        runs["pairs"] = lambda y=problem.y: [
            torch.fft.irfft2(torch.fft.rfft2(y), y.shape[2:]).shape for _ in range(50)
        ]
        seconds = race(runs, 3)
        one, pair = (seconds[55] - seconds[5]) / 50, seconds["pairs"] / 50
        row("×".join(str(n) for n in shape if n > 1), ms(one), ms(pair), f"{one / pair:.2f}")


def small(args: Namespace) -> None:
    deblurring.print_header(args.device)
    for side, work in ((16, None), (64, "TV deblurring, 64²")):
        problem = Deblurring((1, 1, side, side), ppa.kernels.gaussian(1.0), 1e-3, args.device)
        deblurring.compare(problem, f"{side}×{side}", 3, work)


def start_up(args: Namespace) -> None:
    code = f"""
print(timed(lambda: __import__('torch')), timed(lambda: __import__('ppa_torch')))
import zlib, torch, ppa_torch as ppa
torch.manual_seed(0)
layer = ppa.TVDeblur(ppa.kernels.gaussian(2.0), tol=0, max_iter=30).to('{args.device}')
y = torch.rand(512, 512, device='{args.device}')
print(*(timed(lambda: layer(y).cpu()) for _ in range(2)))
print(timed(lambda: layer(y.requires_grad_()).sum().backward()))
print(zlib.crc32(torch.stack([layer(y).detach(), y.grad]).cpu().numpy()))
"""
    header(
        "kernel cache",
        "import torch",
        "import ppa_torch",
        "first call",
        "second call",
        "first backward",
        "checksum of result and gradient",
    )
    with tempfile.TemporaryDirectory() as cache:
        for name in ("cold", "warm"):
            *seconds, checksum = fresh(code, NUMBA_CACHE_DIR=cache, TRITON_CACHE_DIR=cache)
            row(name, *(f"{t:.2f} s" for t in seconds), f"{int(checksum):08x}")
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    example = readme.split("```python")[1].split("```")[0]
    with tempfile.TemporaryDirectory() as cache:
        for name in ("an empty", "a full"):
            start = time.perf_counter()
            fresh(example, NUMBA_CACHE_DIR=cache)
            taken = time.perf_counter() - start
            print(f"\nThe README's example takes {taken:.1f} s with {name} cache.")


def scaling(args: Namespace) -> None:
    """The reference problem's kernel and weight, on ``camera`` repeated."""
    header("image", "time", "steps", "time per pixel", "peak memory above start-up")
    for copies in ((1, 1), (2, 5)):
        seconds, steps, pixels, memory = fresh(f"""
import torch, ppa_torch as ppa
from benchmarks.problems import reference_problem
problem = reference_problem(torch.device('{args.device}'))
layer, y = ppa.TVDeblur(problem.kernel), problem.y.repeat(1, 1, *{copies})
ppa.TVDeblur(problem.kernel, tol=1.0)(y[..., :32, :32])
before = peak()
print(min(timed(lambda: layer(y).cpu()) for _ in range(3)))
print(int(layer.solve(y).iterations), y.numel(), peak() - before)
""")
        row(
            f"{512 * copies[0]}×{512 * copies[1]}",
            ms(seconds),
            int(steps),
            f"{1e9 * seconds / pixels:.0f} ns",
            f"{memory / 1e6:.0f} MB",
        )


def series(args: Namespace) -> None:
    """The command on two-channel OME files that differ only in their number of time points."""
    volume = np.random.default_rng(0).poisson(200, (8, 2, 256, 256)).astype(np.uint16)
    header("time points", "file", "time", "peak memory")
    with tempfile.TemporaryDirectory() as folder:
        for count in (2, 20):
            source = Path(folder, f"{count}.ome.tif")
            tifffile.imwrite(source, np.stack([volume] * count), metadata={"axes": "TZCYX"})
            line = f"denoise {source} -o {folder}/out/ -q --device {args.device}".split()
            seconds, memory = fresh(f"""
from ppa_torch.imaging.cli import main
print(timed(lambda: main({line}) and sys.exit(1)), peak())
""")
            size = f"{source.stat().st_size / 1e6:.0f} MB"
            row(count, size, f"{seconds:.1f} s", f"{memory / 1e6:.0f} MB")
