"""Sharp images to train on, and the random crops, kernels and blurred batches made from them."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn.functional import conv2d, interpolate, pad

import ppa_torch as ppa

# Public domain or CC0; docs/recipes.md has the credits. The last two are held out.
PHOTOGRAPHS = [
    *("astronaut", "camera", "coffee", "rocket", "brick", "grass", "gravel"),
    *("hubble_deep_field", "immunohistochemistry", "text", "chelsea", "coins"),
]
NOISE = (0.002, 0.06)
QUIET = 0.007
"""Below this noise level, errors in a measured kernel matter as much as the noise."""


def load(folder: Path | None, side: int) -> tuple[list[Tensor], list[Tensor]]:
    """Training and validation images, ``(C, H, W)`` in [0, 1]; the last sixth is held out."""
    if folder is None:
        from skimage import data

        arrays = [np.atleast_3d(getattr(data, name)()) for name in PHOTOGRAPHS]
    else:
        arrays = []
        for path in ppa.imaging.image_files(folder):
            try:
                pixels = ppa.imaging.read_image(path).pixels
            except ValueError as error:
                raise ValueError(f"{path}: {error}") from error
            if pixels.ndim != 3 or min(pixels.shape[:2]) < side:
                raise ValueError(f"{path}: expected one image of at least {side}×{side} pixels")
            arrays.append(pixels)
    if len(arrays) < 2:
        raise ValueError(f"{folder} holds {len(arrays)} images; expected two or more")
    scales = [np.iinfo(a.dtype).max if a.dtype.kind in "ui" else 1 for a in arrays]
    pairs = zip(arrays, scales, strict=True)
    images = [
        torch.from_numpy(a / np.float32(scale)).float().permute(2, 0, 1) for a, scale in pairs
    ]
    held_out = max(len(images) // 6, 1)
    return images[:-held_out], images[-held_out:]


def load_all(folder: Path | None, side: int) -> tuple[list[Tensor], list[Tensor]]:
    """As `load`, but the images of ``folder`` join scikit-image's, and do not replace them."""
    images, held_out = load(None, side)
    own, own_held_out = ([], []) if folder is None else load(folder, side)
    return images + own, held_out + own_held_out


def _crop(image: Tensor, side: int, rng: np.random.Generator) -> Tensor:
    """The busiest of three random crops, at a random scale and in a random mix of channels."""
    height, width = image.shape[1:]
    span = min(round(side * 2 ** max(rng.uniform(-0.5, 1.2), 0)), height, width)
    weights = torch.from_numpy(rng.dirichlet(np.ones(len(image)))).float().view(-1, 1, 1)
    corners = zip(
        rng.integers(height - span + 1, size=3), rng.integers(width - span + 1, size=3), strict=True
    )
    crops = [(image[:, y : y + span, x : x + span] * weights).sum(0) for y, x in corners]
    crop = max(crops, key=lambda c: float(c.diff().abs().mean()))
    return interpolate(crop[None, None], (side, side), mode="bicubic", antialias=True)[0, 0]


def dead_leaves(texture: Tensor, rng: np.random.Generator) -> Tensor:
    """Overlapping disks, polygons and stripes: a dozen photographs hold too few clean edges."""
    side = 3 * len(texture)
    canvas = Image.new("L", (side, side), int(rng.integers(256)))
    draw = ImageDraw.Draw(canvas)
    for radius in np.sort(side * 0.02 * rng.uniform(0.001, 1, rng.integers(20, 120)) ** -0.6)[::-1]:
        centre, grey, kind = rng.uniform(0, side, 2), int(rng.integers(256)), rng.random()
        if kind < 0.4:
            half = radius * rng.uniform(0.5, 1, 2)
            draw.ellipse([*(centre - half), *(centre + half)], fill=grey)
        elif kind < 0.8:
            draw.polygon((centre + radius * rng.normal(size=(4, 2))).ravel().tolist(), fill=grey)
        else:
            along, gap = rng.normal(size=2), rng.uniform(8, 24)
            across = gap * np.array([-along[1], along[0]]) / np.hypot(*along)
            for k in range(rng.integers(1, 9)):
                ends = [
                    *(centre + k * across - 2 * radius * along),
                    *(centre + k * across + 2 * radius * along),
                ]
                draw.line(ends, fill=grey, width=round(gap / 2.5))
    small = canvas.convert("F").resize(texture.shape, Image.Resampling(rng.choice([2, 3])))
    share = rng.uniform(0.15, 0.6)
    return (1 - share) * torch.from_numpy(np.array(small)) / 255 + share * texture


