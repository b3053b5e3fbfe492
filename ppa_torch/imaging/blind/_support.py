"""Cleans, centres, resizes and measures kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F  # noqa: N812


def cleaned(kernel: Tensor, floor: float = 0.04) -> Tensor:
    """``kernel`` without faint specks, or entries under ``floor`` times a typical one. Those fit
    the image's texture, and not its blur.
    """
    from scipy import ndimage

    if not kernel.max() > 0:
        return kernel.new_ones(1, 1)
    values = kernel.cpu().numpy()
    typical = (values**2).sum() / values.sum()
    labels, _ = ndimage.label(values > floor * typical, np.ones((3, 3)))
    masses = np.bincount(labels.ravel(), values.ravel())
    masses[0] = 0
    kept = torch.from_numpy((masses >= min(floor / 2 * masses.sum(), masses.max()))[labels])
    kernel = kernel * kept.to(kernel.device)
    return kernel / kernel.sum()


def speck_count(kernel: Tensor) -> int:
    """How many entries stand out from their neighbours. A camera's path has only a few."""
    most, mean = (pool(kernel[None], 3, 1, 1)[0] for pool in (F.max_pool2d, F.avg_pool2d))
    return int(((kernel == most) & (kernel > 1.15 * mean + 0.03 * kernel.square().sum())).sum())


def framed(kernel: Tensor, margin: int, largest: int) -> Tensor:
    """Put the kernel in the middle of a window with odd sides, ``margin`` beyond it but at most
    ``largest`` wide.
    """
    for axis in (0, 1):
        used = kernel.any(1 - axis).nonzero()[:, 0].tolist()
        middle = (used[0] + used[-1] + (used[0] + used[-1] < kernel.shape[axis])) // 2
        reach = min(max(used[-1] - middle, middle - used[0]) + margin, largest // 2)
        sides = [reach - middle, middle + reach + 1 - kernel.shape[axis]]
        kernel = F.pad(kernel, sides if axis else [0, 0, *sides])
    return kernel / kernel.sum().clamp_min(1e-12)


def centre(kernel: Tensor) -> list[float]:
    """The row and the column of the centre of mass."""
    sums = kernel.sum(1), kernel.sum(0)
    return [float(each @ torch.arange(len(each), device=kernel.device).to(kernel)) for each in sums]


def centred(kernel: Tensor, power: int = 1) -> Tensor:
    """Put the kernel's centre of mass in the middle of the least window, so that it shifts nothing.
    A higher ``power`` of its entries moves that centre towards its brightest part.
    """
    kernel = framed(kernel, 0, 2 * max(kernel.shape))
    for axis, middle in enumerate(centre(kernel**power / (kernel**power).sum())):
        shift = 2 * round(middle - kernel.shape[axis] // 2)
        sides = [max(-shift, 0), max(shift, 0)]
        kernel = F.pad(kernel, sides if axis else [0, 0, *sides])
    return kernel


def on_grid(kernel: Tensor) -> Tensor:
    """Shift the kernel by under a pixel, so that its centre of mass lies on one. A kernel that
    straddles two pixels is softer than the blur, and the latent image would make up for that.
    """
    for middle in centre(kernel):
        places = torch.arange(len(kernel), device=kernel.device).to(kernel)
        apart = places - places.unsqueeze(1) - (middle - round(middle))
        kernel = ((torch.sinc(apart) * torch.sinc(apart / 3) * (apart.abs() < 3)) @ kernel).T
    return kernel.relu() / kernel.relu().sum()


def in_window(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    """Pad or crop the kernel to ``shape``, keeping its centre at ``size // 2``."""
    (top, bottom), (left, right) = (
        (new // 2 - old // 2, (new - 1) // 2 - (old - 1) // 2)
        for new, old in zip(shape, kernel.shape, strict=True)
    )
    return F.pad(kernel, (left, right, top, bottom))


def enlarged(kernel: Tensor, factor: float) -> Tensor:
    """The same blur, on pixels that are ``factor`` times finer."""
    for _ in range(2):
        size, reach = len(kernel), int((len(kernel) // 2 + 1) * factor)
        fine = (
            torch.arange(-reach, reach + 1, device=kernel.device).to(kernel).unsqueeze(1) / factor
        )
        kernel = (
            (
                1 - (fine - torch.arange(size, device=kernel.device).to(kernel) + size // 2).abs()
            ).relu()
            @ kernel
        ).T
    return kernel / kernel.sum()


def halved(kernel: Tensor) -> Tensor:
    """The same blur at half the resolution. A sinc filter is used, since it adds no blur."""
    for _ in range(2):
        size, reach = len(kernel), len(kernel) // 4 + 4
        coarse = torch.arange(-reach, reach + 1, device=kernel.device).to(kernel).unsqueeze(1)
        kernel = (
            torch.sinc(
                coarse - (torch.arange(size, device=kernel.device).to(kernel) - size // 2) / 2
            )
            @ kernel
        ).T
    return kernel / kernel.sum()


def likeness(a: Tensor, b: Tensor) -> float:
    """The greatest cosine between two kernels, over all shifts."""
    shape = [m + n for m, n in zip(a.shape, b.shape, strict=True)]
    product = torch.fft.rfft2(a, shape) * torch.fft.rfft2(b, shape).conj()
    return float(torch.fft.irfft2(product, shape).max() / (a.norm() * b.norm()))


def _places(kernel: Tensor) -> Tensor:
    """Where each entry lies from the centre of mass, as a complex number."""
    down, across = (
        torch.arange(size, device=kernel.device).to(kernel) - middle
        for size, middle in zip(kernel.shape, centre(kernel), strict=True)
    )
    return torch.complex(*torch.meshgrid(down, across, indexing="ij"))


def radius(kernel: Tensor) -> float:
    """The root-mean-square distance from the centre of mass."""
    kernel = kernel.cpu()
    return float((kernel * _places(kernel).abs() ** 2).sum()) ** 0.5


class Shape(NamedTuple):
    radius: float
    peak: float
    """The radius of the brightest part."""
    offset: float
    """The distance of that part from the centre of mass."""
    streak: float
    """The radius for a straight line, and 0 for anything round."""

    @classmethod
    def of(cls, kernel: Tensor) -> "Shape":
        kernel = kernel.cpu()
        bright, places = kernel**4 / (kernel**4).sum(), _places(kernel)
        offset, streak = (float(each.sum().abs()) for each in (bright * places, kernel * places**2))
        return cls(radius(kernel), radius(bright), offset, streak**0.5)

    @property
    def is_peaked(self) -> bool:
        return self.peak < self.radius / 2

    @property
    def is_point(self) -> bool:
        """Whether it is one pixel. Faint arms do not count, since straight lines in a sharp scene
        cause them.
        """
        return self.peak < min(0.7, 0.36 * self.radius)

    @property
    def has_halo(self) -> bool:
        """Whether it has weight on all sides of one peak, which a scene's lines and repeats cause.
        Where a camera rests, the rest of its path lies to one side.
        """
        return self.radius > 1.5 and self.is_peaked and self.offset < 0.42 * self.radius
