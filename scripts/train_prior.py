"""Train the prior of ppa.PlugAndPlay.pretrained(). docs/training.md says what made the shipped one.

    python scripts/train_prior.py out/prior --images photos/
    torchrun --standalone --nproc-per-node 2 scripts/train_prior.py out/prior --images photos/

The run's folder gets weights.safetensors, the best on the held-out images, for
ppa.PlugAndPlay.pretrained(path). Give the same command again to resume after a kill.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
import training_data
import training_tasks as tasks
from pytorch_optimizer import SOAP
from torch import Tensor
from training_loop import decibels, fit, launch, parser_for

import ppa_torch as ppa
from ppa_torch.layers import for_data

SIDE, DRAWN, COLOUR = 72, 0.15, 0.3
"""A crop's side, which every factor of super-resolution divides, and two shares of the crops."""


def parse() -> argparse.Namespace:
    parser = parser_for(__doc__, iterations=14500, validate_every=500, rate=1.5e-3)
    add = parser.add_argument
    add("--images", type=Path, help="folder of sharp images, beside scikit-image's photographs")
    add(
        "--restart",
        type=int,
        default=6500,
        help="of a second leg, at half the rate and twice the batch (default: %(default)s)",
    )
    add(
        "--warm", type=int, default=2000, help="iterations that only denoise (default: %(default)s)"
    )
    add("--batch", type=int, default=2, help="crops per rank and task (default: %(default)s)")
    add("--steps", type=int, default=4, help="unrolled steps (default: %(default)s)")
    return parser.parse_args()


def error(model: ppa.LearnedPrior, task: tasks.Task, x: Tensor, device: torch.device) -> Tensor:
    """Crops are parts of images that span about 1, whatever they span themselves."""
    y, noise, x = task.y.to(device), task.noise.to(device), x.to(device)
    if task.operator is None:
        return decibels(model._denoise(y, noise, torch.ones_like(noise)) - x)
    sources = {name: each.to(device) for name, each in task.operator._source_tensors().items()}
    A = for_data(task.operator, y, sources)
    restored = model._restore(y, A, noise, torch.ones_like(noise), task.doubt).x
    return decibels((restored - x)[..., 3:-3, 3:-3])


def train(args: argparse.Namespace, device: torch.device) -> None:
    images, held_out = training_data.load_all(args.images, SIDE)
    model = ppa.LearnedPrior(args.steps).to(device)
    optimiser = SOAP(
        model.parameters(), betas=(0.95, 0.99), weight_decay=0.01, precondition_frequency=20
    )

    def drawn(make: tasks.Maker, count: int, rng: np.random.Generator, pool: list) -> Tensor:
        channels = 3 if rng.random() < COLOUR and make is not tasks.mri else 1
        x = tasks.scenes(pool, (count, channels, SIDE), DRAWN * (pool is images), rng)
        return error(model, make(x, rng), x, device)

    def loss(k: int, seed: list[int]) -> Tensor:
        rng = np.random.default_rng(seed)
        batch = args.batch * (1 if k < args.restart else 2)
        denoising = drawn(tasks.denoising, 2 * args.batch, rng, images)
        if k < args.warm:
            return denoising + drawn(tasks.denoising, 2 * args.batch, rng, images)
        make = rng.choice(list(tasks.SHARES), p=list(tasks.SHARES.values()))
        return denoising + drawn(make, batch, rng, images)

    def rate(k: int) -> float:
        start, end, peak = 0, min(args.restart, args.iterations), args.rate
        if k >= args.restart:
            start, end, peak = args.restart, args.iterations, args.rate / 2
        return peak * min((k - start + 1) / 200, 1, (end - k) / (0.6 * (end - start)))

    def validate() -> dict[str, float]:
        def mean(make: tasks.Maker, rounds: int = 3) -> float:
            seeded = [np.random.default_rng(k) for k in range(rounds)]
            return (
                -sum(float(drawn(make, 2 * args.batch, rng, held_out)) for rng in seeded) / rounds
            )

        return {make.__name__: mean(make) for make in (tasks.denoising, *tasks.SHARES)}

    fit(args, model, optimiser, rate, loss, validate)


if __name__ == "__main__":
    launch(parse(), train)
