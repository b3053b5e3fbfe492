"""A widefield stack with photon noise, beside Richardson-Lucy; and a volume beyond memory."""

import functools
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from scipy import ndimage, signal

import ppa_torch as ppa

from .timing import fresh, header, ms, race, row

SHAPE, BACKGROUND = (48, 128, 128), 5.0


def _stack() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The truth, the counts and the PSF. Textured nuclei and filaments lie on a dark ground."""
    rng, places = np.random.default_rng(0), np.indices(SHAPE).T * (2.5, 1, 1)
    truth = np.zeros(SHAPE)
    for middle in rng.uniform((40, 25, 25), (80, 103, 103), (7, 3)):
        truth += 100 * (rng.uniform(8, 16) > np.linalg.norm(places - middle, axis=-1).T)
    truth *= 1 + 3 * ndimage.gaussian_filter(rng.standard_normal(SHAPE), (1, 2, 2))
    for start, end in rng.uniform((14, 16, 16), (34, 112, 112), (10, 2, 3)):
        truth[tuple(np.linspace(start, end, 300).astype(int).T)] = 1500
    truth = ndimage.gaussian_filter(truth.clip(0), (0.4, 0.8, 0.8))
    psf = ppa.kernels.widefield((25, 33, 33), (0.25, 0.1, 0.1), 0.52, 1.2, 1.33).numpy()
    counts = rng.poisson(signal.fftconvolve(truth, psf, "same").clip(0) + BACKGROUND)
    return truth, counts.astype(np.float32), psf


def _accelerated(y: torch.Tensor, psf: torch.Tensor) -> Iterator[np.ndarray]:
    """Richardson-Lucy with the extrapolation of Biggs and Andrews (1997), on a periodic volume."""
    padded = torch.zeros_like(y)
    padded[tuple(map(slice, psf.shape))] = psf
    K = torch.fft.rfftn(padded.roll([-(side // 2) for side in psf.shape], (0, 1, 2)))
    x = ahead = y
    change = None
    while True:
        ratio = y / (torch.fft.irfftn(K * torch.fft.rfftn(ahead)) + BACKGROUND)
        new = ahead * torch.fft.irfftn(K.conj() * torch.fft.rfftn(ratio))
        before, change = change, new - ahead
        pace = (
            0 if before is None else ((change * before).sum() / before.square().sum()).clamp(0, 1)
        )
        x, ahead = new, (new + pace * (new - x)).clamp_min(1e-6)
        yield x.numpy()


def widefield(args: Namespace) -> None:
    """Each Richardson-Lucy stops in hindsight, at its least error."""
    import RedLionfishDeconv
    from skimage.restoration import richardson_lucy

    truth, y, psf = _stack()

    def error(x: Any) -> float:
        return float(np.linalg.norm(np.asarray(x) - truth) / np.linalg.norm(truth))

    def accelerated(steps: int) -> np.ndarray:
        iterates = _accelerated(torch.from_numpy(y), torch.from_numpy(psf))
        return [next(iterates) for _ in range(steps)][-1]

    def ours() -> np.ndarray:
        return ppa.deblur(y, psf, channel_axis=None, fidelity="poisson", background=BACKGROUND)

    def best_count(run: Callable[[int], Any]) -> tuple[int, float]:
        steps, least = 8, error(run(8))
        while (found := error(run(more := round(steps * 1.5)))) < least:
            steps, least = more, found
        return steps, least

    signal_only = (y - BACKGROUND).clip(0)
    peers: dict[str, Callable[[int], Any]] = {
        "scikit-image": lambda n: richardson_lucy(signal_only, psf, n, clip=False),
        "RedLionfish": lambda n: RedLionfishDeconv.doRLDeconvolutionFromNpArrays(
            signal_only, psf, niter=n, method="cpu"
        ),
        "accelerated, in torch": accelerated,
    }
    counts = {name: best_count(run) for name, run in peers.items()}
    runs = {name: functools.partial(run, counts[name][0]) for name, run in peers.items()}
    runs["ppa_torch, defaults"], counts["ppa_torch, defaults"] = ours, (0, error(ours()))
    seconds = race(runs, 1)
    header("solver", "steps", "relative error", "time")
    for name, (steps, least) in counts.items():
        row(name, steps or "–", f"{least:.3f}", ms(seconds[name]))


_STREAMED = """
import numpy as np, resource, tifffile
from ppa_torch.imaging.cli import main
rng, folder, depth, side = np.random.default_rng(0), {!r}, {}, {}
planes = (rng.normal(100, 10, (side, side)).astype("f4") for _ in range(depth))
tifffile.imwrite(folder + "/in.tif", planes, shape=(depth, side, side), dtype="f4", bigtiff=True)
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
line = f"denoise {{folder}}/in.tif -o {{folder}}/out.tif --tol 0 --max-iter 2 -q"
print(timed(lambda: main(line.split()) and sys.exit(1)), peak())
"""


def streaming(args: Namespace) -> None:
    """The command on a TIFF volume, with its memory capped at 2 GB. Further steps need no more."""
    header("volume", "file", "time", "peak memory")
    for depth, side in (384, 512), (1024, 1024):
        with tempfile.TemporaryDirectory() as folder:
            seconds, size = fresh(_STREAMED.format(folder, depth, side))
        row(
            f"{depth}×{side}²",
            f"{4 * depth * side**2 / 1e9:.1f} GB",
            f"{seconds:.0f} s",
            f"{size / 1e9:.2f} GB",
        )
