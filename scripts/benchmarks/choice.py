"""`estimate_lam` against the best weight in hindsight, on problems drawn at random."""

import math
import random
from argparse import Namespace
from collections import defaultdict

import numpy as np
import torch
from skimage import color, data, transform
from torch import Tensor

import ppa_torch as ppa
from ppa_torch import operators as op

from . import tasks
from .timing import header, row

SIDE, PROBLEMS = 128, 80
_PICTURES = "astronaut", "camera", "chelsea", "clock", "coffee", "coins", "gravel", "moon", "retina"
_OPERATORS = {
    "denoising": op.Identity,
    "Gaussian blur": lambda: op.Convolution(ppa.kernels.gaussian(1.5), (SIDE, SIDE)),
    "motion blur": lambda: op.Convolution(ppa.kernels.motion(11, 60), (SIDE, SIDE)),
    "enlarging": lambda: op.Downsampling(ppa.kernels.gaussian(1.0), 2),
    "inpainting": lambda: op.Diagonal((torch.rand(SIDE, SIDE) < 0.5).float()),
    "MRI, one coil": lambda: tasks.scanner(SIDE, 1),
    "MRI, 8 coils": lambda: tasks.scanner(SIDE, 8),
    "CT, 30 views": lambda: op.Radon(torch.arange(30) * math.pi / 30, (SIDE, SIDE)) / 20,
}


def _picture(name: str) -> Tensor:
    picture = getattr(data, name)()
    grey = color.rgb2gray(picture) if picture.ndim == 3 else picture / 255
    return torch.tensor(transform.resize(grey, (SIDE, SIDE))).float()[None, None]


def _losses(A: op.Operator, x: Tensor, prior: str, noise: float) -> list[float]:
    """The decibels lost with the noise level and without it."""
    y, layer = A(x), ppa.Reconstruct(A, prior=prior)
    y = y + noise * (2**0.5 if y.is_complex() else 1) * torch.randn_like(y) * (y != 0)

    def score(lam: Tensor) -> float:
        return -10 * math.log10((layer(y, lam=lam) - x).abs().square().mean())

    lams = [ppa.estimate_lam(layer, y, noise), ppa.estimate_lam(layer, y)]
    scores = [score(lam) for lam in lams]
    lam, best = lams[0], scores[0]
    for factor in (2.0, 0.5, 1.4, 1 / 1.4, 1.15, 1 / 1.15):
        while (found := score(lam * factor)) > best + 0.002:
            lam, best = lam * factor, found
    return [max(best, *scores) - each for each in scores]


def run(args: Namespace) -> None:
    losses, draw = defaultdict(list), random.Random(0)
    torch.manual_seed(0)
    for name in list(_OPERATORS) * (PROBLEMS // len(_OPERATORS)):
        prior = draw.choice(["tv", "tv", "huber", "tgv", "wavelet"])
        x, noise = _picture(draw.choice(_PICTURES)), draw.choice([0.01, 0.02, 0.05, 0.1])
        losses[name].append(_losses(_OPERATORS[name](), x, prior, noise))
    losses["all"] = [each for own in losses.values() for each in own]
    header("dB lost: mean (worst)", "with noise_std", "without")
    for name, found in losses.items():
        row(name, *(f"{each.mean():.2f} ({each.max():.2f})" for each in np.array(found).T))