def random_kernel(size: int, rng: np.random.Generator) -> Tensor:
    kind = rng.random()
    if kind < 0.7:
        kernel = ppa.kernels.shake(size, int(rng.integers(2**31)))
    elif kind < 0.8:
        kernel = ppa.kernels.motion(rng.uniform(2, size), rng.uniform(0, 180))
    elif kind < 0.9:
        kernel = ppa.kernels.gaussian(rng.uniform(0.4, size / 6), size)
    else:
        kernel = ppa.kernels.disk(rng.uniform(0.8, size / 3))
    return pad(kernel, [(size - len(kernel)) // 2] * 4)


def as_measured(kernel: Tensor, noise: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """What a real camera gives: a kernel that is a little wrong, and noise that is not white."""
    error = conv2d(
        torch.from_numpy(rng.normal(size=kernel.shape)).float(),
        ppa.kernels.gaussian(0.7, 3)[None, None],
        padding=1,
    )
    kernel = (kernel * (1 + rng.uniform(0, 0.4) * error)).clamp_min(0)
    softening = ppa.kernels.gaussian(rng.uniform(0.2, 0.45), 3)[None, None]
    kernel = conv2d(kernel, softening, padding=1)
    noise = conv2d(
        1.3 * noise, ppa.kernels.gaussian(rng.uniform(0.3, 0.65), 3)[None, None], padding=1
    )
    return kernel / kernel.sum(), noise


def batch(
    images: list[Tensor],
    count: int,
    side: int,
    synthetic: float,
    seed: list[int],
    imperfect: float = 0.0,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Blurred crops, kernels, noise levels and the sharp crops; a function of ``seed`` alone.

    ``synthetic`` is the share of drawn scenes, and ``imperfect`` that of quiet crops whose kernel
    and noise are as a camera gives them.
    """
    rng = np.random.default_rng(seed)
    size, scenes = int(rng.choice([11, 15, 19, 23, 27])), []
    for _ in range(count):
        scene = _crop(images[rng.integers(len(images))], side, rng)
        scene = dead_leaves(scene, rng) if rng.random() < synthetic else scene
        scene = scene.rot90(int(rng.integers(4)))
        scene = scene.flip(0) if rng.random() < 0.5 else scene
        scenes.append(scene * rng.uniform(0.7, 1.3) * rng.choice([-1, 1], p=[0.2, 0.8]))
    sharp = torch.stack(scenes).unsqueeze(1)
    kernels = torch.stack([random_kernel(size, rng) for _ in range(count)]).unsqueeze(1)
    noise = torch.from_numpy(np.exp(rng.uniform(*np.log(NOISE), count))).float()
    draws = torch.from_numpy(rng.normal(size=(count, 1, side - size + 1, side - size + 1))).float()
    # The level that the model is told is a little off, as an estimate would be.
    told = noise * torch.from_numpy(np.exp(rng.normal(0, 0.05, count))).float()
    actual, edge = kernels.clone(), size // 2
    for i in range(count):
        if noise[i] < QUIET and rng.random() < imperfect:
            actual[i], draws[i] = as_measured(kernels[i], draws[i], rng)
    blurred = conv2d(sharp.transpose(0, 1), actual.flip(2, 3), groups=count).transpose(0, 1)
    blurred = blurred + noise.view(-1, 1, 1, 1) * draws
    return blurred, kernels, told, sharp[..., edge:-edge, edge:-edge]
