"""`estimate_kernel`: blind estimation for an image of any type and layout."""

from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from ... import _checks
from ..._arrays import as_tensor
from ...solver import full_precision
from ..blind import (
    LARGEST_PART,
    Estimate,
    Photograph,
    best_window,
    estimated,
    in_window,
    kernel_grid,
    structure,
)
from ._axes import Axes, told_channel_axis
from ._held import Held
from ._misfits import clipped, with_rim

_BAND = 256
"""Rows that are read at once. The blocks of `structure` divide it."""


def _estimate(
    held: Held, mask: Tensor | None, device: torch.device, size: int | None, with_grid: bool
) -> Estimate:
    """Estimate one image's blur. Only a band of it is held in floating point at a time."""

    def read(rows: slice, columns: slice = slice(None)) -> tuple[Tensor, Tensor | None]:
        y = held.read((..., rows, columns), device).detach()
        part = None if mask is None else mask[..., rows, columns].to(device)
        return (y if part is None else y.where(part != 0, 0.0)), part

    shape, window = held.images.shape[2:], (slice(None), slice(None))
    if max(shape) > LARGEST_PART:
        bands = [slice(top, top + _BAND) for top in range(0, shape[0], _BAND)]
        blocks = []
        for y, part in map(read, bands):
            grey = y.mean(1, keepdim=True)
            seen = torch.ones_like(grey) if part is None else (part != 0).all(1, keepdim=True)
            blocks.append(structure(grey.double() if grey.is_cpu else grey, seen))
        window = best_window(torch.cat(blocks, 2), shape, LARGEST_PART)
    white = held.greatest(mask).to(device)

    def photograph(rows: slice, columns: slice) -> Photograph:
        y, part = read(rows, columns)
        seen = (y.isfinite() if part is None else part != 0).all(1, keepdim=True)
        plateaus = clipped(y, white, white - y.min())
        blown = torch.zeros_like(seen) if plateaus is None else with_rim(plateaus.all(1, True))
        return Photograph.of(y, seen, blown, white)

    # Inference mode is a tenth faster than no_grad alone.
    with full_precision(white), torch.inference_mode():
        found = estimated(photograph(*window), size)
        if found.linear and read(*window)[0].min() < 0:  # No camera stores a value below black.
            found = found._replace(linear=False)
        grid = kernel_grid(photograph, shape, found.kernel) if with_grid and found.linear else None
    return found._replace(kernel=found.kernel.clone(), grid=None if grid is None else grid.clone())


def estimates(
    held: Held,
    mask: Tensor | None,
    device: torch.device | str | None,
    size: int | None = None,
    with_grid: bool = True,
) -> list[Estimate]:
    """An estimate for each image, with a warning for each that has no kernel."""
    held.check_finite(mask)
    device, found = torch.device(device or held.images.device), []
    for k in range(count := len(held.images)):
        found.append(
            _estimate(
                held.sample(k), None if mask is None else mask[k : k + 1], device, size, with_grid
            )
        )
        if found[-1].objection is not None:
            _checks.warn(
                f"no blur was found in {'the image' if count == 1 else f'image {k}'}, since "
                f"{found[-1].objection}, and so none is removed; give kernel (--kernel) if you "
                "know it",
                _checks.InputWarning,
            )
    return found


def estimate_of(pixels: NDArray[Any], mask: Any = None, device: Any = None) -> Estimate:
    """The estimate for one ``(H, W, C)`` array. `deblur` takes it in place of a kernel."""
    held = Held.of(pixels, Axes.of(pixels, 2, -1), None)
    return estimates(held, held.mask(mask), device)[0]


def estimate_kernel(
    image: Tensor | NDArray[Any],
    size: int | None = None,
    *,
    mask: Any = None,
    channel_axis: int | str | None = "auto",
    device: torch.device | str | None = None,
) -> Any:
    """The blur of a photograph, from camera shake or defocus: ``image ≈ kernel ∗ sharp``.

    It is one kernel for the whole frame; `deblur` also follows a blur that changes. If the
    photograph is sharp, has too little structure, or fits no kernel, an `InputWarning` says so and
    the kernel is a single pixel.

    Args:
        image: A tensor ``([N,] [C,] H, W)`` or an array ``([N,] H, W [, C])``, of integers or
            floats.
        size: The side of the kernel's window. By default the window follows the blur, up to 111
            pixels or a fifth of the image's shorter side.
        mask: False where a pixel is not to be used.
        channel_axis: As in `deblur`.
        device: Where to compute; by default where the image is.

    Returns:
        A non-negative ``(h, w)`` kernel that sums to one, with its centre of mass in the middle. It
        is a tensor or an array, as ``image`` is. A batch gives one kernel for each image, as
        ``(N, 1, h, w)`` in a tensor and ``(N, h, w, 1)`` in an array.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> generator = torch.Generator().manual_seed(0)
        >>> scene = torch.rand(12, 12, generator=generator).kron(torch.ones(11, 11))
        >>> photo = ppa.operators.Convolution(ppa.kernels.motion(7), scene.shape)(scene)
        >>> int((ppa.estimate_kernel(photo).sum(0) > 0.05).sum())  # The streak's length.
        7
    """
    as_tensor("image", image)
    if size is not None:
        _checks.integer("size", size, 3)
    axes = Axes.of(image, 2, told_channel_axis(image, channel_axis))
    held = Held.of(image, axes, None)
    if size is not None and 2 * size > min(held.images.shape[2:]):
        raise ValueError(
            f"size is {size}; expected at most half the image's shorter side, "
            f"{min(held.images.shape[2:])}"
        )
    found = [each.kernel for each in estimates(held, held.mask(mask), device, size, False)]
    shape = [size or max(kernel.shape[axis] for kernel in found) for axis in (0, 1)]
    kernels = torch.stack([in_window(kernel, shape) for kernel in found]).to(held.images.device)
    kernels = (kernels / kernels.sum((1, 2), keepdim=True)).to(held.precision)
    if image.ndim <= 2 + (axes.channel is not None):
        kernels = kernels[0]
    elif axes.guessed or axes.channel is not None:
        kernels = kernels.unsqueeze(1 if isinstance(image, Tensor) else -1)
    return kernels if isinstance(image, Tensor) else kernels.numpy()
