"""Makes a measured kernel fit for use. Each change is reported as an `InputWarning`."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ..._batch import widened
from ...problems import check_kernel

_LARGEST_RESCALING = 32


def _note(change: str) -> None:
    _checks.warn(
        f"{change}; adjust_kernel=False (--no-adjust-kernel) uses it as it is", _checks.InputWarning
    )


def _size(shape: Sequence[float]) -> str:
    return "×".join(f"{size:.3g}" for size in shape)


def normalised(kernel: Tensor, ndim: int) -> Tensor:
    """The kernel, checked, in double precision, and summing to one over its last ``ndim`` axes."""
    kernels = widened(kernel).double()
    check_kernel(kernels, ndim)
    if not kernels.isfinite().all():
        raise ValueError("kernel holds NaN or infinite values; expected finite ones")
    axes = tuple(range(-ndim, 0))
    sums = kernels.sum(axes, keepdim=True)
    if not (sums > 1e-6 * kernels.abs().sum(axes, keepdim=True)).all():
        what = "is all zeros" if not kernels.any() else f"sums to {float(sums.min()):g}"
        raise ValueError(f"kernel {what}; expected a positive sum")
    return kernels / sums


def _without_pedestal(kernel: Tensor) -> Tensor:
    """Subtract a pedestal, which is a level that a peaked kernel keeps from its sides to its
    corners.

    A box has no peak, the corners of a disk are zero, and true tails are still falling there.
    """
    values = kernel.detach()
    lines = [
        torch.linspace(-1, 1, n, device=values.device).to(values) * (n >= 7) for n in values.shape
    ]
    radius = torch.stack(torch.meshgrid(lines, indexing="ij")).norm(dim=0)
    corner = float(radius.max())
    far = values[radius >= 0.82 * corner]
    near = values[(radius >= 0.65 * corner) & (radius < 0.76 * corner)]
    if min(len(far), len(near)) < 2:
        return kernel
    level = far.median()
    if abs(level) * values.numel() < 0.01:
        return kernel
    deviations = (far - level).abs()
    quiet = far[deviations <= 3 * deviations.quantile(0.9, interpolation="lower")]
    level, noise = quiet.mean(), quiet.std(correction=0)
    centred = values[tuple(slice(1 - n % 2, None) for n in values.shape)]
    if noise > 1e-3 * level.abs() and torch.allclose(centred, centred.flip(-1), 1e-4, 0):
        return kernel  # So symmetric a kernel was computed, and what varies is no noise.
    height, rise = values.max() - level, (near.median() - level).abs() - noise / 2
    if height <= 8 * noise + 0.02 * level.abs() or rise > min(0.3 * level.abs(), 0.03 * height):
        return kernel
    _note(
        f"the kernel lay on a pedestal of {float(level / values.max()):.2%} of its peak, which was "
        "subtracted"
    )
    around = values - level  # Cutting only the negative noise would leave a new pedestal.
    for axis in range(values.ndim):
        around = (around.roll(1, axis) + around + around.roll(-1, axis)) / 3
    stands_out = around > 3.5 * noise / math.sqrt(3**values.ndim)
    return ((kernel - level) * stands_out).clamp_min(0)


def _resampled(kernels: Tensor, axis: int, scale: float) -> Tensor:
    """Resample the kernel so that light is conserved, by a smooth curve through its cumulative
    sums.
    """
    from scipy.interpolate import PchipInterpolator

    old = kernels.detach().movedim(axis, 0).cpu().numpy()
    edges = (np.arange(len(old) + 1) - len(old) // 2 - 0.5) * scale
    sums = np.concatenate([0 * old[:1], old.cumsum(0)])
    reach = math.ceil(-edges[0] - 0.5)
    wanted = np.arange(-reach - 0.5, reach + 1).clip(edges[0], edges[-1])
    new = np.diff(PchipInterpolator(edges, sums)(wanted), axis=0)
    return torch.from_numpy(new).to(kernels).movedim(0, axis)


def _rescaled(kernels: Tensor, scales: Sequence[float]) -> Tensor:
    if len(scales) != kernels.ndim - 2:
        raise ValueError(f"kernel_scale is {scales!r}; expected {kernels.ndim - 2} numbers")
    before = kernels.shape[2:]
    for axis, scale in enumerate(scales, 2):
        name = "kernel_scale, the kernel's pixel size over the image's,"
        _checks.number(name, scale, 1 / _LARGEST_RESCALING, _LARGEST_RESCALING)
        if abs(scale - 1) > 0.02 and kernels.shape[axis] > 1:
            kernels = _resampled(kernels, axis, scale)
    if any(abs(scale - 1) > 0.02 for scale in scales):
        _note(
            f"the kernel's voxel size is {_size(scales)} times the image's, so it was resampled "
            f"from {_size(before)} to {_size(kernels.shape[2:])}"
        )
    return kernels


def middle_of(kernels: Tensor, axis: int, size: int) -> Tensor:
    """At most ``size`` entries around the kernels' centre, along one axis."""
    size = min(size, kernels.shape[axis])
    return kernels.narrow(axis, kernels.shape[axis] // 2 - size // 2, size)


def _fitted(kernels: Tensor, shape: Sequence[int], boundary: str) -> Tensor:
    """Crop the kernel to the image. With open edges it may stay up to twice as large."""
    before = kernels.shape[2:]
    if all(width <= size for width, size in zip(before, shape, strict=True)):
        return kernels
    whole = kernels.detach().abs().sum()
    for axis, size in enumerate(shape, 2):
        width = kernels.shape[axis]
        if width <= size:
            continue
        profile = kernels.detach().abs().movedim(axis, 0).flatten(1).sum(1)
        if axis >= kernels.ndim - 2 and middle_of(profile, 0, size).sum() < 0.75 * profile.sum():
            raise ValueError(
                f"kernel has size {tuple(before)}, and much of its light falls outside the "
                f"image's {tuple(shape)}; expected a blur that is narrower than the image"
            )
        index = torch.arange(width, device=kernels.device) - width // 2
        if boundary == "circular":
            folded = torch.zeros_like(kernels.narrow(axis, 0, size))
            kernels = folded.index_add(axis, (index + size // 2) % size, kernels)
        else:
            lit = 2 * int(index[profile > 1e-4 * profile.max()].abs().max()) + 1
            most = 2 * size - 1 if boundary == "open" else size
            kernels = middle_of(kernels, axis, min(lit, most))
    if kernels.shape[2:] == before:
        return kernels
    _note(
        f"the kernel of {_size(before)} is larger than the image, so it was "
        f"{'wrapped' if boundary == 'circular' else 'cropped'} to {_size(kernels.shape[2:])}, "
        f"which holds {float(kernels.detach().abs().sum() / whole):.1%} of its light"
    )
    return kernels


def adjusted(
    kernels: Tensor, shape: Sequence[int], boundary: str, scales: Sequence[float] | None
) -> Tensor:
    """Normalised ``(N, C, *space)`` kernels, made to suit an image of the spatial ``shape``."""
    bare = torch.stack([_without_pedestal(each) for each in kernels.flatten(0, 1)])
    kernels = bare.view_as(kernels) if scales is None else _rescaled(bare.view_as(kernels), scales)
    return normalised(_fitted(kernels, shape, boundary), len(shape))
