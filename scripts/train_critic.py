"""Train the network that vets an estimated kernel. docs/recipes.md says what made the shipped one.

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
from ppa_torch.imaging.blind import BLOCK, Critic, Photograph, _pyramid, centred, radius, trial
from ppa_torch.imaging.blind._streaks import commonest_streak

SIDE, EDGE = 144, 16
"""A result is lined up with the truth by a shift of up to ``EDGE``, so its rim is not used."""
SHOWN = 11
"""The side of a crop in training, in blocks."""
UNSEEN = 1e-5
"""A squared error that nobody would notice, where the photograph spans 1."""


def parse() -> argparse.Namespace:
    parser = parser_for(__doc__, iterations=12000, validate_every=1000, rate=4e-3)
    add = parser.add_argument
    add("--images", type=Path, help="folder of sharp images, beside scikit-image's photographs")
    add("--searches", type=int, default=3600, help="default: %(default)s")
    add("--batch", type=int, default=32, help="default: %(default)s")
    return parser.parse_args()


def searched(photo: Tensor, largest: int, rng: np.random.Generator) -> Tensor | None:
    """One random way through the search. With no evidence to guide it, it fails more often."""
    if not (photograph := Photograph(photo, photo >= 0, photo >= 0)).has_structure:
        return None
    pyramid = photograph.pyramid(largest)
    preset = pyramid.presets[rng.integers(len(pyramid.presets))]
    kernel = pyramid.refined(pyramid.started(2, preset), range(1, -1, -1), preset)
    for preset, share in (_pyramid.FOR_POLISH, 0.5), (_pyramid.FOR_FINISH, 0.7):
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
    """A trial, and the mean squared error of its three pictures in each block. The photograph's
    leaves out half of the noise, since denoising is no merit of the kernel."""
    photo = torch.from_numpy(shot.photo / (white := shot.photo.max()))[None, None]
    shown, span = trial(photo, photo >= 0, kernel)[0], float(np.ptp(shot.photo))
    restored = (span * shown[1:].double().numpy()).clip(0, white)
    pictures = (shot.photo + shot.noiseless) / 2, *restored
    errors = [squared_errors(x, shot.truth.clip(0, white).astype(float)) for x in pictures]
    by_block = F.avg_pool2d(torch.from_numpy(np.stack(errors)).float(), BLOCK) / span**2
    return shown[:, EDGE:-EDGE, EDGE:-EDGE].half(), by_block


@torch.no_grad()
def cases_of(images: list[Tensor], seed: list[int]) -> list[tuple[Tensor, Tensor]]:
    """Two scenes under one blur. Both are tried with the kernel that a search finds in the first.
    One is also tried with its commonest streak, and the other with nearly the true kernel."""
    rng = np.random.default_rng(seed)
    largest = int(rng.integers(21, 49))
    blur = shots.blur(3 * largest // 4, rng)
    first, second = (shots.shot(images, SIDE, blur, rng) for _ in range(2))
    photo = torch.from_numpy(first.photo)[None, None]
    found, streak = searched(photo, largest, rng), commonest_streak(photo, largest)
    near = (
        shots.blur(largest, rng) if len(blur) == 1 else shots.warped(blur, 0.2 * rng.random(), rng)
    )
    tried = [(first, found), (second, found), (second, torch.tensor(near).float())]
    tried += [(first, each) for each in streak]
    return [
        labelled(shot, kernel)
        for shot, kernel in tried
        if kernel is not None and radius(kernel) > 0.8 and np.ptp(shot.photo) > 0.1
    ]


def gathered(images: list[Tensor], count: int, seed: list[int]) -> list[Tensor]:
    cases = [case for k in trange(count, desc="searching") for case in cases_of(images, [*seed, k])]
    if not cases:
        raise ValueError(f"no kernel was found in {count} searches; expected more searches")
    return [torch.stack(column) for column in zip(*cases, strict=True)]


def all_cases(args: argparse.Namespace) -> dict[str, Tensor]:
    if not (path := args.run / "cases.safetensors").exists():
        images, held_out = training_data.load_all(args.images, SIDE)
        found = gathered(images, args.searches, [args.seed, 0])
        found += gathered(held_out, max(args.searches // 20, 4), [args.seed, 1])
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
    """What both restorations gain, in dB. Each block counts by the root of its error, so that a
    mended lamp does not excuse ringing everywhere else."""
    levels = -20 * (errors + UNSEEN).sqrt().mean((2, 3)).log10()
    return levels[:, 1:] - levels[:, :1]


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
        local = (by_block[:, 1:] - by_block[:, :1]).abs().mean() + by_block.abs().mean() / 2
        gained = gains(errors)
        wanted = torch.stack([2 * gained.amax(1), 4 * gained.diff()[:, 0]], 1).sigmoid()
        return 2 * F.binary_cross_entropy_with_logits(odds, wanted) + local

    def rate(k: int) -> float:
        return args.rate * min((k + 1) / 200, (1 + math.cos(math.pi * k / args.iterations)) / 2)

    def validate() -> dict[str, float]:
        batches = cases["held-out trials"].split(args.batch)
        odds = torch.cat([model.eval()(batch.to(device).float())[0].cpu() for batch in batches])
        accepted, on_light = (odds > 0).unbind(1)
        plain, curved = gains(cases["held-out errors"]).unbind(1)
        return {"mean gain": float((accepted * curved.where(on_light, plain)).mean())}

    fit(args, model, optimiser, rate, loss, validate)


if __name__ == "__main__":
    launch(parse(), train)
