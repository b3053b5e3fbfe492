"""Train ppa.LearnedDeblur. The defaults made the shipped weights.

    python scripts/train_deblur.py out/run
    torchrun --standalone --nproc-per-node 2 scripts/train_deblur.py out/run --images photos/

The run's folder gets weights.safetensors, the best on the validation images, for
ppa.LearnedDeblur.pretrained(path). Give the same command again to resume after a kill.
"""

import argparse
import math
from pathlib import Path

import torch
import training_data
from torch import Tensor
from training_loop import decibels, fit, launch, parser_for

import ppa_torch as ppa


def parse() -> argparse.Namespace:
    parser = parser_for(__doc__, iterations=6000, validate_every=250, rate=4e-3)
    add = parser.add_argument
    add("--images", type=Path, help="folder of sharp images (default: scikit-image's photographs)")
    add("--batch", type=int, default=4, help="crops per rank and iteration (default: %(default)s)")
    add("--side", type=int, default=96, help="side of a sharp crop (default: %(default)s)")
    add("--steps", type=int, default=6, help="unrolled steps (default: %(default)s)")
    add("--synthetic", type=float, default=0.3, help="share of drawn scenes (default: %(default)s)")
    args = parser.parse_args()
    if args.side < 56:
        parser.error(f"--side is {args.side}; expected at least 56, twice the largest kernel")
    return args


def train(args: argparse.Namespace, device: torch.device) -> None:
    images, held_out = training_data.load(args.images, args.side)
    validation = [training_data.batch(held_out, 4, args.side, 0.0, [k]) for k in range(12)]
    model = ppa.LearnedDeblur(args.steps).to(device)

    def error(batch: tuple[Tensor, ...]) -> Tensor:
        blurred, kernels, noise, sharp = (t.to(device) for t in batch)
        edge = kernels.shape[-1] // 4
        return decibels((model(blurred, kernels, noise) - sharp)[..., edge:-edge, edge:-edge])

    def loss(k: int, seed: list[int]) -> Tensor:
        imperfect = 0.6 if 3 * k >= args.iterations else 0.0  # Exact kernels are learned first.
        sizes = args.batch, args.side, args.synthetic
        return error(training_data.batch(images, *sizes, seed, imperfect))

    def rate(k: int) -> float:
        return args.rate * min((k + 1) / 100, (1 + math.cos(math.pi * k / args.iterations)) / 2)

    def validate() -> dict[str, float]:
        return {"validation": -sum(float(error(batch)) for batch in validation) / len(validation)}

    fit(args, model, torch.optim.Adam(model.parameters(), betas=(0.9, 0.98)), rate, loss, validate)


if __name__ == "__main__":
    launch(parse(), train)
