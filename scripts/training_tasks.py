"""Random batches of each task that the learned prior serves, for train_prior.py."""

import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import conv2d, interpolate, pad
from training_data import QUIET, as_measured, dead_leaves, random_kernel

import ppa_torch as ppa
from ppa_torch.operators import Convolution, Diagonal, Downsampling, MaskedFourier, Operator

Random = np.random.Generator


class Task(NamedTuple):
    y: Tensor
    operator: Operator | None
    noise: Tensor
    """The level that the model is told."""
    doubt: float = 0.0


def _crop(image: Tensor, side: int, rng: Random) -> Tensor:
    """The busier of two random crops, at a random scale."""
    height, width = image.shape[1:]
    span = min(round(side * 2 ** max(rng.uniform(-0.8, 1.0), 0)), height, width)
    corners = rng.integers([height - span + 1, width - span + 1], size=(2, 2))
    crops = [image[:, y : y + span, x : x + span] for y, x in corners]
    crop = max(crops, key=lambda c: float(c[0].diff().abs().mean()))
    if span == side:
        return crop
    return interpolate(crop[None], (side, side), mode="bicubic", antialias=True)[0]


def scenes(images: list[Tensor], shape: tuple[int, int, int], drawn: float, rng: Random) -> Tensor:
    """Sharp crops; ``shape`` is their number, channels and side. A share is ``drawn`` upon."""
    count, channels, side = shape
    pool = [image for image in images if len(image) >= channels] or images
    crops = []
    for _ in range(count):
        crop = _crop(pool[rng.integers(len(pool))], side, rng)
        if channels == 1:
            weights = torch.from_numpy(rng.dirichlet(np.full(len(crop), 2.0))).float()
            crop = torch.tensordot(weights, crop, 1)[None]
        else:
            crop = crop.expand(3, -1, -1)[rng.permutation(3) if rng.random() < 0.3 else slice(None)]
        if rng.random() < drawn:
            grey = crop.mean(0)
            tint = 1 + 0.2 * torch.from_numpy(rng.normal(size=(channels, 1, 1))).float()
            crop = tint * dead_leaves(grey, rng) + 0.4 * (crop - grey)
        crop = crop.rot90(int(rng.integers(4)), (1, 2))
        crop = crop.flip(1) if rng.random() < 0.5 else crop
        crops.append(crop * rng.uniform(0.8, 1.3) * rng.choice([-1, 1], p=[0.1, 0.9]))
    return torch.stack(crops)


def _levels(low: float, high: float, like: Tensor, rng: Random) -> Tensor:
    return torch.from_numpy(np.exp(rng.uniform(np.log(low), np.log(high), len(like)))).float()


def _white(like: Tensor, rng: Random) -> Tensor:
    draws = torch.from_numpy(rng.standard_normal((2, *like.shape), np.float32))
    return torch.complex(*draws) if like.is_complex() else draws[0]


def _noisy(clean: Tensor, noise: Tensor, rng: Random) -> Tensor:
    return clean + noise.view(-1, 1, 1, 1) * _white(clean, rng)


def denoising(x: Tensor, rng: Random) -> Task:
    noise = _levels(0.03, 0.22, x, rng) if rng.random() < 0.8 else _levels(0.003, 0.04, x, rng)
    return Task(_noisy(x, noise, rng), None, noise)


def _kernels(x: Tensor, rng: Random) -> Tensor:
    size = int(rng.choice([9, 13, 17, 21, 27]))
    return torch.stack([random_kernel(size, rng) for _ in x]).unsqueeze(1)


def deblurring(x: Tensor, rng: Random) -> Task:
    """Half the quietest crops have a kernel and noise as a camera gives them."""
    kernels, noise, draws = _kernels(x, rng), _levels(0.002, 0.05, x, rng), _white(x, rng)
    actual = kernels.clone()
    for i in range(len(x)):
        if noise[i] < QUIET and rng.random() < 0.6:
            actual[i], smoothed = as_measured(kernels[i], draws[i].unsqueeze(1), rng)
            draws[i] = smoothed.squeeze(1)
    y = Convolution(actual, x.shape[2:])(x) + noise.view(-1, 1, 1, 1) * draws
    return Task(y, Convolution(kernels, x.shape[2:]), noise * _levels(0.92, 1.08, x, rng))


def _compressed(y: Tensor, rng: Random) -> Tensor:
    low, span = y.min(), (y.max() - y.min()).clamp_min(1.0)
    pixels = (255 * (y - low) / span).round().byte().permute(1, 2, 0).squeeze(2).numpy()
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=int(rng.integers(70, 98)))
    pixels = torch.from_numpy(np.atleast_3d(np.array(Image.open(file))))
    return pixels.permute(2, 0, 1) / 255 * span + low


def _estimated(kernel: Tensor, rng: Random) -> Tensor:
    """A kernel as blind estimation returns it: uneven, short of faint parts, with stray ones."""
    side, smooth = kernel.shape[-1], ppa.kernels.gaussian(1.2, 5)[None, None]
    uneven, stray = (3 * conv2d(_white(kernel, rng), smooth, padding=2) for _ in range(2))
    kernel = (kernel * (1 + rng.uniform(0.05, 0.4) * uneven)).clamp_min(0)
    kernel = (kernel - rng.uniform(0, 0.06) * kernel.max()).clamp_min(0)
    kernel = conv2d(kernel, ppa.kernels.gaussian(rng.uniform(0.2, 0.6), 3)[None, None], padding=1)
    stray = (stray - 0.8).clamp_min(0) * ppa.kernels.gaussian(side / 4, side)
    return kernel / kernel.sum() + rng.uniform(0, 0.08) * stray / stray.sum().clamp_min(1e-9)


