"""Small photographs as an unsteady camera would take them, each with the truth."""

import io
import string
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw
from scipy.ndimage import affine_transform, gaussian_filter
from scipy.signal import fftconvolve
from torch import Tensor
from torch.nn.functional import interpolate
from training_data import dead_leaves

import ppa_torch as ppa

Array = np.ndarray


class Shot(NamedTuple):
    """Grey images in [0, 1]."""

    photo: Array
    noiseless: Array
    truth: Array


def _page(side: int, rng: np.random.Generator) -> Array:
    paper, ink = rng.permuted([rng.uniform(0.7, 1), rng.uniform(0, 0.4)])
    page, top, size = Image.new("L", (side, side)), 0, int(rng.integers(10, 44))
    while top < side:
        letters = "".join(rng.choice(list(string.ascii_letters + 10 * " "), 50))
        ImageDraw.Draw(page).text((0, top), letters, 255, font_size=size, stroke_width=size // 24)
        top += int(size * rng.uniform(0.9, 1.6))
    return paper + (ink - paper) * np.asarray(page) / 255


def _scene(images: list[Tensor], side: int, rng: np.random.Generator) -> Array:
    image, kind = images[rng.integers(len(images))], rng.random()
    if kind < 0.06:
        return _page(side, rng)
    span = min(round(side * 2 ** max(rng.uniform(-0.6, 1.6), 0)), *image.shape[1:])
    top, left = (rng.integers(size - span + 1) for size in image.shape[1:])
    weights = torch.from_numpy(rng.dirichlet(np.full(len(image), 2))).float().view(-1, 1, 1)
    crop = (image[:, top : top + span, left : left + span] * weights).sum(0)
    crop = interpolate(crop[None, None], (side, side), mode="bicubic", antialias=True)[0, 0]
    crop = dead_leaves(crop, rng) if kind < 0.12 else crop
    return crop.clamp(0, 1).numpy() ** 2 ** rng.normal(0, 0.25)


def blur(largest: int, rng: np.random.Generator) -> Array:
    kind, width = rng.random(), rng.uniform(3, largest)
    if kind < 0.14:
        return np.ones((1, 1))
    if kind < 0.24:
        return ppa.kernels.disk(max(width / 2 - 1, 1.2)).numpy()
    if kind < 0.34:
        return ppa.kernels.motion(width, rng.uniform(0, 180)).numpy()
    return ppa.kernels.shake(max(int(width) | 1, 5), int(rng.integers(2**31))).numpy()


def _stored(values: Array, rng: np.random.Generator) -> Array:
    image = Image.fromarray(np.uint8(255 * values.clip(0, 1) + 0.5))
    if rng.random() < 0.35:
        image.save(file := io.BytesIO(), "JPEG", quality=int(rng.integers(70, 98)))
        image = Image.open(file)
    return np.asarray(image) / np.float32(255)


def warped(kernel: Array, amount: float, rng: np.random.Generator) -> Array:
    """The same shake in another part of the frame, as a camera that also turns would draw it."""
    matrix, middle = np.eye(2) + rng.normal(0, amount, (2, 2)), np.full(2, len(kernel) // 2)
    moved = affine_transform(kernel, matrix, middle - matrix @ middle, order=1)
    return moved / moved.sum() if moved.sum() > 0.1 else kernel


def _lamps(side: int, rng: np.random.Generator) -> Array:
    """Points of light, some far brighter than white."""
    lamps = np.zeros((side, side))
    for _ in range(rng.integers(1, 4)):
        count, points = int(rng.integers(1, 6)), np.zeros((side, side))
        points[tuple(rng.integers(side, size=(2, count)))] = np.exp(rng.uniform(0, 6, count))
        lamps += gaussian_filter(points, rng.uniform(0.4, 2.5))
    return lamps


def shot(images: list[Tensor], side: int, kernel: Array, rng: np.random.Generator) -> Shot:
    """Most are blurred before a tone curve. Some have lamps or blown highlights, and in some the
    blur changes across the frame, or spares a part of it."""
    wide, edge = side + len(kernel) - 1, len(kernel) // 2
    scene = np.rot90(_scene(images, wide, rng), rng.integers(4))
    scene = scene * (rng.uniform(1, 1.5) if rng.random() < 0.15 else rng.uniform(0.7, 1))
    curve = rng.uniform(1.7, 2.5) if rng.random() < 0.6 else 1.0
    light = scene**curve
    if rng.random() < (0.45 if curve > 1 else 0.1):
        light = light * rng.uniform(0.1, 1) + _lamps(wide, rng)
    blurred, kind = fftconvolve(light, kernel, "valid"), rng.random()
    sharp = light[edge : edge + side, edge : edge + side]
    share = gaussian_filter(rng.normal(size=sharp.shape), 20)
    if kind < 0.06:
        blurred += (4 * share / share.std()).clip(0, 1) * (sharp - blurred)
    elif kind < 0.3:
        other = fftconvolve(light, warped(kernel, 0.15, rng), "valid")
        blurred += (share / share.std() / 2).clip(0, 1) * (other - blurred)
    blurred, truth = (each.clip(0, 1) ** (1 / curve) for each in (blurred, sharp))
    noise = gaussian_filter(rng.normal(size=blurred.shape), max(rng.uniform(0, 0.7), 0.2))
    clipped = blurred + 0.02 * (blurred == 1)
    return Shot(_stored(clipped + np.exp(rng.uniform(-6, -3.8)) * noise, rng), blurred, truth)
