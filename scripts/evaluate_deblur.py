"""Score ppa.deblur's models, by PSNR, on any folder of images and any kernels.

    python scripts/evaluate_deblur.py synthetic IMAGES --kernels FOLDER_OR_KERNEL... --noise 0.01
    python scripts/evaluate_deblur.py captured IMAGES --kernels FOLDER

synthetic: blur each image with each kernel, keep the valid part, add Gaussian noise, restore, and
score what lies at least 30 pixels inside the original frame.

captured: IMAGES holds SCENE_sharp.png and photographs SCENE_KERNEL.png, where KERNEL is a kernel
file's stem. 15 pixels are dropped from each side of the truth, and the best PSNR is taken over
shifts of up to 5 pixels, in bilinear steps of a quarter.

The noise level is always estimated, and results are clipped to [0, 1].
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from scipy.signal import fftconvolve
from tqdm import tqdm

import ppa_torch as ppa
from ppa_torch.estimation import noise_level, tv_weight

Array = np.ndarray
Case = tuple[Array, Array, Callable[[Array], float]]
"""The observation, the kernel, and the score of a result."""
FACTORS = 2 ** np.arange(-1, 1.1, 0.5)


def load(path: Path) -> Array:
    pixels = ppa.imaging.read_image(path).pixels
    return pixels.astype(np.float32) / (
        np.iinfo(pixels.dtype).max if pixels.dtype.kind in "ui" else 1
    )


def load_kernels(sources: list[str]) -> dict[str, Array]:
    paths = [p for s in map(Path, sources) for p in (sorted(s.iterdir()) if s.is_dir() else [s])]
    return {p.stem if p.exists() else str(p): ppa.imaging.read_kernel(p).numpy() for p in paths}


def psnr(x: Array, truth: Array) -> float:
    return float(-10 * np.log10(np.mean((np.clip(x, 0, 1) - truth) ** 2)))


def shifted_psnr(x: Array, truth: Array) -> float:
    height, width = truth.shape[:2]
    best = -np.inf
    for down, right in itertools.product(np.arange(4) / 4, repeat=2):
        moved = (1 - down) * x[:-1] + down * x[1:]
        moved = (1 - right) * moved[:, :-1] + right * moved[:, 1:]
        for top, left in itertools.product(range(10, 21 - (down > 0)), range(10, 21 - (right > 0))):
            part = moved[top : top + height - 30, left : left + width - 30]
            best = max(best, psnr(part, truth[15:-15, 15:-15]))
    return best


def synthetic(folder: Path, kernels: dict[str, Array], noise: float) -> Iterator[Case]:
    rng = np.random.default_rng(0)
    for path, kernel in itertools.product(ppa.imaging.image_files(folder), kernels.values()):
        sharp = load(path)
        blurred = fftconvolve(sharp, kernel[..., None], "valid", axes=(0, 1))
        top, left = ((size - 1) // 2 for size in kernel.shape)
        edge = max(30, max(kernel.shape) // 2)
        truth = sharp[edge:-edge, edge:-edge]
        window = np.s_[
            edge - top : edge - top + len(truth), edge - left : edge - left + truth.shape[1]
        ]
        y = (blurred + noise * rng.standard_normal(blurred.shape)).astype(np.float32)
        yield y, kernel, lambda x, window=window, truth=truth: psnr(x[window], truth)


def captured(folder: Path, kernels: dict[str, Array]) -> Iterator[Case]:
    for path in ppa.imaging.image_files(folder):
        scene, _, name = path.stem.rpartition("_")
        if name in kernels:
            truth = load(path.with_stem(f"{scene}_sharp"))
            yield load(path), kernels[name], lambda x, truth=truth: shifted_psnr(x, truth)


def chosen_lam(y: Array, kernel: Array) -> float:
    images, kernels = (
        torch.from_numpy(y).permute(2, 0, 1)[None],
        torch.from_numpy(kernel)[None, None],
    )
    noise = torch.tensor([noise_level(images[0], images[0], kernels[0])])
    return float(tv_weight(images, kernels, noise, "l2", y.shape[2] == 3))


def report(label: str, cases: list[Case], args: argparse.Namespace) -> None:
    if not cases:
        raise SystemExit(f"evaluate_deblur: {args.images} holds no images for these kernels")
    models = {
        "tv": "tv",
        "learned": "learned" in args.models and ppa.LearnedDeblur.pretrained(args.weights),
    }
    scores: dict[str, list] = {name: [] for name in args.models}
    sweep = []
    for y, kernel, score in tqdm(cases, label, leave=False, disable=None):
        for name in args.models:
            scores[name].append(score(ppa.deblur(y, kernel, model=models[name])))
        if args.sweep_lam:
            lam = chosen_lam(y, kernel)
            sweep.append([score(ppa.deblur(y, kernel, lam=lam * factor)) for factor in FACTORS])
    results = [f"{name} {np.mean(values):.2f} dB" for name, values in scores.items()]
    if sweep:
        results.append(f"tv at each case's best lam {np.max(sweep, 1).mean():.2f} dB")
    print(f"{label}, {len(cases)} cases: {', '.join(results)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("protocol", choices=["synthetic", "captured"])
    parser.add_argument("images", type=Path)
    parser.add_argument(
        "--kernels", nargs="+", required=True, help="folders, files or specifications"
    )
    parser.add_argument("--noise", type=float, nargs="+", default=[0.01], help="for synthetic")
    parser.add_argument("--models", nargs="+", choices=["tv", "learned"], default=["tv", "learned"])
    parser.add_argument("--weights", type=Path, help="of the learned model (default: the shipped)")
    parser.add_argument("--sweep-lam", action="store_true", help="also try half to twice TV's lam")
    args = parser.parse_args()
    kernels = load_kernels(args.kernels)
    if args.protocol == "captured":
        report("captured", list(captured(args.images, kernels)), args)
    for noise in args.noise if args.protocol == "synthetic" else ():
        report(f"noise {noise:g}", list(synthetic(args.images, kernels, noise)), args)


if __name__ == "__main__":
    main()
