"""Blur and decimation: the operator of super-resolution."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import _checks
from .._batch import along, with_axes
from .._modes import cached
from ._base import CirculantSolver, Operator, Solver, rounded_up
from ._fourier import Convolution, power_of
from ._structure import Decimation


class Downsampling(Operator):
    """Circular convolution with ``kernel``, and then ``[..., ::factor, ::factor]``.

    Args:
        kernel: ``(h, w)``, ``(C, h, w)`` or ``(N, 1 or C, h, w)``, centred at ``size // 2``.
        factor: A whole number.
        shape: The fine image's ``(H, W)``. It is needed only if ``factor`` does not divide both,
            and then the normal equations have no direct solve.

    Shape:
        ``(N, C, H, W)`` to ``(N, C, H / factor, W / factor)``, rounded up.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> halve = ppa.operators.Downsampling(ppa.kernels.gaussian(1.0), 2)
        >>> halve(torch.rand(1, 3, 32, 48)).shape
        torch.Size([1, 3, 16, 24])
    """

    ndim = 2
    _sources = ("kernel",)
    _broadcasts = True

    def __init__(self, kernel: Tensor, factor: int, shape: Sequence[int] | None = None) -> None:
        _checks.floating("kernel", kernel)
        _checks.integer("factor", factor)
        if not 2 <= kernel.ndim <= 4:
            raise ValueError(f"kernel has shape {tuple(kernel.shape)}; expected (..., h, w)")
        self.kernel, self.factor = kernel, int(factor)
        self.shape = None if shape is None else tuple(shape)
        self._blur: Convolution | None = None

    def _fine(self, y: Tensor) -> tuple[int, ...]:
        coarse = tuple(y.shape[-2:])
        shape = self.shape or tuple(self.factor * size for size in coarse)
        expected = tuple(-(-size // self.factor) for size in shape)
        if coarse != expected:
            raise ValueError(f"y has size {coarse}; expected {expected}, since shape is {shape}")
        return shape

    def _rebuilt(self, y: Tensor, **sources: Tensor) -> Operator:
        fresh = Downsampling(sources["kernel"], self.factor, self._fine(y))
        fresh._blur = Convolution(fresh.kernel, self._fine(y))
        return fresh

    def _convolution(self, shape: Sequence[int], like: Tensor) -> Convolution:
        if self.shape is None and any(size % self.factor for size in shape):
            raise ValueError(
                f"x has size {tuple(shape)}; expected multiples of factor={self.factor}, or else "
                f"shape={tuple(shape)} in the operator, from which its adjoint learns the size"
            )
        if self.shape not in (None, tuple(shape)):
            raise ValueError(f"x has size {tuple(shape)}; expected the shape given, {self.shape}")
        return self._blur or Convolution(self.kernel.to(like.real.dtype), shape)

    def __call__(self, x: Tensor) -> Tensor:
        return self._convolution(x.shape[-2:], x)(x)[..., :: self.factor, :: self.factor]

    def adjoint(self, y: Tensor) -> Tensor:
        (height, width), gaps = self._fine(y), self.factor - 1
        spread = torch.nn.functional.pad(y[..., None, :, None], (0, gaps, 0, 0, 0, gaps))
        spread = spread.flatten(-2).flatten(-3, -2)[..., :height, :width]
        return self._convolution((height, width), y).adjoint(spread)

    def _divides(self, like: Tensor) -> bool:
        return not any(size % self.factor for size in like.shape[-2:])

    def _structure(self, like: Tensor) -> Decimation | None:
        if not self._divides(like):
            return None
        return Decimation(self._convolution(like.shape[-2:], like).spectrum, self.factor)

    def norm(self, like: Tensor) -> Tensor:
        blur = self._convolution(like.shape[-2:], like)
        if not self._divides(like):
            return blur.norm(like)
        power = aliases_of(like, self.factor).gather(with_axes(blur._power.detach(), like.ndim))
        return rounded_up(power.mean(-2).flatten(1).amax(1).sqrt())

    def gram_bound(self, like: Tensor) -> Tensor:
        """Among one frequency's aliases, ``AᵀA`` is ``k̄kᵀ / count``; Cauchy-Schwarz bounds it."""
        power = self._convolution(like.shape[-2:], like)._power.detach()
        if not self._divides(like):
            return power
        aliases = aliases_of(like, self.factor)
        sizes = aliases.gather(power.sqrt())
        return aliases.scatter(sizes * sizes.mean(-2, keepdim=True))

    def circulant_solver(self, like: Tensor) -> tuple[CirculantSolver, int] | None:
        """Each frequency is coupled only to its aliases, by a matrix of rank one.

        The higher aliases are eliminated first. Woodbury's formula would divide by the circulant
        at the lowest one, where it vanishes, and so would lose most digits.
        """
        if not self._divides(like):
            return None
        aliases, shape = aliases_of(like, self.factor), like.shape[-2:]
        gains = aliases.gather(self._convolution(shape, like).spectrum)
        powers = power_of(gains)
        (k0, k), (power0, power) = (t.tensor_split([1], -2) for t in (gains, powers))

        def solver(weight: Tensor, symbol: Tensor) -> Solver:
            c0, c = aliases.gather(symbol.expand(*symbol.shape[:-2], *aliases.half)).tensor_split(
                [1], -2
            )
            inverse = 1 / c
            give = 1 / (
                self.factor**2 / along(weight, like) + (power * inverse).sum(-2, keepdim=True)
            )
            pivot, leak = c0 + power0 * give, k * inverse
            pivot = 1 / (pivot + (pivot == 0))

            def solve(rhs: Tensor) -> Tensor:
                if rhs.is_complex():
                    return torch.complex(solve(rhs.real), solve(rhs.imag))
                r0, r = aliases.gather(torch.fft.rfft2(rhs)).tensor_split([1], -2)
                seen = (leak * r).sum(-2, keepdim=True) * give
                x0 = (r0 - k0.conj() * seen) * pivot
                x = r * inverse - leak.conj() * (seen + k0 * x0 * give)
                return torch.fft.irfft2(aliases.scatter(torch.cat([x0, x], -2)), shape)

            return solve

        return solver, 2


