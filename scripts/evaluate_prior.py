"""Score ppa.PlugAndPlay.pretrained() by PSNR, beside TV at its best lam.

    python scripts/evaluate_prior.py denoising IMAGES --noise 0.098
    python scripts/evaluate_prior.py super-resolution IMAGES --kernels FOLDER --factor 2
    python scripts/evaluate_prior.py mri IMAGES --mask MASK.png
    python scripts/evaluate_prior.py inpainting IMAGES
    python scripts/evaluate_prior.py camera PAIRS

Denoising runs ppa.denoise, which estimates the noise; the other tasks are told of it.
Super-resolution pairs the k-th image with the k-th kernel. MRI samples the unshifted spectrum of a
real image. Inpainting drops half the pixels at random. TV gets the best lam for each image, to
within a factor of 1.4. Whole images are scored, after clipping to [0, 1]. For a camera,
PAIRS holds files NAME_noisy.* and NAME_mean.*, and both models choose their own settings.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from evaluate_deblur import load, load_kernels, psnr
from torch import Tensor

import ppa_torch as ppa
from ppa_torch.operators import Diagonal, Downsampling, Identity, MaskedFourier, Operator


def operator_for(x: Tensor, index: int, args: argparse.Namespace) -> Operator:
    if args.task == "super-resolution":
        kernels = list(load_kernels(args.kernels).values())
        return Downsampling(torch.from_numpy(kernels[index % len(kernels)]), args.factor)
    if args.task == "mri":
        return MaskedFourier(torch.from_numpy(load(args.mask)[..., 0] > 0.5), real=True)
    return Diagonal(torch.rand(x.shape[2:]).round()) if args.task == "inpainting" else Identity()


def at_best_lam(score: Callable[[float], float], lam: float) -> float:
    """Climbs from ``lam`` in steps of √2."""
    at, k = functools.cache(lambda k: score(lam * 2 ** (k / 2))), 0
    while (best := max(k, k - 1, k + 1, key=at)) != k and abs(k) < 12:
        k = best
    return at(k)


def scores(x: Tensor, A: Operator, args: argparse.Namespace) -> tuple[float, float]:
    y, model = A(x), ppa.PlugAndPlay.pretrained(args.weights)
    noise = torch.randn_like(y) * args.noise * (2**0.5 if y.is_complex() else 1)
    y = y + (noise * (y != 0) if args.task in ("mri", "inpainting") else noise)
    if args.task == "denoising":
        learned = ppa.denoise(y, model=model)
    else:
        learned = model(y, A, noise_std=args.noise)
    boundary = "reflect" if args.task in ("denoising", "inpainting") else "circular"
    tv = ppa.Reconstruct(A, channels="joint", boundary=boundary)
    start = 2 * max(args.noise, 0.002) ** 1.5
    best = at_best_lam(lambda lam: psnr(tv(y, lam=lam).numpy(), x.numpy()), start)
    return best, psnr(learned.numpy(), x.numpy())


def report_camera(folder: Path) -> None:
    rows = []
    for path in sorted(folder.glob("*_noisy.*")):
        y, x = load(path), load(path.with_name(path.name.replace("_noisy.", "_mean.")))
        rows.append(
            [psnr(each, x) for each in (y, ppa.denoise(y), ppa.denoise(y, model="learned"))]
        )
    given, *columns = np.transpose(rows)
    print(f"camera, {len(rows)} images: input {given.mean():.2f} dB")
    for name, own in zip(("tv", "learned"), columns, strict=True):
        print(f"  {name}: {own.mean():.2f} dB; least gain {(own - given).min():.2f} dB")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "task", choices=["denoising", "super-resolution", "mri", "inpainting", "camera"]
    )
    parser.add_argument("images", type=Path)
    parser.add_argument("--noise", type=float, default=0.01, help="default: %(default)s")
    parser.add_argument("--kernels", nargs="+", default=["gaussian:1.2"])
    parser.add_argument("--factor", type=int, default=2)
    parser.add_argument("--mask", type=Path, help="for mri; it is left out of IMAGES")
    parser.add_argument("--weights", type=Path, help="default: the shipped ones")
    args = parser.parse_args()
    if args.task == "mri" and args.mask is None:
        parser.error("mri needs --mask")
    if args.task == "camera":
        report_camera(args.images)
        return
    torch.manual_seed(0)
    rows = []
    for index, path in enumerate(p for p in ppa.imaging.image_files(args.images) if p != args.mask):
        x = torch.from_numpy(load(path)).permute(2, 0, 1)[None]
        if args.task == "super-resolution":
            x = x[..., x.shape[2] % args.factor :, x.shape[3] % args.factor :]
        rows.append(scores(x, operator_for(x, index, args), args))
    if not rows:
        parser.error(f"{args.images} holds no images")
    tv, learned = np.transpose(rows)
    print(
        f"{args.task}, {len(rows)} images: tv {tv.mean():.2f} dB, learned {learned.mean():.2f} dB, "
        f"least gain {(learned - tv).min():.2f} dB"
    )


if __name__ == "__main__":
    main()
