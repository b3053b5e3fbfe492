"""Coil sensitivities from k-space itself, by ESPIRiT (Uecker et al. 2014)."""

import math

import torch
from torch import Tensor

from .. import _checks

_AT_ONCE = 2**24
"""The entries of the pixels' coil-by-coil matrices that are held at a time."""


@torch.no_grad()
def estimate_sensitivities(
    kspace: Tensor,
    centred: bool = True,
    *,
    calibration: int = 24,
    kernel_size: int = 6,
    threshold: float = 0.02,
    crop: float = 0.95,
) -> Tensor:
    """The coil maps of Cartesian k-space whose middle is sampled in full, by ESPIRiT.

    At each pixel the maps have unit length over the coils, or are zero where there is no signal.
    They carry no gradient.

    Args:
        kspace: ``(N, coils, *space)``, complex, with zeros where nothing was sampled.
        centred: As for `operators.MaskedFourier`, for which the maps then are.
        calibration: The greatest width of the fully sampled block that is used.
        kernel_size: The width of the patches of k-space whose span is learned.
        threshold: Singular values below this share of the largest are taken for noise.
        crop: The maps are zero where their eigenvalue, 1 inside the object, is below this.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> maps = torch.tensor([0.6, 0.8j]).view(2, 1, 1).expand(2, 32, 32)
        >>> scan = ppa.operators.MaskedFourier(torch.ones(32), maps, centred=True)
        >>> ppa.estimate_sensitivities(scan(torch.rand(1, 1, 32, 32))).abs().mean((2, 3))
        tensor([[0.6000, 0.8000]])
    """
    _checks.floating("kspace", kspace, or_complex=True)
    if not kspace.is_complex() or not 3 <= kspace.ndim <= 5 or 0 in kspace.shape[1:]:
        raise ValueError(
            f"kspace is {kspace.dtype} of shape {tuple(kspace.shape)}; expected complex values of "
            "shape (N, coils, *space), with one to three axes of space"
        )
    _checks.finite("kspace", kspace)
    _checks.one_of("centred", centred, (False, True))
    _checks.integer("calibration", calibration)
    _checks.integer("kernel_size", kernel_size)
    _checks.number("threshold", threshold)
    _checks.number("crop", crop, closed=True)
    axes, maps = tuple(range(2, kspace.ndim)), torch.zeros_like(kspace)
    middled = kspace if centred else torch.fft.fftshift(kspace, axes)
    for own, sample in zip(maps, middled, strict=True):
        block = _calibration_block(sample, calibration, centred)
        block = block / block.abs().amax()
        own.copy_(_eigenvectors(_lags(block, kernel_size, threshold), sample.shape[1:], crop))
        principal = torch.linalg.eigh(block.flatten(1) @ block.flatten(1).mH).eigenvectors[:, -1]
        principal = principal * principal[principal.abs().argmax()].sgn().conj()
        own *= torch.tensordot(principal.conj(), own, 1).sgn().conj()  # The phase is smooth then.
    if not maps.flatten(1).any(1).all():
        raise ValueError(
            f"no pixel's eigenvalue reaches crop={crop}; expected a lower crop or threshold, or a "
            "wider fully sampled block"
        )
    return torch.fft.fftshift(maps, axes) if centred else maps


def _calibration_block(kspace: Tensor, most: int, centred: bool) -> Tensor:
    """The block about the middle of ``(coils, *space)``, grown for as long as it has no hole."""
    seen, space = (kspace != 0).any(0), kspace.shape[1:]

    def window(sizes: list[int]) -> tuple[slice, ...]:
        starts = [n // 2 - size // 2 for n, size in zip(space, sizes, strict=True)]
        return tuple(slice(at, at + size) for at, size in zip(starts, sizes, strict=True))

    sizes, limits = [1] * len(space), [min(most, n) for n in space]
    for _ in range(most):
        for axis, limit in enumerate(limits):
            grown = [size + (k == axis) for k, size in enumerate(sizes)]
            sizes = grown if grown[axis] <= limit and seen[window(grown)].all() else sizes
    block = kspace[(slice(None), *window(sizes))]
    if block.abs().amax() < 0.2 * kspace.abs().amax():
        raise ValueError(
            f"kspace is weak where centred={centred} puts its lowest frequencies; expected "
            f"centred={not centred}, or a scan that samples them"
        )
    if not block.any() or any(size < min(8, n) for size, n in zip(sizes, limits, strict=True)):
        raise ValueError(
            f"kspace is sampled in full only in a block of {tuple(sizes)} about its lowest "
            "frequency; expected at least 8 along each axis, to calibrate on"
        )
    return block


def _lags(block: Tensor, kernel_size: int, threshold: float) -> Tensor:
    """The projection on the span of all patches, averaged into one convolution between coils.

    It has the shape ``(coils, coils, *lags)``, with lag 0 in the middle.
    """
    coils, patches = len(block), block
    widths = [min(kernel_size, max(size // 3, 1)) for size in block.shape[1:]]
    for axis, width in enumerate(widths, 1):
        patches = patches.unfold(axis, width, 1)
    patches = patches.movedim(0, len(widths)).reshape(-1, coils * math.prod(widths))
    powers, vectors = torch.linalg.eigh(patches.mT @ patches.conj())
    span = vectors[:, powers > threshold**2 * powers[-1]].mT.reshape(-1, coils, *widths)
    axes = tuple(range(-len(widths), 0))
    spectra = torch.fft.fftn(span, [2 * width - 1 for width in widths], axes)
    products = torch.einsum("ka...,kb...->ab...", spectra, spectra.conj()) / math.prod(widths)
    return torch.fft.fftshift(torch.fft.ifftn(products, dim=axes), axes)


def _eigenvectors(lags: Tensor, space: torch.Size, crop: float) -> Tensor:
    """The leading eigenvector of that convolution at each pixel, in the order of the FFT."""
    coils, waves = len(lags), []
    for size, count in zip(space, lags.shape[2:], strict=True):
        turns = torch.outer(torch.arange(size), torch.arange(count) - count // 2) % size / size
        waves.append(torch.exp(2j * math.pi * turns).to(lags))
    found = []
    for slab in waves[0].split(max(_AT_ONCE // (coils**2 * space[1:].numel()), 1)):
        matrices = lags.movedim((0, 1), (-2, -1))
        for axis, wave in enumerate([slab, *waves[1:]]):
            matrices = torch.tensordot(wave, matrices, ([1], [axis])).movedim(0, axis)
        power = matrices = matrices.contiguous()
        for _ in range(7):  # This is power iteration with 128 steps.
            power = power @ power
            power /= power.diagonal(0, -2, -1).sum(-1).real.clamp_min(1e-30)[..., None, None]
        longest = power.diagonal(0, -2, -1).real.argmax(-1)[..., None, None]
        vector = torch.nn.functional.normalize(power.take_along_dim(longest, -1), dim=-2)
        found.append((vector * ((vector.mH @ matrices @ vector).real > crop)).squeeze(-1))
    return torch.cat(found).movedim(-1, 0)
