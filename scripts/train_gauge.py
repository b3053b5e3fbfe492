"""Train the network that measures a camera's noise, on simulated photographs.

python scripts/train_gauge.py out/noise_gauge.safetensors --images photos/
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
import training_data
from camera import compressed, photographed
from torch import Tensor
from torch.nn import functional as F  # noqa: N812

import ppa_torch as ppa
from ppa_torch.learned import LEAST_ODDS, NoiseGauge, band_powers, statistics

FACTORS = 2 ** torch.arange(-0.5, 3.1, 0.5)
"""The levels that are tried, over the noise's standard deviation."""


def scene(images: list[Tensor], side: int, rng: np.random.Generator) -> np.ndarray:
    """A crop, which is often enlarged, since a camera's own pixels are seldom sharp."""
    image = images[rng.integers(len(images))].expand(3, -1, -1)
    span = min(round(side / 2 ** max(rng.uniform(-0.7, 1.7), 0)), *image.shape[1:])
    top, left = (rng.integers(size - span + 1) for size in image.shape[1:])
    crop = image[None, :, top : top + span, left : left + span].rot90(rng.integers(4), (2, 3))
    crop = F.interpolate(crop, side, mode="bicubic")[0].clamp(0, 1) * rng.uniform(0.5, 1)
    return crop.permute(1, 2, 0).numpy()


def drawn(images: list[Tensor], side: int, is_camera: bool, seed: int) -> tuple[Tensor, Tensor]:
    """An image and its truth, as ``(C, H, W)``. One that is no camera's is clean, compressed, or
    has white noise."""
    rng = np.random.default_rng(seed)
    y = x = scene(images, side, rng)
    kind, level = rng.integers(5), np.exp(rng.uniform(np.log(0.003), np.log(0.25)))
    if is_camera:
        y, x = photographed(x, rng)
    elif kind < 2:
        y = x + level * np.sqrt(x + 0.02) ** kind * rng.standard_normal(x.shape, np.float32)
    y = compressed(y, rng) if kind == 2 and not is_camera else y
    y = (255 * y.clip(0, 1)).round() / 255 if rng.random() < 0.6 else y
    pair = torch.tensor(np.stack([y, x]), dtype=torch.float32).permute(0, 3, 1, 2)
    return (pair.mean(1, keepdim=True) if rng.random() < 0.15 else pair).unbind()


def spectrum(noise: Tensor) -> Tensor:
    """The noise's power in each band of its brightness, and of its colours."""
    powers = band_powers(noise).mean(0)
    return torch.cat([powers[0], powers[1:].mean(0) if len(noise) == 3 else powers[0]])


def tried(images: list[Tensor], seed: int) -> tuple[Tensor, ...]:
    """A photograph's noise, the levels that are tried on it, and each model's error at them."""
    y, x = drawn(images, 96, True, seed)
    levels, prior = (y - x).std() * FACTORS, ppa.PlugAndPlay.pretrained().train()
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        errors = [
            [(ppa.denoise(y, model=model, noise_std=float(s)) - x).square().mean() for s in levels]
            for model in ("tv", prior)
        ]
    return spectrum(y - x), levels, torch.tensor(errors).log()


def band_weights(spectra: Tensor, levels: Tensor, errors: Tensor) -> Tensor:
    """For each model, the weights of the bands whose sum is the best variance to tell it of."""
    raw = torch.full((2, spectra.shape[1]), -2.0, requires_grad=True)
    optimiser = torch.optim.Adam([raw], 0.05)
    for _ in range(500):
        apart = (spectra @ raw.exp().T).log()[..., None] / 2 - levels.log()[:, None]
        optimiser.zero_grad()
        ((-8 * apart**2).softmax(-1) * errors).sum(-1).mean().backward()
        optimiser.step()
    return raw.detach().exp()


def case(images: list[Tensor], seed: int) -> Tensor | None:
    """Whether it is a camera's, the noise in the network's unit, and the network's input."""
    y, x = drawn(images, (72, 96, 112, 144, 192)[seed % 5], is_camera := seed % 7 < 4, seed)
    if (found := statistics(y)) is None:
        return None
    return torch.cat([torch.tensor([is_camera]), spectrum(y - x) / found[1] ** 2, found[0]])


def losses(gauge: NoiseGauge, cases: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """To see a camera's noise where there is none costs three times as much as to miss it."""
    is_camera, spectra, inputs = cases.tensor_split([1, 1 + weights.shape[1]], 1)
    odds, levels = gauge(inputs + 0.03 * gauge.training * torch.randn_like(inputs)).tensor_split(
        [1], 1
    )
    misses = F.smooth_l1_loss(
        levels, (spectra @ weights.T + 1e-6).log() / 2, reduction="none", beta=0.1
    )
    wrong = F.binary_cross_entropy_with_logits(odds, is_camera, 3 - 2 * is_camera)
    return (misses * is_camera).mean() / is_camera.mean(), wrong


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", type=Path)
    parser.add_argument("--images", type=Path, help="photographs, beside scikit-image's")
    parser.add_argument("--cases", type=int, default=12_000, help="default: %(default)s")
    args = parser.parse_args()
    torch.manual_seed(0)
    with ppa.imaging.atomic_file(args.weights) as file:
        images, held_out = training_data.load_all(args.images, 128)
        trials = [tried(images, seed) for seed in range(max(args.cases // 100, 2))]
        weights = band_weights(*map(torch.stack, zip(*trials, strict=True)))
        print("the bands' weights:", weights.numpy().round(3), flush=True)
        cases, others = (
            torch.stack([each for seed in seeds if (each := case(own, seed)) is not None])
            for own, seeds in ((images, range(args.cases)), (held_out, range(args.cases // 15)))
        )
        gauge, steps = NoiseGauge(), args.cases // 2
        optimiser = torch.optim.AdamW(gauge.parameters(), weight_decay=0.2)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, steps)
        for _ in range(steps):
            optimiser.zero_grad()
            missed, wrong = losses(gauge, cases[torch.randint(len(cases), (256,))], weights)
            (missed + wrong / 2).backward()
            optimiser.step()
            schedule.step()
        with torch.no_grad():
            found = gauge.eval()(others[:, 1 + weights.shape[1] :])[:, 0] > LEAST_ODDS
            shares = [float(found[others[:, 0] == k].float().mean()) for k in (1, 0)]
            print(f"held out: mean loss in log(level) {losses(gauge, others, weights)[0]:.2f}")
        print(
            "noise is seen in {:.1%} of the cameras' images and {:.1%} of the others".format(
                *shares
            )
        )
        file.write(gauge.to_bytes())


if __name__ == "__main__":
    main()
