"""Line integrals through an image: the operator of computed tomography (CT)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _checks
from .._batch import widened
from .._modes import differentiated
from .._tree import changed
from ._base import Operator, rounded_up
from ._fourier import fast_size, filtered
from ._rays import along_rays, rays_through

_AT_ONCE = 2**20
"""The pixels, summed over views and planes, that filtered back-projection fills at a time."""


class Radon(Operator):
    """The Radon transform, with parallel or fan beams. It gives a *sinogram*, and holds no matrix.

    The orientation is that of ``skimage.transform.radon``, whose result is the transpose of this
    one. The image turns about the pixel at ``shape // 2``, and lengths are in pixels.

    Args:
        angles: Each view's angle, in radians. They can be learned.
        shape: The image's ``(H, W)``.
        detectors: Their number. By default they cover the whole image.
        centre: The position of the rotation axis on the detector; ``detectors // 2`` by default.
        source_distance: The distance of a fan beam's source from the axis. With none, the rays are
            parallel.
        detector_distance: The distance of a fan beam's flat detector from the axis.
        spacing: The distance between two detectors.

    Shape:
        ``(N, C, H, W)`` to ``(N, C, views, detectors)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> scanner = ppa.operators.Radon(torch.arange(30) * torch.pi / 30, (32, 32))
        >>> sinogram = scanner(torch.rand(2, 1, 32, 32))
        >>> sinogram.shape, scanner.fbp(sinogram).shape
        (torch.Size([2, 1, 30, 46]), torch.Size([2, 1, 32, 32]))
    """

    ndim = 2
    _sources = ("angles",)
    _batch_first = _holds_factors = False
    _rays: Tensor | None = None

    def __init__(
        self,
        angles: Any,
        shape: Sequence[int],
        detectors: int | None = None,
        centre: float | None = None,
        *,
        source_distance: float | None = None,
        detector_distance: float = 0.0,
        spacing: float = 1.0,
    ) -> None:
        self.angles = angles if isinstance(angles, Tensor) else torch.as_tensor(angles)
        self.shape = _checks.sizes("shape", shape)
        _checks.floating("angles", self.angles)
        _checks.finite("angles", self.angles)
        if self.angles.ndim != 1 or not len(self.angles):
            raise ValueError(f"angles has shape {tuple(self.angles.shape)}; expected (views,)")
        if len(self.shape) != 2:
            raise ValueError(f"shape is {self.shape}; expected (H, W)")
        _checks.number("spacing", spacing)
        _checks.number("detector_distance", detector_distance, closed=True)
        width = 2**0.5 * max(self.shape)
        if source_distance is not None:
            radius = math.hypot(*self.shape) / 2
            _checks.number("source_distance, outside the image,", source_distance, radius)
            far = source_distance + detector_distance
            width = 2 * radius * far / math.sqrt(source_distance**2 - radius**2)
        detectors = math.ceil(width / spacing) if detectors is None else detectors
        _checks.integer("detectors", detectors)
        centre = detectors // 2 if centre is None else centre
        _checks.number("centre", centre, -math.inf)
        self.detectors, self.centre, self.spacing = int(detectors), float(centre), float(spacing)
        self.source_distance = source_distance and float(source_distance)
        self.detector_distance = float(detector_distance)
        self._rays = None if differentiated(self.angles) else self._traced().detach()

    def _with(self, **sources: Tensor) -> Operator:
        return changed(self, _rays=None, **sources)

    def _rebuilt(self, y: Tensor, **sources: Tensor) -> Operator:
        fresh = changed(self, **sources)
        return changed(fresh, _rays=fresh._table(fresh._traced(), y))

    def _behind(self, size: list[int], is_complex: bool) -> tuple[list[int], bool]:
        return [*size[:-2], *self.shape], is_complex

    def _doubt(self, y: Tensor) -> str:
        if (span := float(self.angles.detach().max() - self.angles.detach().min())) < 40:
            return ""
        return f"angles span {span:.0f}; expected radians, which torch.deg2rad makes of degrees"

    def _offsets(self, like: Tensor) -> Tensor:
        """Each detector's position, scaled to where its ray passes the rotation axis."""
        index = torch.arange(self.detectors, dtype=like.dtype, device=like.device)
        return (index - self.centre) * self._pitch

    @property
    def _pitch(self) -> float:
        source = self.source_distance
        return self.spacing * (1 if source is None else source / (source + self.detector_distance))

    def _traced(self) -> Tensor:
        angles = widened(self.angles).unsqueeze(1)
        sin, cos, offsets = angles.sin(), angles.cos(), self._offsets(angles)
        point = self.shape[0] // 2 - offsets * sin, self.shape[1] // 2 + offsets * cos
        tilt = 0.0 if self.source_distance is None else offsets / self.source_distance
        return rays_through(point, (cos - tilt * sin, sin + tilt * cos))

    @staticmethod
    def _table(rays: Tensor, like: Tensor) -> Tensor:
        return rays.to(like.real.dtype).to(like.device)

    def _apply(self, v: Tensor, adjoint: bool) -> Tensor:
        if v.is_complex():
            return torch.complex(self._apply(v.real, adjoint), self._apply(v.imag, adjoint))
        _checks.floating("y" if adjoint else "x", v)
        planes = v.to(torch.promote_types(v.dtype, torch.float32))
        planes = planes.reshape(-1, v.shape[-2] * v.shape[-1])
        planes = planes if adjoint else planes.view(-1, *self.shape)
        rays = self._table(self._traced() if self._rays is None else self._rays, planes)
        size = self.shape if adjoint else self._sinogram
        return along_rays(planes, rays, self.shape, adjoint).view(*v.shape[:-2], *size).to(v.dtype)

    @property
    def _sinogram(self) -> tuple[int, int]:
        return self.angles.shape[0], self.detectors

    def __call__(self, x: Tensor) -> Tensor:
        _checks.last_axes("x", x, self.shape)
        return self._apply(x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        _checks.last_axes("y", y, self._sinogram)
        return self._apply(y, True)

    def _blank_image(self, like: Tensor) -> Tensor:
        return like.new_zeros(*like.shape[:-2], *self._sinogram)

    def norm(self, like: Tensor) -> Tensor:
        """No entry of ``AᵀA`` is negative, so its largest row sum bounds it."""
        with torch.no_grad():
            sums = self.adjoint(self(like.real.new_ones(1, 1, *self.shape)))
        return rounded_up(sums.flatten(1).amax(1).sqrt())

    def fbp(self, y: Tensor) -> Tensor:
        """Filtered back-projection with the ramp filter, the classical inverse for many views.

        Parallel views should cover a half circle, and a fan beam's a whole one.
        """
        _checks.floating("y", y)
        _checks.last_axes("y", y, self._sinogram)
        source, given = self.source_distance, y
        y = y.to(torch.promote_types(y.dtype, torch.float32)).reshape(-1, *self._sinogram)
        angles = self.angles.to(y)
        if source is not None:
            y = y * (1 + (self._offsets(y) / source) ** 2).rsqrt()
        y = _ramp_filtered(y) * (_shares(angles, 1 + (source is not None)) / self._pitch)[:, None]
        y, x = pad(y, (1, 2)), y.new_zeros(len(y), *self.shape)
        rows, columns = (torch.arange(n).to(y) - n // 2 for n in self.shape)
        count = max(_AT_ONCE // max(x.numel(), 1), 1)
        for views, some in zip(y.split(count, 1), angles.view(-1, 1, 1).split(count), strict=True):
            across, gain = columns * some.cos() - rows[:, None] * some.sin(), y.new_ones(())
            if source is not None:
                gain = source / (source + columns * some.sin() + rows[:, None] * some.cos())
            position = (across * gain / self._pitch + self.centre + 1).clamp(0, self.detectors + 1)
            index = position.detach().long().flatten(1).expand(len(y), -1, -1)
            left, right = (views.gather(2, index + k).unflatten(2, self.shape) for k in (0, 1))
            x = x + (torch.lerp(left, right, position.frac()) * gain**2).sum(1)
        return x.view(*given.shape[:-2], *self.shape).to(given.dtype)


def _ramp_filtered(y: Tensor) -> Tensor:
    """The ramp is taken from its impulse response, which keeps the image's mean (Kak and Slaney
    1988, chapter 3)."""
    size = fast_size(2 * y.shape[-1])
    index = torch.arange(size, device=y.device)
    distance = index.minimum(size - index).to(y.dtype)
    response = torch.where(distance % 2 == 1, -1 / (math.pi * distance) ** 2, (index == 0) / 4)
    padded = pad(y, (0, size - y.shape[-1]))
    return filtered(padded, torch.fft.rfft(response).real, 1)[..., : y.shape[-1]]


def _shares(angles: Tensor, half_turns: int) -> Tensor:
    """The part of a half circle that each view stands for. A missing wedge counts for no view."""
    period = half_turns * math.pi
    ordered, order = (angles.detach() % period).sort()
    gaps = ordered.diff(append=ordered[:1] + period).clamp_max(4 * period / len(angles))
    return ((gaps + gaps.roll(1)) / (2 * half_turns))[order.argsort()]
