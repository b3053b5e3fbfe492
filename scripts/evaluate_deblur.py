"""Score ppa.deblur's models, by PSNR, on any folder of images and any kernels.

    python scripts/evaluate_deblur.py synthetic IMAGES --kernels FOLDER_OR_KERNEL... --noise 0.01
    python scripts/evaluate_deblur.py captured IMAGES --kernels FOLDER [--blind]
    python scripts/evaluate_deblur.py lai IMAGES --kernels FOLDER [--blind]

synthetic: blur each image with each kernel, keep the valid part, add Gaussian noise, restore, and
score what lies at least 30 pixels inside the original frame.

captured: IMAGES holds SCENE_sharp.png and photographs SCENE_KERNEL.png, where KERNEL is a kernel
file's stem. 15 pixels are dropped from each side of the truth, and the best PSNR is taken over
shifts of up to 5 pixels, or 12 with --blind, in bilinear steps of a quarter.

lai: IMAGES holds sharp/SCENE.png and blurred/SCENE_KERNEL.png. In grey, 50 pixels are dropped from
each side of the truth, and the best PSNR is taken over whole shifts of up to 35 pixels.

The noise level is always estimated, and results are clipped to [0, 1]. With --blind the kernel is
estimated too, and a synthetic result may be shifted like a captured one.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import safetensors
import torch
from scipy.signal import fftconvolve
from tqdm import tqdm

import ppa_torch as ppa
from ppa_torch.estimation import noise_level, tv_weight
from ppa_torch.imaging.restore import estimate_of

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


def shifted_psnr(x: Array, truth: Array, edge: int, reach: int, steps: int = 4) -> float:
    """The best over shifts of up to ``reach`` pixels, in ``steps`` to a pixel."""
    inner, x = truth[edge:-edge, edge:-edge].astype(float), np.clip(x, 0, 1).astype(float)
    least = np.inf
    for down, right in itertools.product(np.arange(steps) / steps, repeat=2):
        moved = (1 - down) * x[:-1] + down * x[1:]
        moved = ((1 - right) * moved[:, :-1] + right * moved[:, 1:])[edge - reach :, edge - reach :]
        errors = fftconvolve(moved**2, np.ones_like(inner), "valid")
        errors -= 2 * fftconvolve(moved, np.flip(inner), "valid")
        least = min(least, errors[: 2 * reach + (down == 0), : 2 * reach + (right == 0)].min())
    return float(-10 * np.log10(least / inner.size + np.mean(inner**2)))


def synthetic(folder: Path, kernels: dict[str, Array], noise: float, blind: bool) -> Iterator[Case]:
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
        if blind:
            framed = sharp[top : top + y.shape[0], left : left + y.shape[1]]
            yield y, kernel, partial(shifted_psnr, truth=framed, edge=edge, reach=edge // 2)
        else:
            yield y, kernel, lambda x, window=window, truth=truth: psnr(x[window], truth)


def captured(folder: Path, kernels: dict[str, Array], reach: int) -> Iterator[Case]:
    for path in ppa.imaging.image_files(folder):
        scene, _, name = path.stem.rpartition("_")
        if name in kernels:
            truth = load(path.with_stem(f"{scene}_sharp"))
            yield (
                load(path),
                kernels[name],
                partial(shifted_psnr, truth=truth, edge=15, reach=reach),
            )


def lai(folder: Path, kernels: dict[str, Array]) -> Iterator[Case]:
    def score(x: Array, truth: Array) -> float:
        grey = (np.clip(each, 0, 1) @ [[0.299], [0.587], [0.114]] for each in (x, truth))
        return shifted_psnr(*grey, edge=50, reach=35, steps=1)

    for path, name in itertools.product(ppa.imaging.image_files(folder / "sharp"), kernels):
        y = load(folder / "blurred" / f"{path.stem}_{name}.png")
        yield y, kernels[name], partial(score, truth=load(path))


def chosen_lam(y: Array, kernel: Array) -> float:
    images, kernels = (
        torch.from_numpy(y).permute(2, 0, 1)[None],
        torch.from_numpy(kernel)[None, None],
    )
    noise = torch.tensor([noise_level(images[0], images[0], kernels[0])])
    return float(tv_weight(images, kernels, noise, "l2", y.shape[2] == 3))


def model_of(name: str, weights: Path | None) -> str | ppa.LearnedDeblur | ppa.LearnedPrior:
    """With ``weights``, the learned model is of the class that their format names."""
    if name == "learned" and weights is not None:
        with safetensors.safe_open(weights, "pt") as file:
            name = "deblur" if "LearnedDeblur" in file.metadata()["format"] else "prior"
    classes = {"deblur": ppa.LearnedDeblur, "prior": ppa.PlugAndPlay}
    return classes[name].pretrained(weights) if name in classes else name


def report(label: str, cases: list[Case], args: argparse.Namespace) -> None:
    if not cases:
        raise SystemExit(f"evaluate_deblur: {args.images} holds no images for these kernels")
    models = {name: model_of(name, args.weights) for name in args.models}
    scores, sweep = [], []
    for y, kernel, score in tqdm(cases, label, leave=False, disable=None):
        blur = estimate_of(y) if args.blind else kernel
        scores.append([score(y), *(score(ppa.deblur(y, blur, model=m)) for m in models.values())])
        if args.each:
            print(*(f"{value:.2f}" for value in scores[-1]), flush=True)
        if args.sweep_lam:
            lam = chosen_lam(y, kernel)
            sweep.append([score(ppa.deblur(y, kernel, lam=lam * factor)) for factor in FACTORS])
    given, *columns = np.transpose(scores)
    results = [f"{name} {each.mean():.2f} dB" for name, each in zip(models, columns, strict=True)]
    if sweep:
        results.append(f"tv at each case's best lam {np.max(sweep, 1).mean():.2f} dB")
    print(f"{label}, {len(cases)} cases: {', '.join(results)}")
    for name, each in zip(models, columns, strict=True):
        gain = (each - given).min()
        print(f"  {name}: worst {each.min():.2f} dB; least gain over the input {gain:.2f} dB")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("protocol", choices=["synthetic", "captured", "lai"])
    parser.add_argument("images", type=Path)
    parser.add_argument(
        "--kernels", nargs="+", required=True, help="folders, files or specifications"
    )
    parser.add_argument("--noise", type=float, nargs="+", default=[0.01], help="for synthetic")
    parser.add_argument(
        "--models",
        nargs="+",
        choices=["tv", "learned", "deblur", "prior"],
        default=["tv", "learned"],
        help="the last two are LearnedDeblur and LearnedPrior",
    )
    parser.add_argument("--blind", action="store_true", help="estimate each kernel")
    parser.add_argument("--each", action="store_true", help="print every case, its input first")
    parser.add_argument("--weights", type=Path, help="of the learned model (default: the shipped)")
    parser.add_argument("--sweep-lam", action="store_true", help="also try half to twice TV's lam")
    args = parser.parse_args()
    kernels = load_kernels(args.kernels)
    if args.protocol == "captured":
        report("captured", list(captured(args.images, kernels, 12 if args.blind else 5)), args)
    if args.protocol == "lai":
        report("lai", list(lai(args.images, kernels)), args)
    for noise in args.noise if args.protocol == "synthetic" else ():
        report(f"noise {noise:g}", list(synthetic(args.images, kernels, noise, args.blind)), args)


if __name__ == "__main__":
    main()
