"""Blur kernels. Each is non-negative, sums to one, and is centred at the pixel ``size // 2``."""

import functools
import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, ParamSpec

import numpy as np
import torch
from torch import Tensor

from . import _checks
from ._batch import safe_sqrt

__all__ = ["disk", "gaussian", "motion", "shake", "widefield"]

_LARGEST_SIDE = 4001
_P = ParamSpec("_P")


def _on_any_device(make: Callable[_P, Tensor]) -> Callable[_P, Tensor]:
    """A kernel is worked out on the CPU, so that it is the same on every default device."""

    @functools.wraps(make)
    def made(*arguments: _P.args, **keywords: _P.kwargs) -> Tensor:
        if (device := torch.empty(0).device).type == "cpu":
            return make(*arguments, **keywords)
        with torch.device("cpu"):
            return make(*arguments, **keywords).to(device)

    return made


def _side(reach: float) -> int:
    side = 2 * math.ceil(reach - 1e-9) + 1
    if side > _LARGEST_SIDE:
        raise ValueError(
            f"the kernel would be {side} pixels wide; expected {_LARGEST_SIDE} at most"
        )
    return side


def _offsets(side: int) -> Tensor:
    return torch.arange(side, dtype=torch.float64) - side // 2


def _normalised(kernel: Tensor) -> Tensor:
    return (kernel / kernel.sum()).to(torch.get_default_dtype())


@_on_any_device
def gaussian(sigma: float | Sequence[float], size: int | None = None) -> Tensor:
    """The Gaussian ``exp(−r² / (2·sigma²))``, scaled to sum to one.

    It is cut at 3.5 ``sigma``, unless ``size`` gives the length of its sides. A number gives a
    round 2-D kernel, and a sequence gives one axis for each ``sigma``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.kernels.gaussian(1.0).shape, ppa.kernels.gaussian([2.0, 1.0, 1.0], size=5).shape
        (torch.Size([9, 9]), torch.Size([5, 5, 5]))
    """
    kernel = torch.ones((), dtype=torch.float64)
    for width in sigma if isinstance(sigma, Sequence) else (sigma, sigma):
        _checks.number("sigma", width)
        if size is not None:
            _checks.integer("size", size)
        offsets = _offsets(_side(3.5 * width) if size is None else size)
        kernel = kernel.unsqueeze(-1) * torch.exp(-((offsets / width) ** 2) / 2)
    return _normalised(kernel)


@_on_any_device
def disk(radius: float) -> Tensor:
    """A uniform disk, the blur of a lens out of focus; edge pixels count by the part covered.

    The kernel is square, and sums to one.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.kernels.disk(2).shape
        torch.Size([5, 5])
    """
    _checks.number("radius", radius)
    offsets = _offsets(_side(max(radius - 0.5, 0)))
    distance = torch.hypot(offsets.unsqueeze(1), offsets)
    return _normalised((radius + 0.5 - distance).clamp(0, 1))


def _trace(points: Tensor, weights: Tensor, side: int) -> Tensor:
    """Spread ``(row, column)`` offsets from the centre over their four nearest pixels."""
    shares = (1 - (points.unsqueeze(2) - _offsets(side)).abs()).clamp_min(0)
    return _normalised((weights.unsqueeze(1) * shares[:, 0]).T @ shares[:, 1])


@_on_any_device
def motion(length: float, angle: float = 0.0) -> Tensor:
    """A straight streak ``length`` pixels long, ``angle`` degrees anticlockwise from horizontal.

    The kernel is square, and sums to one.

    Examples:
        >>> import ppa_torch as ppa
        >>> int((ppa.kernels.motion(7).sum(0) > 0.05).sum())
        7
    """
    _checks.number("length", length, 1.0, closed=True)
    _checks.number("angle", angle, -math.inf)
    side, turn = _side((length - 1) / 2), math.radians(angle)
    along = torch.linspace(-0.5, 0.5, math.ceil(length), dtype=torch.float64) * (length - 1)
    points = torch.stack([-math.sin(turn) * along, math.cos(turn) * along], 1)
    return _trace(points, torch.ones_like(along), side)


