"""Cleans, centres, resizes and measures kernels."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F  # noqa: N812

SAME = 0.8
"""Two kernels of this `likeness` are the same blur."""
_SOFT, _STREAK = 1.05, 0.6
"""A good lens blurs by less than this radius, and draws no streak of this one."""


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
        for new, old in zip(shape, kernel.shape[-2:], strict=True)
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


def is_a_blur(kernel: Tensor) -> bool:
    """Whether it is more than a lens's own softness, and more than one pixel with faint arms, which
    the straight lines of a sharp scene cause."""
    kernel = kernel.cpu()
    # This is the radius for a straight line, and 0 for anything round.
    streak = float((kernel * _places(kernel) ** 2).sum().abs()) ** 0.5
    whole, peak = radius(kernel), radius(kernel**4 / (kernel**4).sum())
    return (whole > _SOFT or streak > _STREAK) and peak > min(_STREAK, whole / 3)
