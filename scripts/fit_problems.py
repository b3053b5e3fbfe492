"""Seeded problems of our own making, on which the constants are fitted. None is a test image."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.ndimage
import torch
from skimage import color, data, transform
from torch import Tensor
from torch.nn.functional import pad

import ppa_torch as ppa

BATCH = 6
Draw = Callable[[torch.dtype], ppa.Problem]


@functools.cache
def _scenes() -> list[np.ndarray]:
    photos = [data.chelsea(), data.rocket(), data.hubble_deep_field(), data.immunohistochemistry()]
    grey = [data.coins(), data.page(), data.brick(), data.moon(), data.checkerboard(), data.cell()]
    scenes = [*map(color.rgb2gray, photos), *(g / 255 for g in grey), data.shepp_logan_phantom()]
    return [transform.rescale(scene, max(1, 260 / min(scene.shape))) for scene in scenes]


def crops(rng: np.random.Generator, side: int, channels: int = 1) -> Tensor:
    """``(BATCH, channels, side, side)``, with some contrast in each."""
    found = []
    while len(found) < BATCH:
        scene = _scenes()[rng.integers(len(_scenes()))]
        zoom = int(rng.integers(1, max(2, min(5, min(scene.shape) // side))))
        top, left = (rng.integers(size - zoom * side + 1) for size in scene.shape)
        part = scene[top : top + zoom * side, left : left + zoom * side]
        part = part.reshape(side, zoom, side, zoom).mean((1, 3))
        if part.std() > 0.02:
            found.append([part**power for power in (1.0, 1.5, 0.7)[:channels]])
    return torch.tensor(np.array(found))


def log_uniform(rng: np.random.Generator, low: float, high: float) -> Tensor:
    return torch.tensor(np.exp(rng.uniform(np.log(low), np.log(high), (BATCH, 1, 1, 1))))


def blurs(rng: np.random.Generator, size: int) -> Tensor:
    makers = [
        lambda: ppa.kernels.gaussian(rng.uniform(0.5, size / 6 + 0.2), size),
        lambda: ppa.kernels.disk(rng.uniform(0.9, size // 2)),
        lambda: ppa.kernels.motion(rng.uniform(1.5, size - 1), rng.uniform(0, 180)),
        lambda: ppa.kernels.shake(size, int(rng.integers(1000))),
    ]
    kernels = [makers[rng.integers(len(makers))]() for _ in range(BATCH)]
    return torch.stack([pad(k, [(size - len(k)) // 2] * 4) for k in kernels]).double().unsqueeze(1)


def noisy(rng: np.random.Generator, clean: Tensor, fidelity: str) -> Tensor:
    if fidelity == "poisson":
        peak = log_uniform(rng, 20, 3000)
        return torch.tensor(rng.poisson((clean * peak).clamp_min(0).numpy())) / peak
    y = clean + log_uniform(rng, 1e-3, 0.1) * torch.tensor(rng.standard_normal(clean.shape))
    hit = torch.tensor(rng.random(clean.shape)) < log_uniform(rng, 1e-3, 0.3) * (fidelity == "l1")
    return torch.where(hit, torch.tensor(rng.random(clean.shape)), y)


def total_variation(rng: np.random.Generator) -> tuple[str, Draw]:
    side = int(rng.choice([8, 16, 24, 32, 48, 64, 128], p=[0.1, 0.15, 0.15, 0.2, 0.2, 0.15, 0.05]))
    fidelity = str(rng.choice(["l2", "l1", "poisson"], p=[0.6, 0.2, 0.2]))
    options = {
        "fidelity": fidelity,
        "boundary": str(rng.choice(["circular", "reflect", "open"], p=[0.6, 0.15, 0.25])),
        "isotropic": bool(rng.random() < 0.75),
        "bounds": (0.05, 0.9) if rng.random() < 0.12 else None,
        "channels": "joint" if side <= 32 and rng.random() < 0.15 else "separate",
    }
    x = crops(rng, side, 3 if options["channels"] == "joint" else 1)
    kernels = blurs(rng, min(side // 4 * 2 - 1, 15)) if rng.random() < 0.8 else None
    if kernels is not None:
        mode = "wrap" if options["boundary"] == "circular" else "reflect"
        pairs = zip(x.numpy(), kernels.numpy(), strict=True)
        x = torch.tensor(np.array([scipy.ndimage.convolve(a, k, mode=mode) for a, k in pairs]))
    y = noisy(rng, x, fidelity)
    low, high = {"l2": (1e-4, 0.1), "l1": (2e-3, 1.0), "poisson": (2e-4, 0.3)}[fidelity]
    lam = log_uniform(rng, low, high) * (3 if kernels is None else 1)
    mask = torch.tensor(rng.random((side, side)) < 0.6) if rng.random() < 0.1 else None

    def build(dtype: torch.dtype) -> ppa.Problem:
        return ppa.models.total_variation(y.to(dtype), lam, kernels, mask, **options)

    words = [side, *options.values(), "sharp" * (kernels is None), "mask" * (mask is not None)]
    return " ".join(str(word) for word in words if word not in ("", None, "separate")), build


def sparse_code(rng: np.random.Generator) -> tuple[str, Draw]:
    rows, columns = int(rng.choice([8, 32, 128])), int(rng.choice([12, 64, 256]))
    A = rng.standard_normal((rows, columns))
    A = scipy.ndimage.gaussian_filter1d(A, coherence := rng.choice([0.01, 0.01, 1.0]), axis=1)
    A = torch.tensor(A / np.linalg.norm(A, axis=0))
    codes = rng.standard_normal((BATCH, columns)) * (rng.random((BATCH, columns)) < 0.1)
    b = torch.tensor(codes) @ A.T + 0.02 * torch.tensor(rng.standard_normal((BATCH, rows)))
    lam = (b @ A).abs().amax(1) * log_uniform(rng, 1e-3, 0.7).flatten()
    label = f"{rows}×{columns} {coherence}"
    return label, lambda dtype: ppa.models.lasso(A.to(dtype), b.to(dtype), lam)


FAMILIES = {"tv": total_variation, "lasso": sparse_code}