@_on_any_device
def shake(size: int = 21, seed: int = 0) -> Tensor:
    """Random camera shake: a smooth path of uneven speed, its centre of mass at the centre.

    The same ``size``, which must be odd, and ``seed`` always give the same kernel.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.kernels.shake(15, seed=3).shape
        torch.Size([15, 15])
    """
    _checks.integer("size", size, 3)
    _checks.integer("seed", seed, 0)
    if size % 2 == 0:
        raise ValueError(f"size is {size}; expected an odd number")
    generator, side = torch.Generator().manual_seed(seed), _side(size // 2)
    harmonics = torch.arange(1, 9, dtype=torch.float64)
    roughness, reach, softness = torch.rand(3, generator=generator, dtype=torch.float64).tolist()
    amplitudes = torch.randn(8, 2, generator=generator, dtype=torch.float64)
    time = torch.linspace(0, math.pi, 20 * side, dtype=torch.float64).unsqueeze(1)
    path = torch.cos(time * harmonics) / harmonics ** (2.2 - roughness) @ amplitudes
    path = path - path.mean(0)
    path = path * ((0.6 + 0.4 * reach) * max(side // 2 - 1, 0.7) / path.abs().max())
    # A little jitter about the path stands for the lens's own blur.
    path = path + 0.45 * softness * torch.randn(path.shape, generator=generator, dtype=path.dtype)
    return _trace(path, torch.ones_like(path[:, 0]), side)


class _BesselJ0(torch.autograd.Function):
    """torch's own has no derivative."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        from scipy.special import j0

        ctx.save_for_backward(x)
        return torch.from_numpy(j0(x.numpy(force=True)))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        from scipy.special import j1

        return -grad * torch.from_numpy(j1(ctx.saved_tensors[0].numpy(force=True)))


@_on_any_device
def widefield(
    shape: Sequence[int],
    spacing: Sequence[float] | Tensor,
    wavelength: float | Tensor,
    numerical_aperture: float | Tensor,
    refractive_index: float | Tensor,
) -> Tensor:
    """The point spread function (PSF) of a widefield fluorescence microscope, by scalar theory.

    It is ``|∫₀¹ J₀(k·NA·r·ρ)·exp(i·k·z·√(n² − NA²ρ²))·ρ dρ|²`` with ``k = 2π / wavelength``, at the
    middle of each voxel (Born and Wolf). The lens has no aberration, and the sample has the index
    of the immersion medium. Gradients reach each argument that is a tensor.

    Args:
        shape: ``(D, H, W)``, or ``(H, W)`` for the plane of focus.
        spacing: The voxel's size along each of those axes, in µm.
        wavelength: That of the emitted light in a vacuum, in µm.
        numerical_aperture: The objective's.
        refractive_index: The immersion medium's: 1 for air, 1.33 for water and 1.515 for oil.

    Examples:
        >>> import ppa_torch as ppa
        >>> ppa.kernels.widefield((9, 15, 15), (0.25, 0.1, 0.1), 0.52, 1.4, 1.515).shape
        torch.Size([9, 15, 15])
    """
    sizes = _checks.sizes("shape", shape)
    if len(sizes) not in (2, 3) or isinstance(spacing, Real) or len(spacing) != len(sizes):
        raise ValueError(f"shape is {sizes}; expected two or three sizes, and a spacing for each")
    names = "wavelength", "numerical_aperture", "refractive_index", *["spacing"] * len(sizes)
    given = wavelength, numerical_aperture, refractive_index, *spacing
    values = [torch.as_tensor(each, dtype=torch.float64, device="cpu").squeeze() for each in given]
    for name, value in zip(names, values, strict=True):
        _checks.number(name, value.tolist())
    length, aperture, index, *steps = values
    if length > 20:
        raise ValueError(f"wavelength is {length.item():g}; expected µm, such as 0.52 for green")
    if aperture >= index:
        raise ValueError(
            f"numerical_aperture is {aperture.item():g}; expected less than the refractive_index, "
            f"{index.item():g}"
        )
    steps, sides = [length, *steps][-3:], (1, *sizes)[-3:]
    z, y, x = (step * torch.arange(side // 2 + 1) for step, side in zip(steps, sides, strict=True))
    k, radii = 2 * math.pi / length, safe_sqrt(y[:, None] ** 2 + x**2).flatten()
    turns = (k * (aperture * radii.max() + index * z.max())).item()  # The phase's whole range.
    if turns * len(radii) > 2**28:
        raise ValueError(f"the PSF spans {radii.max().item():.3g} µm; expected a spacing in µm")
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(int(turns / 2) + 24))
    angles = (nodes + 1) / 2 * torch.asin(aperture / index)  # In these the integrand is smooth.
    rings = _BesselJ0.apply(k * index * angles.sin()[:, None] * radii)
    phases, weights = k * index * z[:, None] * angles.cos(), weights * (2 * angles).sin()
    octant = ((weights * phases.cos()) @ rings) ** 2 + ((weights * phases.sin()) @ rings) ** 2
    places = torch.meshgrid(*(_offsets(side).abs().long() for side in sides), indexing="ij")
    kernel = octant.view(len(z), len(y), len(x))[places].view(sizes)
    like = next((each for each in given if isinstance(each, Tensor)), torch.empty(0))
    return (kernel / kernel.sum()).to(like if like.is_floating_point() else torch.empty(0))
