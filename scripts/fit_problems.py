"""Seeded problems of our own making, on which the constants are fitted. None is a test image."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.ndimage
import torch
from skimage import color, data, transform
from torch import Tensor
from torch.nn.functional import affine_grid, conv2d, grid_sample, pad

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


def total_variation(
    rng: np.random.Generator, plain: bool = False, large: bool = False
) -> tuple[str, Draw]:
    side = int(rng.choice([8, 16, 24, 32, 48, 64, 128], p=[0.1, 0.15, 0.15, 0.2, 0.2, 0.15, 0.05]))
    side = int(rng.choice([128, 160])) if large else side
    fidelity = str(rng.choice(["l2", "l1", "poisson"], p=[0.6, 0.2, 0.2]))
    options = {
        "fidelity": fidelity,
        "boundary": str(rng.choice(["circular", "reflect", "open"], p=[0.6, 0.15, 0.25])),
        "isotropic": bool(rng.random() < 0.75),
        "bounds": (0.05, 0.9) if rng.random() < 0.12 else None,
        "channels": "joint" if side <= 32 and rng.random() < 0.15 else "separate",
    }
    if plain:
        fidelity, options = (
            "l2",
            {**options, "fidelity": "l2", "boundary": "circular", "bounds": None},
        )
    x = crops(rng, side, 3 if options["channels"] == "joint" else 1)
    kernels = blurs(rng, min(side // 4 * 2 - 1, 15)) if rng.random() < 0.8 else None
    if kernels is not None:
        mode = "wrap" if options["boundary"] == "circular" else "reflect"
        pairs = zip(x.numpy(), kernels.numpy(), strict=True)
        x = torch.tensor(np.array([scipy.ndimage.convolve(a, k, mode=mode) for a, k in pairs]))
    y = noisy(rng, x, fidelity)
    low, high = {"l2": (1e-4, 0.1), "l1": (2e-3, 1.0), "poisson": (2e-4, 0.3)}[fidelity]
    lam = log_uniform(rng, low, high) * (3 if kernels is None else 1)
    mask = (
        torch.tensor(rng.random((side, side)) < 0.6) if rng.random() < 0.1 and not plain else None
    )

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


def convolutional_code(
    rng: np.random.Generator, sides: tuple[int, ...] = (8, 16, 24, 32), masked: bool = False
) -> tuple[str, Draw]:
    """Details of images, and filters that are cosines, patches of the images or noise."""
    side, count, size = (int(rng.choice(each)) for each in (sides, [4, 12, 24], [3, 5, 8]))
    x = crops(rng, side, channels := int(rng.choice([1, 1, 3])))
    y = x - torch.tensor(scipy.ndimage.gaussian_filter(x.numpy(), (0, 0, 2, 2)))
    kind = str(rng.choice(["noise", "smooth", "patches"]))
    filters = torch.tensor(rng.standard_normal((count, channels, size, size)))
    if kind == "smooth":
        filters = torch.tensor(scipy.ndimage.gaussian_filter(filters.numpy(), (0, 1, 1, 1)))
    elif kind == "patches":
        corners = rng.integers(side - size + 1, size=(count, 2))
        filters = 1e-3 * filters + torch.stack(
            [y[k % BATCH, :, a : a + size, b : b + size] for k, (a, b) in enumerate(corners)]
        )
    filters = filters / filters.flatten(1).norm(dim=1).view(-1, 1, 1, 1)
    lam = log_uniform(rng, 0.02, 2.0).flatten() * y.flatten(1).std(1)
    boundary = str(rng.choice(["circular", "open"])) if masked else "circular"
    mask = torch.tensor(rng.random((side, side)) < rng.choice([0.5, 0.9])) if masked else None

    def build(dtype: torch.dtype) -> ppa.Problem:
        layer = ppa.ConvLasso(filters, lam, boundary=boundary, tol=0, max_iter=1)
        return layer.solve(y.to(dtype), mask=mask)._reader.problem

    return f"{side} {channels} {count}×{size} {kind}", build


def _operator(rng: np.random.Generator, kind: str, x: Tensor) -> Callable[[torch.dtype], Any]:
    """A builder of one operator of this kind, in either precision."""
    side, ops = x.shape[-1], ppa.operators
    kernels, factor = blurs(rng, 7), int(rng.choice([2, 2, 4]))
    lines = torch.fft.fftfreq(side).double()
    radius = torch.hypot(lines[:, None], lines * (rng.random() < 0.6))
    draw = torch.tensor(rng.random((side, side if radius[0].any() else 1)))
    mask = draw < rng.uniform(0.03, 0.12) / (radius + 1e-3)
    places = torch.linspace(-1, 1, side).double()
    grid, turns = places[:, None] + 1j * places, torch.exp(0.5j * torch.pi * torch.arange(4))
    coils = 1 / (grid - 1.5 * turns.view(4, 1, 1))
    coils = coils / coils.abs().square().sum(0).sqrt()
    angles = torch.linspace(0, torch.pi, int(rng.integers(6, 30)) + 1)[:-1].double()
    rotations = torch.stack(
        [angles.cos(), -angles.sin(), 0 * angles, angles.sin(), angles.cos(), 0 * angles], 1
    )
    rays = affine_grid(rotations.view(-1, 2, 3), [len(angles), 1, side, side], False).flatten(0, 1)

    def project(v: Tensor) -> Tensor:
        samples = grid_sample(v, rays.to(v).expand(len(v), -1, -1, -1), align_corners=False)
        return samples.sum(-1) / (side * len(angles)) ** 0.5

    def strided(v: Tensor) -> Tensor:
        return conv2d(v, kernels[:1].to(v), stride=factor // 2, padding=3)

    return lambda dtype: {
        "identity": lambda: ops.Identity(),
        "blur": lambda: ops.Convolution(kernels, (side, side)),
        "downsampling": lambda: ops.Downsampling(kernels, factor),
        "real mri": lambda: ops.MaskedFourier(mask, real=True),
        "mri": lambda: ops.MaskedFourier(mask),
        "coils": lambda: ops.MaskedFourier(mask, coils),
        "inpainting": lambda: ops.Diagonal((draw < 0.5).to(dtype)),
        "varying": lambda: ops.VaryingConvolution(kernels.view(2, 3, 7, 7)),
        "tomography": lambda: ops.LinearMap(project, x.to(dtype)),
        "strided": lambda: ops.LinearMap(strided, x.to(dtype)),
    }[kind]()


def reconstruction(
    rng: np.random.Generator, kinds: list[str], priors: list[str], wraps: bool = False
) -> tuple[str, Draw]:
    side, kind, prior = (
        int(rng.choice([16, 32, 32, 48])),
        str(rng.choice(kinds)),
        str(rng.choice(priors)),
    )
    side = int(rng.choice([side, side, 64, 128])) if wraps else side
    x = crops(rng, side)
    operator = _operator(rng, kind, x)
    y = operator(torch.float64)(x)
    noise = torch.tensor(rng.standard_normal((2, *y.shape))) * log_uniform(rng, 1e-3, 0.05).view(
        -1, *[1] * (y.ndim - 1)
    )
    y = y + (torch.complex(*noise) if y.is_complex() else noise[0])
    lam = log_uniform(rng, 2e-4, 0.05).flatten() * (5 if kind == "identity" else 1)
    boundary = str(rng.choice(["circular", "reflect"][: 2 - wraps]))

    def build(dtype: torch.dtype) -> ppa.Problem:
        layer = ppa.Reconstruct(operator(dtype), lam, prior, boundary=boundary, tol=2, max_iter=1)
        return layer.solve(y.to(dtype.to_complex() if y.is_complex() else dtype))._reader.problem

    return f"{side} {kind} {prior} {boundary}", build


_EXACT = ["downsampling", "downsampling", "real mri", "mri"]
_BOUNDED = ["coils", "inpainting", "varying", "tomography", "strided"]
_USUAL = ["identity", "identity", "blur", "blur", "downsampling", "mri", "coils", "tomography"]
FAMILIES = {
    "tv": total_variation,
    "plain": functools.partial(total_variation, plain=True),
    "large": functools.partial(total_variation, plain=True, large=True),
    "lasso": sparse_code,
    "conv": convolutional_code,
    "large conv": functools.partial(convolutional_code, sides=(64,)),
    "masked conv": functools.partial(convolutional_code, masked=True),
    "exact": functools.partial(reconstruction, kinds=_EXACT, priors=["tv", "tv", "huber"]),
    "bounded": functools.partial(reconstruction, kinds=_BOUNDED, priors=["tv", "tv", "huber"]),
    "tgv": functools.partial(reconstruction, kinds=_USUAL, priors=["tgv"]),
    "exact tgv": functools.partial(
        reconstruction, kinds=["identity", "blur"], priors=["tgv"], wraps=True
    ),
    "wavelet": functools.partial(reconstruction, kinds=_USUAL, priors=["wavelet"]),
}
