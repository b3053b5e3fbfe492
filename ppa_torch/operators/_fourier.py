"""Maps that the FFT diagonalises: convolution and finite differences."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._batch import added, along, constant, real_dtype, widened, with_axes
from .._formulas import formula
from .._modes import cached, exporting_onnx
from . import _real_dft
from ._base import Operator, Solver, rounded_up
from ._structure import Differences, Filter


def last_axes(count: int) -> tuple[int, ...]:
    return tuple(range(-count, 0))


def fast_size(least: int) -> int:
    """The first even size from ``least`` on with no prime factor above 7; 1 stays 1."""
    size = least + least % 2
    while True:
        rest = size
        for factor in (2, 3, 5, 7):
            while rest % factor == 0:
                rest //= factor
        if rest == 1:
            return size if least > 1 else 1
        size += 2


def pad_end(x: Tensor, shape: Sequence[int]) -> Tensor:
    """Append zeros until the last axes have ``shape``."""
    extra = [shape[axis] - x.shape[axis] for axis in last_axes(len(shape))]
    return pad(x, [side for size in extra[::-1] for side in (0, size)])


@formula
def _squared_modulus(real: Tensor, imaginary: Tensor) -> Tensor:
    return torch.addcmul(real * real, imaginary, imaginary)


def power_of(spectrum: Tensor) -> Tensor:
    return _squared_modulus(spectrum.real, spectrum.imag)


def spectrum_of(x: Tensor, ndim: int) -> Tensor:
    """``rfftn`` of the last ``ndim`` axes."""
    return _real_dft.rfftn(x, ndim) if exporting_onnx() else torch.fft.rfftn(x, dim=last_axes(ndim))


def filtered(x: Tensor, symbol: Tensor, ndim: int) -> Tensor:
    """Multiply the ``rfftn`` of the last ``ndim`` axes by ``symbol``."""
    if x.is_complex():
        return torch.complex(filtered(x.real, symbol, ndim), filtered(x.imag, symbol, ndim))
    if exporting_onnx():
        return _real_dft.irfftn(_real_dft.rfftn(x, ndim) * symbol, x.shape[-ndim:])
    axes = last_axes(ndim)
    return torch.fft.irfftn(torch.fft.rfftn(x, dim=axes) * symbol, s=x.shape[-ndim:], dim=axes)


def _laplacian_symbol(size: int, count: int, like: Tensor) -> Tensor:
    """The first ``count`` eigenvalues of ``DᵀD`` for a periodic difference on ``size`` points."""
    index = torch.arange(count, dtype=real_dtype(like), device=like.device)
    return (2 * torch.sin(torch.minimum(index, size - index) * (math.pi / size))) ** 2


def _scaled(x: Tensor, scale: float) -> Tensor:
    return x if scale == 1 else scale * x


def negated(table: Tensor, ndim: int) -> Tensor:
    """A full spectrum's entries at the opposite frequencies."""
    return table.flip(last_axes(ndim)).roll((1,) * ndim, last_axes(ndim))


