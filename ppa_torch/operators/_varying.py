"""Blur that changes across the frame."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import _checks
from .._tree import changed
from ._base import Operator
from ._fourier import fast_size


class _Axis:
    """The patches along one axis: each covers the pixels at which one kernel has any weight."""

    def __init__(
        self, nodes: int, reach: int, size: int, span: tuple[int, int], like: Tensor
    ) -> None:
        first, frame = span
        pitch = max(frame - 1, 1) / max(nodes - 1, 1)
        places = torch.arange(size, device=like.device)
        shares = ((places + first).to(like.real.dtype) / pitch).clamp(0, nodes - 1)
        spans = []
        for node in range(nodes):
            low = 0 if node == 0 else max(math.floor((node - 1) * pitch) + 1 - first, 0)
            high = size if node == nodes - 1 else min(math.ceil((node + 1) * pitch) - first, size)
            spans.append((node, low, high))
        covering = [node for node, low, high in spans if low < high]
        self.used = slice(covering[0], covering[-1] + 1)
        spans = spans[self.used]
        length = max(high - low for _, low, high in spans)
        self.length, self.padded = length, fast_size(length + reach - 1)
        starts = [min(low, size - length) for _, low, _ in spans]
        self.inputs = torch.cat([places[start : start + length] for start in starts])
        weights = [
            1 - (shares[s : s + length] - n).abs()
            for s, (n, _, _) in zip(starts, spans, strict=True)
        ]
        self.weights = torch.stack(weights).clamp_min(0)
        spread = torch.arange(self.padded, device=like.device) - reach // 2
        self.outputs = torch.cat([(spread + start) % size for start in starts])


class VaryingConvolution(Operator):
    """Circular convolution with a kernel that changes across the frame.

    The kernels lie on an even grid from corner to corner. Each pixel of ``x`` is spread by the
    bilinear blend of the four kernels around it. A product costs about four convolutions, however
    many kernels there are (Hirsch, Sra, Schölkopf and Harmeling 2010).

    Args:
        kernels: ``(rows, columns, h, w)``, each centred at ``size // 2``.

    Shape:
        ``(N, C, H, W)`` to the same.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> sharp, soft = (ppa.kernels.gaussian(sigma, 9) for sigma in (0.5, 2.0))
        >>> blur = ppa.operators.VaryingConvolution(torch.stack([sharp, soft]).unsqueeze(0))
        >>> blur(torch.rand(1, 3, 32, 48)).shape
        torch.Size([1, 3, 32, 48])
    """

    ndim = 2
    _sources = ("kernels",)
    _batch_first = False
    _spans: tuple[tuple[int, int], ...] | None = None
    """If ``x`` is part of a frame: along each axis, its first pixel and the frame's size."""
    _plan: tuple[_Axis, _Axis, Tensor, Tensor] | None = None

    def __init__(self, kernels: Tensor) -> None:
        _checks.floating("kernels", kernels)
        if kernels.ndim != 4 or 0 in kernels.shape:
            raise ValueError(
                f"kernels has shape {tuple(kernels.shape)}; expected (rows, columns, h, w)"
            )
        self.kernels = kernels

    def _rebuilt(self, y: Tensor, **sources: Tensor) -> Operator:
        fresh = changed(self, _plan=None, **sources)
        return changed(fresh, _plan=fresh._planned(y))

    def _planned(self, x: Tensor) -> tuple[_Axis, _Axis, Tensor, Tensor]:
        if self._plan is not None:
            return self._plan
        shape, spans = self.kernels.shape, self._spans or [(0, size) for size in x.shape[-2:]]
        down, across = (_Axis(shape[k], shape[k + 2], x.shape[k - 2], spans[k], x) for k in (0, 1))
        kernels = self.kernels.to(x.real.dtype)[down.used, across.used]
        spectra = torch.fft.rfft2(kernels, (down.padded, across.padded))
        return down, across, down.weights[:, None, :, None] * across.weights[:, None], spectra

    def __call__(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(self(x.real), self(x.imag))
        down, across, weights, spectra = self._planned(x)
        padded = down.padded, across.padded
        patches = _cut(x, down.inputs, across.inputs, weights.shape[2:]) * weights
        patches = torch.fft.irfft2(torch.fft.rfft2(patches, padded) * spectra, padded)
        return _pasted(patches, down.outputs, across.outputs, x)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(self.adjoint(y.real), self.adjoint(y.imag))
        down, across, weights, spectra = self._planned(y)
        padded = down.padded, across.padded
        patches = _cut(y, down.outputs, across.outputs, padded)
        patches = torch.fft.irfft2(torch.fft.rfft2(patches) * spectra.conj(), padded)
        patches = patches[..., : down.length, : across.length] * weights
        return _pasted(patches, down.inputs, across.inputs, y)


def _cut(x: Tensor, rows: Tensor, columns: Tensor, size: tuple[int, ...]) -> Tensor:
    """``(..., rows of patches, columns of patches, *size)``."""
    patches = x.index_select(-1, columns).index_select(-2, rows)
    return patches.unflatten(-1, (-1, size[1])).unflatten(-3, (-1, size[0])).transpose(-3, -2)


def _pasted(patches: Tensor, rows: Tensor, columns: Tensor, like: Tensor) -> Tensor:
    """The adjoint of `_cut`."""
    flat = patches.transpose(-3, -2).flatten(-2).flatten(-3, -2)
    flat = flat.new_zeros(*like.shape[:-1], flat.shape[-1]).index_add(-2, rows, flat)
    return flat.new_zeros(like.shape).index_add(-1, columns, flat)


class Framed(Operator):
    """Blur of a window of a frame, with no wrapping: ``x`` has a margin, or is mirrored into one.

    Args:
        corner: The window's first pixel in the frame.
        frame: The frame's size, which the kernels span.
    """

    ndim = 2
    _batch_first = False

    def __init__(
        self,
        blur: VaryingConvolution,
        y: Tensor,
        corner: Sequence[int],
        frame: Sequence[int],
        mirrors: bool,
    ) -> None:
        self.margins, self.mirrors = [size // 2 for size in blur.kernels.shape[2:]], mirrors
        spans = tuple((a - b, size) for a, b, size in zip(corner, self.margins, frame, strict=True))
        self.blur = changed(blur, _spans=spans)._rebuilt(
            self._padded(y), kernels=blur.kernels.to(y)
        )

    def _padded(self, y: Tensor) -> Tensor:
        return torch.nn.functional.pad(y, [self.margins[1]] * 2 + [self.margins[0]] * 2)

    def inside(self, x: Tensor) -> Tensor:
        (top, left), (height, width) = self.margins, x.shape[-2:]
        return x[..., top : height - top, left : width - left]

    def _mirror(self, size: int, axis: int, like: Tensor) -> Tensor:
        index = torch.arange(-self.margins[axis], size + self.margins[axis], device=like.device) % (
            2 * size
        )
        return index.minimum(2 * size - 1 - index)

    def __call__(self, x: Tensor) -> Tensor:
        for axis in (-2, -1) if self.mirrors else ():
            x = x.index_select(axis, self._mirror(x.shape[axis], axis, x))
        return self.inside(self.blur(x))

    def adjoint(self, y: Tensor) -> Tensor:
        x = self.blur.adjoint(self._padded(y))
        for axis in (-2, -1) if self.mirrors else ():
            folded = torch.zeros_like(x.narrow(axis, 0, y.shape[axis]))
            x = folded.index_add(axis, self._mirror(y.shape[axis], axis, x), x)
        return x
