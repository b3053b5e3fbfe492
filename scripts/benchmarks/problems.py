"""The problems, and objectives that share no code with the library."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from skimage import data, transform
from torch import Tensor

import ppa_torch as ppa


def sharp_images(shape: tuple[int, int, int, int]) -> Tensor:
    """``camera`` if grey, and otherwise crops of ``coffee`` and ``astronaut``."""
    count, channels, height, width = shape
    if channels == 1:
        camera = data.camera() / 255
        image = (
            camera
            if (height, width) == camera.shape
            else transform.resize(camera, (height, width), 3)
        )
        return torch.from_numpy(image).float().expand(shape).contiguous()
    rng, crops = np.random.default_rng(0), []
    for k in range(count):
        photo = (data.coffee, data.astronaut)[k % 2]()
        top, left = rng.integers(len(photo) - height + 1), rng.integers(photo.shape[1] - width + 1)
        crops.append(photo[top : top + height, left : left + width] / 255)
    return torch.from_numpy(np.stack(crops)).float().permute(0, 3, 1, 2).contiguous()


def noise_like(x: Tensor, std: float) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return std * torch.randn(x.shape, dtype=x.dtype, generator=generator).to(x.device)


def gradient(x: Tensor) -> Tensor:
    return torch.stack([x.roll(-1, -2) - x, x.roll(-1, -1) - x], -1)


def gradient_adjoint(p: Tensor) -> Tensor:
    down, right = p.unbind(-1)
    return down.roll(1, -2) - down + right.roll(1, -1) - right


@dataclass
class Deblurring:
    """Circular TV-L2 deblurring at noise 0.01."""

    shape: tuple[int, int, int, int]
    kernel: Tensor
    lam: float
    device: torch.device

    def __post_init__(self) -> None:
        size, reach = self.shape[2:], len(self.kernel) // 2
        self.kernel, self.sharp = (
            self.kernel.to(self.device),
            sharp_images(self.shape).to(self.device),
        )
        padded = torch.nn.functional.pad(
            self.kernel, (0, size[1] - 2 * reach - 1, 0, size[0] - 2 * reach - 1)
        )
        self.spectrum = torch.fft.rfft2(padded.roll((-reach, -reach), (0, 1)))
        self.y = self.blur(self.sharp) + noise_like(self.sharp, 0.01)

    def blur(self, x: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(x) * self.spectrum, self.shape[2:])

    def objective(self, x: Tensor) -> Tensor:
        x = x.to(self.device)
        tv = torch.hypot(x.roll(-1, -2) - x, x.roll(-1, -1) - x)
        return ((self.blur(x) - self.y) ** 2 / 2 + self.lam * tv).sum((1, 2, 3)).double()

    @cached_property
    def optimum(self) -> Tensor:
        return self.objective(ppa.TVDeblur(self.kernel, self.lam, tol=3e-5)(self.y))

    def error(self, x: Tensor) -> float:
        """The worst sample's relative excess over the optimum."""
        return float((self.objective(x) / self.optimum).max() - 1)


def reference_problem(device: torch.device) -> Deblurring:
    return Deblurring((1, 1, 512, 512), ppa.kernels.gaussian(2.0, 15), 1e-3, device)


@dataclass
class SparseCoding:
    """A Gaussian dictionary with unit columns, and signals from sparse codes at noise 0.01."""

    rows: int
    columns: int
    count: int
    lam: float = 0.05
    density: float = 0.1

    def __post_init__(self) -> None:
        rng = np.random.default_rng(0)
        self.A = rng.standard_normal((self.rows, self.columns))
        self.A /= np.linalg.norm(self.A, axis=0)
        shape = self.count, self.columns
        codes = rng.standard_normal(shape) * (rng.random(shape) < self.density)
        self.b = codes @ self.A.T + 0.01 * rng.standard_normal((self.count, self.rows))

    def objective(self, x: Tensor | np.ndarray) -> np.ndarray:
        x = np.asarray(x.cpu() if isinstance(x, Tensor) else x, np.float64).reshape(self.count, -1)
        return ((x @ self.A.T - self.b) ** 2).sum(1) / 2 + self.lam * np.abs(x).sum(1)

    @cached_property
    def optimum(self) -> np.ndarray:
        return self.objective(ppa.Lasso(self.A, self.lam, tol=1e-8)(torch.from_numpy(self.b)))

    def error(self, x: Tensor | np.ndarray) -> float:
        return float((self.objective(x) / self.optimum).max() - 1)

    def tensors(self, device: torch.device) -> tuple[Tensor, Tensor]:
        return tuple(torch.from_numpy(t).to(device, torch.float32) for t in (self.A, self.b))