class Convolution(Operator):
    """Circular convolution, ``(Ax)[i] = Σⱼ kernel[j]·x[i − j + centre]``, by FFT.

    Args:
        kernel: Its centre is index ``size // 2``. Its leading axes broadcast against the input's.
        shape: The sizes of the input's last axes, which are those that are blurred.

    Shape:
        ``(N, ..., *shape)`` to the same.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> blur = ppa.operators.Convolution(torch.tensor([1.0, 2.0, 1.0]), shape=[4])
        >>> blur(torch.tensor([[2.0, 1.0, 1.0, 1.0]]))
        tensor([[6., 5., 4., 5.]])
    """

    _sources = ("kernel",)
    _broadcasts = True
    shape: tuple[int, ...] = ()
    """Empty in an operator that an earlier release stored."""

    def __init__(self, kernel: Tensor, shape: Sequence[int]) -> None:
        self.kernel, self.shape, self.ndim = kernel, tuple(shape), len(shape)
        axes, sizes = last_axes(self.ndim), kernel.shape[-self.ndim :]
        if any(size > full for size, full in zip(sizes, shape, strict=True)):
            raise ValueError(
                f"kernel has size {tuple(sizes)}; expected at most the image's {tuple(shape)}"
            )
        centred = pad_end(kernel, shape).roll([-(size // 2) for size in sizes], axes)
        self.spectrum = spectrum_of(centred, self.ndim)
        self._power = power_of(self.spectrum)

    def _with(self, **sources: Tensor) -> Operator:
        return Convolution(sources["kernel"], self.shape) if self.shape else self

    def _rebuilt(self, y: Tensor, **sources: Tensor) -> Operator:
        return Convolution(sources["kernel"], y.shape[-self.ndim :])

    def __call__(self, x: Tensor) -> Tensor:
        return filtered(x, self.spectrum, self.ndim)

    def adjoint(self, y: Tensor) -> Tensor:
        return filtered(y, self.spectrum.conj(), self.ndim)

    def _structure(self, like: Tensor) -> Filter:
        return Filter(self.spectrum, self.ndim)

    def _blank_image(self, like: Tensor) -> Tensor:
        return like

    def norm(self, like: Tensor) -> Tensor:
        power = with_axes(self._power.detach(), like.ndim)
        return rounded_up(power.flatten(1).amax(1).sqrt())

    def gram_spectrum(self, like: Tensor) -> tuple[Tensor, int]:
        return self._power, self.ndim


class Gradient(Operator):
    """Forward differences, ``(x[i + 1] − x[i]) / spacing``, along each of the last ``ndim`` axes.

    The last difference wraps round to the first pixel, so the FFT diagonalises this map. For
    differences that stop at the edge, give `functions.TVNorm` an ``extent``, and it ignores the
    wrapped ones.

    Args:
        ndim: The number of spatial axes.
        spacing: The distance between neighbours along each of them; 1 by default.

    Shape:
        ``(N, C, *space)`` to ``(N, ndim, C, *space)``. ``C`` may be left out.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.operators.Gradient(ndim=1)(torch.tensor([[1.0, 2.0, 4.0]]))
        tensor([[[ 1.,  2., -3.]]])
    """

    def __init__(self, ndim: int = 2, spacing: Sequence[float] | None = None) -> None:
        self.ndim = ndim
        self.scales = tuple(1 / step for step in spacing or (1.0,) * ndim)

    def __call__(self, x: Tensor) -> Tensor:
        pairs = zip(last_axes(self.ndim), self.scales, strict=True)
        return torch.stack([_scaled(x.roll(-1, axis) - x, scale) for axis, scale in pairs], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        triples = zip(y.unbind(1), last_axes(self.ndim), self.scales, strict=True)
        return added([_scaled(part.roll(1, axis) - part, scale) for part, axis, scale in triples])

    def _structure(self, like: Tensor) -> Differences:
        return Differences(self.scales)

    def _blank_image(self, like: Tensor) -> Tensor:
        return like.new_empty(like.shape[0], self.ndim, *like.shape[1:])

    def norm(self, like: Tensor) -> Tensor:
        return constant(2 * math.sqrt(sum(scale**2 for scale in self.scales)), like)

    def gram_spectrum(self, like: Tensor) -> tuple[Tensor, int]:
        return _laplacian(like, tuple(like.shape[-self.ndim :]), self.scales), self.ndim


@cached
def _laplacian(like: Tensor, shape: tuple[int, ...], scales: tuple[float, ...]) -> Tensor:
    parts = []
    for axis, size, scale in zip(last_axes(len(shape)), shape, scales, strict=True):
        symbol = _laplacian_symbol(size, size // 2 + 1 if axis == -1 else size, like)
        parts.append(scale**2 * symbol.reshape((-1,) + (1,) * (-1 - axis)))
    return added(parts)


@cached
def difference_symbols(
    like: Tensor, space: tuple[int, ...], scales: tuple[float, ...]
) -> list[Tensor]:
    """The half-spectrum of the forward difference along each axis."""
    found = []
    for axis, size, scale in zip(last_axes(len(space)), space, scales, strict=True):
        turns = torch.arange(size // 2 + 1 if axis == -1 else size, device=like.device)
        half = (turns - size * (2 * turns > size)).to(like.dtype) * (torch.pi / size)
        symbol = 2 * scale * half.sin() * torch.complex(-half.sin(), half.cos())
        found.append(symbol.view(-1, *[1] * (-1 - axis)))
    return found


class Difference(Operator):
    """Differences ``x[i + 1] − x[i]`` along the last axis, taken ``order`` times and not wrapped.

    Shape:
        ``(N, ..., n)`` to ``(N, ..., n − order)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.operators.Difference(2)(torch.tensor([[0.0, 1.0, 4.0, 9.0]]))
        tensor([[2., 2.]])
    """

    def __init__(self, order: int = 1) -> None:
        self.order = order

    def __call__(self, x: Tensor) -> Tensor:
        return torch.diff(x, self.order)

    def adjoint(self, y: Tensor) -> Tensor:
        return (-1) ** self.order * torch.diff(pad(y, (self.order, self.order)), self.order)

    def norm(self, like: Tensor) -> Tensor:
        return constant(2.0**self.order, like)

    def shifted_solver(self, weight: Tensor, shift: Tensor, like: Tensor) -> Solver | None:
        """The band is a circulant less ``order`` wrapped rows, which Woodbury's formula removes."""
        if like.ndim != 2 or like.is_complex():
            return None
        order, size = self.order, like.shape[-1]
        wide = widened(like.new_zeros((1, 1, 1)))  # The correction cancels heavily.
        weight, shift = along(widened(weight), wide), along(widened(shift), wide)
        symbol = 1 / (weight * _laplacian_symbol(size, size // 2 + 1, wide) ** order + shift)
        identity = torch.eye(order, dtype=wide.dtype, device=wide.device)
        rows = pad(identity, (size - order, 0))
        for _ in range(order):
            rows = rows.roll(1, -1) - rows
        solved_rows = filtered(rows, symbol, 1)
        correction = torch.linalg.solve(identity / weight - solved_rows @ rows.mT, solved_rows)

        def solve(rhs: Tensor) -> Tensor:
            x = filtered(widened(rhs).unsqueeze(1), symbol, 1)
            return (x + (x @ rows.mT) @ correction).squeeze(1).to(rhs.dtype).to(rhs.device)

        return solve