def doubtful_deblurring(x: Tensor, rng: Random) -> Task:
    """An estimated kernel, and noise that may be smoothed or compressed."""
    actual, noise = _kernels(x, rng), _levels(0.002, 0.02, x, rng)
    draws = _white(x, rng)
    if rng.random() < 0.5:
        draws = 1.5 * Convolution(ppa.kernels.gaussian(rng.uniform(0.4, 0.9)), x.shape[2:])(draws)
    y = Convolution(actual, x.shape[2:])(x) + noise.view(-1, 1, 1, 1) * draws
    y = torch.stack([_compressed(each, rng) if rng.random() < 0.5 else each for each in y])
    kernels = torch.stack([_estimated(kernel, rng) for kernel in actual])
    blur = Convolution(kernels / kernels.sum((2, 3), keepdim=True), x.shape[2:])
    return Task(y, blur, torch.hypot(noise, _levels(0.003, 0.008, x, rng)), 1.0)


def super_resolution(x: Tensor, rng: Random) -> Task:
    factor, kernels = int(rng.choice([2, 3, 4], p=[0.45, 0.4, 0.15])), []
    for _ in x:
        if rng.random() < 0.3:
            kernels.append(random_kernel(21, rng))
            continue
        widths = rng.uniform(0.6, 2.2) * np.array([1, rng.choice([1, rng.uniform(1, 2.2)])])
        offsets, turn = torch.arange(-10.0, 11), rng.uniform(0, np.pi)
        along = offsets[:, None] * np.cos(turn) + offsets * np.sin(turn)
        across = offsets[:, None] * np.sin(turn) - offsets * np.cos(turn)
        bell = torch.exp(-((along / widths[0]) ** 2 + (across / widths[1]) ** 2) / 2)
        kernels.append(bell / bell.sum())
    A, noise = Downsampling(torch.stack(kernels).unsqueeze(1), factor), _levels(0.001, 0.04, x, rng)
    return Task(_noisy(A(x), noise, rng), A, noise)


def inpainting(x: Tensor, rng: Random) -> Task:
    """Scattered pixels are missing, or scratches and small holes."""
    shape = (len(x), 1, *x.shape[2:])
    seen = torch.from_numpy(rng.random(shape) > rng.uniform(0.1, 0.85, (len(x), 1, 1, 1))).float()
    for each in seen:
        if rng.random() < 0.35:
            each.fill_(1)
            for _ in range(rng.integers(2, 9)):
                side = int(rng.choice([9, 15, 31]))
                mark = conv2d(
                    ppa.kernels.shake(side, int(rng.integers(2**31)))[None], torch.ones(1, 1, 2, 2)
                )
                mark = pad(mark, (0, x.shape[3] - side + 1, 0, x.shape[2] - side + 1))
                each *= (mark == 0).roll(rng.integers(x.shape[2], size=2).tolist(), (1, 2))
    noise = _levels(0.001, 0.06, x, rng)
    return Task(seen * _noisy(x, noise, rng), Diagonal(seen), noise)


def _sampling(side: int, rng: Random) -> Tensor:
    """Spokes, lines or points of an unshifted spectrum, with the lowest frequencies."""
    rows = torch.fft.fftfreq(side).unsqueeze(1).expand(side, side)
    radius, share, kind = torch.hypot(rows, rows.T), rng.uniform(0.12, 0.45), rng.random()
    if kind < 0.55:
        count = round(share * side)
        turns = torch.pi * (torch.arange(count) + rng.random()).view(-1, 1, 1) / count
        distances = (rows * turns.cos() + rows.T * turns.sin()).abs().amin(0)
        return (distances * side < 0.45) & (radius < rng.choice([0.5, 1.0]))
    if kind < 0.75:
        lines = torch.from_numpy(rng.random((side, 1))) < share * (1.5 - 2.5 * rows[:, :1].abs())
        return lines | (rows.abs() < 0.05)
    density = 1 / (1 + (radius / rng.uniform(0.08, 0.25)) ** 2)
    return (torch.from_numpy(rng.random((side, side))) < share * density / density.mean()) | (
        radius < 0.04
    )


def mri(x: Tensor, rng: Random) -> Task:
    masks = torch.stack([_sampling(x.shape[-1], rng) for _ in x]).unsqueeze(1)
    A, noise = MaskedFourier(masks, real=True), _levels(0.001, 0.03, x, rng)
    return Task(masks * _noisy(A(x), noise, rng), A, noise)


Maker = Callable[[Tensor, Random], Task]
SHARES: dict[Maker, float] = {
    deblurring: 0.47,
    doubtful_deblurring: 0.15,
    super_resolution: 0.2,
    mri: 0.11,
    inpainting: 0.07,
}
"""How often each task with an operator is drawn."""
