"""Blur a photograph, restore it, and write the two side by side."""

import argparse
import time
from pathlib import Path

import torch
from skimage import data
from torchvision.transforms import v2
from torchvision.utils import save_image

import ppa_torch as ppa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", type=Path, help="default: out/before_after.png")
args = parser.parse_args()
if args.picture is not None and args.picture.exists():
    parser.error(f"{args.picture} exists; give another name")
picture = args.picture or Path("out/before_after.png")

torch.manual_seed(0)
sharp = v2.functional.to_image(data.astronaut()) / 255
kernel = ppa.kernels.shake(25, seed=2)
blurred = ppa.transforms.BlurAndNoise(kernel, noise_std=0.01, boundary="circular")(sharp)

layer = ppa.TVDeblur(kernel, lam=1.5e-3, channels="joint")
print("The first call compiles the kernels, unless they are cached ...")
layer(blurred[:, :32, :32])
start = time.perf_counter()
solution = layer.solve(blurred)
seconds = time.perf_counter() - start

before, after = (-10 * (x - sharp).square().mean().log10() for x in (blurred, solution.x))
print(f"PSNR        {before:.2f} dB before, {after:.2f} dB after")
print(f"iterations  {solution.iterations}")
print(f"gap         {solution.gap:.3g}, of an objective of {solution.objective:.4g}")
print(f"time        {seconds:.3f} s")
picture.parent.mkdir(parents=True, exist_ok=True)
save_image([blurred, solution.x], picture)
print(f"picture     {picture}")
