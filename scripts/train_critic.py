"""Train the network that vets an estimated kernel. docs/training.md says what made the shipped one.

    python scripts/train_critic.py out/critic --images photos/

It first searches small photographs for their kernels, which often goes wrong, and keeps the trial
restorations in the run's folder. The folder then gets weights.safetensors, the best on the held-out
images. Give the same command again to resume after a kill.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
import training_data
import training_shots as shots
from scipy.signal import fftconvolve
from torch import Tensor
from torch.nn import functional as F  # noqa: N812
from tqdm import trange
from training_loop import fit, launch, parser_for

import ppa_torch as ppa
from ppa_torch.imaging.blind import BLOCK, Critic, _pyramid, centred, radius, trial
from ppa_torch.imaging.blind._estimate import _grey, _has_structure

SIDE, EDGE = 144, 16
"""A result is lined up with the truth by a shift of up to ``EDGE``, so its rim is not used."""
SHOWN = 11
"""The side of a crop in training, in blocks."""
UNSEEN = 1e-5
"""A squared error that nobody would notice, where the photograph spans 1."""


def parse() -> argparse.Namespace:
    parser = parser_for(__doc__, iterations=16000, validate_every=1000, rate=4e-3)
    add = parser.add_argument
    add("--images", type=Path, help="folder of sharp images, beside scikit-image's photographs")
    add("--searches", type=int, default=6000, help="default: %(default)s")
    add("--batch", type=int, default=32, help="default: %(default)s")
    return parser.parse_args()


def searched(photo: Tensor, largest: int, rng: np.random.Generator) -> Tensor | None:
    """One random way through the search. With no evidence to guide it, it fails more often."""
    if not _has_structure(grey := _grey(photo, seen := photo >= 0), seen):
        return None
    pyramid = _pyramid.Pyramid(grey, seen, largest, largest)
    preset = pyramid.presets[rng.integers(len(pyramid.presets))]
    kernel = pyramid.refined(None, range(pyramid.deepest(preset), 1, -1), preset)
    preset = _pyramid.FOR_GRAIN if rng.random() < 0.2 else preset
    kernel = pyramid.refined(kernel, range(1, -1, -1), preset)
    passes = *_pyramid.FOR_POLISH, _pyramid.FOR_FINISH
    for preset, share in zip(passes, (0.4, 0.4, 0.7), strict=True):
        kernel = pyramid.improved(kernel, 0, preset) if rng.random() < share else kernel
    return centred(kernel) if radius(kernel) > 0.8 else None


def squared_errors(image: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """After the best shift: by whole pixels, and then by a fraction, to first order."""
    inner = image[EDGE:-EDGE, EDGE:-EDGE].clip(0, 1)
    costs = fftconvolve(truth**2, np.ones_like(inner), "valid")
    costs -= 2 * fftconvolve(truth, np.flip(inner), "valid")
    top, left = np.unravel_index(costs.argmin(), costs.shape)
    truth = truth[top : top + len(inner), left : left + len(inner)]
    slopes, error = np.stack(np.gradient(truth), -1).reshape(-1, 2), (inner - truth).ravel()
    shift = np.linalg.lstsq(slopes, error)[0].clip(-0.5, 0.5)
    return (error - slopes @ shift).reshape(inner.shape) ** 2


def labelled(shot: shots.Shot, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """A trial, and the mean squared error of both its pictures in each block."""
    photo, span = torch.from_numpy(shot.photo)[None, None], float(np.ptp(shot.photo))
    pair = trial(photo, photo >= 0, kernel)[0]
    errors = [squared_errors(span * x, shot.truth.astype(float)) for x in pair.double().numpy()]
    by_block = F.avg_pool2d(torch.from_numpy(np.stack(errors)).float(), BLOCK) / span**2
    return pair[:, EDGE:-EDGE, EDGE:-EDGE].half(), by_block


@torch.no_grad()
def gathered(images: list[Tensor], count: int, seed: int, reuse: bool) -> list[Tensor]:
    """A search takes long. So with ``reuse``, its kernel is also tried on a second scene."""
    cases = []
    for k in trange(count, desc="searching"):
        rng = np.random.default_rng([seed, reuse, k])
        largest = int(rng.integers(21, 49))
        shot = shots.shot(images, SIDE, shots.blur(3 * largest // 4, rng), rng)
        if (kernel := searched(torch.from_numpy(shot.photo)[None, None], largest, rng)) is not None:
            tried = [shot, shots.shot(images, SIDE, shot.kernel, rng)] if reuse else [shot]
            cases += [labelled(each, kernel) for each in tried if np.ptp(each.photo) > 0.1]
    if not cases:
        raise ValueError(f"no kernel was found in {count} searches; expected more searches")
    return [torch.stack(column) for column in zip(*cases, strict=True)]


def all_cases(args: argparse.Namespace) -> dict[str, Tensor]:
    if not (path := args.run / "cases.safetensors").exists():
        images, held_out = training_data.load_all(args.images, SIDE)
        found = gathered(images, args.searches, args.seed, reuse=True)
        found += gathered(held_out, max(args.searches // 9, 4), args.seed, reuse=False)
        names = "trials", "errors", "held-out trials", "held-out errors"
        with ppa.imaging.atomic_file(path) as file:
            file.write(safetensors.torch.save(dict(zip(names, found, strict=True))))
    return safetensors.torch.load_file(path)


def varied(trials: Tensor, errors: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Cropped, turned and dimmed. In a large photograph, most parts span less than the whole."""
    (top, left), turns = rng.integers(errors.shape[2] - SHOWN + 1, size=2), int(rng.integers(8))
    trials, errors = (
        t.narrow(2, top * unit, SHOWN * unit).narrow(3, left * unit, SHOWN * unit).float()
        for t, unit in ((trials, BLOCK), (errors, 1))
    )
    trials, errors = ((t.mT if turns > 3 else t).rot90(turns, (2, 3)) for t in (trials, errors))
    contrast = torch.from_numpy(rng.uniform(0.5, 1.1, (len(trials), 1, 1, 1))).float()
    return contrast * trials, contrast**2 * errors


def gains(errors: Tensor) -> Tensor:
    return -10 * (errors.mean((2, 3)) + UNSEEN).log10().diff()[:, 0]


def train(args: argparse.Namespace, device: torch.device) -> None:
    cases, model = all_cases(args), Critic().to(device, memory_format=torch.channels_last)
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=0.1)

    def loss(_: int, seed: list[int]) -> Tensor:
        rng = np.random.default_rng(seed)
        chosen = rng.integers(len(cases["trials"]), size=args.batch)
        trials, errors = varied(cases["trials"][chosen], cases["errors"][chosen], rng)
        trials, errors = trials.to(device), errors.to(device)
        odds, logarithms = model.train()(trials)
        by_block = logarithms - (errors / UNSEEN + 1).log()
        local = F.smooth_l1_loss(by_block[:, 0], by_block[:, 1]) + by_block.abs().mean() / 2
        return F.binary_cross_entropy_with_logits(odds, gains(errors).sigmoid()) + local

    def rate(k: int) -> float:
        return args.rate * min((k + 1) / 200, (1 + math.cos(math.pi * k / args.iterations)) / 2)

    def validate() -> dict[str, float]:
        batches = cases["held-out trials"].split(args.batch)
        odds = torch.cat([model.eval()(batch.to(device).float())[0].cpu() for batch in batches])
        return {"mean gain": float((gains(cases["held-out errors"]) * odds.sigmoid()).mean())}

    fit(args, model, optimiser, rate, loss, validate)


if __name__ == "__main__":
    launch(parse(), train)