class Aliases:
    """Regroups a fine half-spectrum as ``(..., aliases, coarse frequencies)``, lowest first."""

    def __init__(self, like: Tensor, factor: int) -> None:
        (height, width), device = like.shape[-2:], like.device
        h, w = height // factor, width // factor
        self.half, self.grouped = (height, width // 2 + 1), (factor**2, h * (w // 2 + 1))
        turns, rows, columns = (torch.arange(n, device=device) for n in (factor, h, w // 2 + 1))
        rows = (rows - h * (2 * rows > h) + h * turns.view(-1, 1, 1)).unsqueeze(-1) % height
        columns = (columns + w * turns.view(-1, 1)).unsqueeze(1)
        mirrored = columns > width // 2
        places = torch.where(mirrored, -rows % height, rows) * self.half[1]
        self.sources = (places + torch.where(mirrored, width - columns, columns)).flatten()
        self.source_signs = _signs(mirrored.expand(factor, -1, h, -1), like)

        rows, columns = (torch.arange(n, device=device) for n in self.half)
        mirrored = columns % w > w // 2
        rows = torch.where(mirrored, -rows.unsqueeze(1) % height, rows.unsqueeze(1))
        columns = torch.where(mirrored, width - columns, columns)
        alias = (rows // h + (2 * (rows % h) > h)) % factor * factor + columns // w
        self.targets = ((alias * h + rows % h) * (w // 2 + 1) + columns % w).flatten()
        self.target_signs = _signs(mirrored.expand(self.half), like)

    def gather(self, table: Tensor) -> Tensor:
        return _moved(table, self.sources, self.source_signs).unflatten(-1, self.grouped)

    def scatter(self, table: Tensor) -> Tensor:
        return _moved(table, self.targets, self.target_signs).unflatten(-1, self.half)


@cached
def _aliases(like: Tensor, shape: tuple[int, ...], factor: int) -> Aliases:
    return Aliases(like.new_empty(()).expand(shape), factor)


def aliases_of(like: Tensor, factor: int) -> Aliases:
    return _aliases(like, tuple(like.shape[-2:]), factor)


def _signs(conjugated: Tensor, like: Tensor) -> Tensor:
    signs = (1 - 2 * conjugated.flatten()).to(like.real.dtype)
    return torch.stack([torch.ones_like(signs), signs], 1)


def _moved(table: Tensor, index: Tensor, signs: Tensor) -> Tensor:
    table = table.flatten(-2)
    moved = table.gather(-1, index.expand(*table.shape[:-1], -1))
    return torch.view_as_complex(torch.view_as_real(moved) * signs) if table.is_complex() else moved
