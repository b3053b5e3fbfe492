"""Blur and decimation: the operator of super-resolution."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _checks
from .._batch import along, with_axes
from .._modes import cached
from .._tree import changed
from ._base import CirculantSolver, Operator, Solver, rounded_up
from ._fourier import Convolution, fast_size, pad_end, power_of
from ._structure import Decimation


class Downsampling(Operator):
    """Convolution with ``kernel``, of which one pixel in each block of ``factor``² is kept.

    For a photograph that was resized in the usual way, take ``align="centre", boundary="open"``.

    Args:
        kernel: ``(h, w)``, ``(C, h, w)`` or ``(N, 1 or C, h, w)``, centred at ``size // 2``.
        factor: A whole number.
        shape: The fine image's ``(H, W)``. It is needed only if ``factor`` does not divide both,
            and then the normal equations have no direct solve.
        align: ``"corner"`` keeps ``[..., ::factor, ::factor]``. ``"centre"`` puts the middle of the
            kernel on the middle of each block, so a box of the factor's size averages the block.
            If one of the two middles lies between pixels, the kernel is interpolated by a cubic.
        boundary: ``"circular"`` wraps round. ``"open"`` cuts the kernel off at the edge and scales
            the rest to the same sum, as resizing does; it has no direct solve.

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
    align, boundary = "corner", "circular"
    _blur: Convolution | None = None
    _gains: Tensor | None = None

    def __init__(
        self,
        kernel: Tensor,
        factor: int,
        shape: Sequence[int] | None = None,
        align: str = "corner",
        boundary: str = "circular",
    ) -> None:
        _checks.floating("kernel", kernel)
        _checks.integer("factor", factor)
        _checks.one_of("align", align, ("corner", "centre"))
        _checks.one_of("boundary", boundary, ("circular", "open"))
        if not 2 <= kernel.ndim <= 4:
            raise ValueError(f"kernel has shape {tuple(kernel.shape)}; expected (..., h, w)")
        self.kernel, self.factor, self.align, self.boundary = kernel, int(factor), align, boundary
        self.shape = None if shape is None else tuple(shape)

    def _fine(self, y: Tensor) -> tuple[int, ...]:
        coarse = tuple(y.shape[-2:])
        shape = self.shape or tuple(self.factor * size for size in coarse)
        expected = tuple(-(-size // self.factor) for size in shape)
        if coarse != expected:
            raise ValueError(f"y has size {coarse}; expected {expected}, since shape is {shape}")
        return shape

    def _behind(self, size: list[int], is_complex: bool) -> tuple[list[int], bool]:
        return [*size[:-2], *(self.shape or [self.factor * n for n in size[-2:]])], is_complex

    def _rebuilt(self, y: Tensor, **sources: Tensor) -> Operator:
        shape = self._fine(y)
        fresh = changed(self, shape=shape, _blur=None, _gains=None, **sources)
        fresh._blur = fresh._convolution(shape, y)
        fresh._gains = fresh._edge_gains(fresh._blur, shape)
        return fresh

    def _aligned(self, like: Tensor) -> Tensor:
        """The kernel that gives the same samples under ``align="corner"``."""
        kernel = self.kernel.to(like.real.dtype)
        for _ in range(2 if self.align == "centre" else 0):
            if (kernel.shape[-1] - self.factor) % 2:
                a, b, c, d = (pad(kernel, (k, 3 - k)) for k in range(4))
                kernel = (9 * (b + c) - (a + d)) / 16
            kernel = pad(kernel, (0, 2 * ((self.factor - 1) // 2))).mT
        return kernel

    def _convolution(self, shape: Sequence[int], like: Tensor) -> Convolution:
        if self.shape is None and any(size % self.factor for size in shape):
            raise ValueError(
                f"x has size {tuple(shape)}; expected multiples of factor={self.factor}, or else "
                f"shape={tuple(shape)} in the operator, from which its adjoint learns the size"
            )
        if self.shape not in (None, tuple(shape)):
            raise ValueError(f"x has size {tuple(shape)}; expected the shape given, {self.shape}")
        if self._blur is not None:
            return self._blur
        kernel = self._aligned(like)
        if self.boundary == "open":
            pairs = zip(shape, kernel.shape[-2:], strict=True)
            shape = [fast_size(max(size + width // 2, width)) for size, width in pairs]
        return Convolution(kernel, shape)

    def _sampled(self, blur: Convolution, x: Tensor) -> Tensor:
        (height, width), step = x.shape[-2:], self.factor
        blurred = blur(x if self.boundary == "circular" else pad_end(x, blur.shape))
        return blurred[..., :height:step, :width:step]

    def _edge_gains(self, blur: Convolution, shape: Sequence[int]) -> Tensor | None:
        """For each sample, the kernel's sum over that of its part inside the image."""
        if self.boundary == "circular" or self._gains is not None:
            return self._gains
        inside = self._sampled(blur, blur.kernel.new_ones(shape))
        whole = blur.kernel.sum((-2, -1), keepdim=True)
        usable = inside.abs() > 1e-3 * blur.kernel.detach().abs().sum((-2, -1), keepdim=True)
        return torch.where(usable, whole / inside.where(usable, 1.0), 1.0)

    def __call__(self, x: Tensor) -> Tensor:
        blur = self._convolution(x.shape[-2:], x)
        y, gains = self._sampled(blur, x), self._edge_gains(blur, x.shape[-2:])
        return y if gains is None else gains * y

    def adjoint(self, y: Tensor) -> Tensor:
        (height, width), gaps = self._fine(y), self.factor - 1
        blur = self._convolution((height, width), y)
        if (gains := self._edge_gains(blur, (height, width))) is not None:
            y = gains * y
        spread = pad(y[..., None, :, None], (0, gaps, 0, 0, 0, gaps))
        spread = spread.flatten(-2).flatten(-3, -2)[..., :height, :width]
        if gains is None:
            return blur.adjoint(spread)
        return blur.adjoint(pad_end(spread, blur.shape))[..., :height, :width]

    def _doubt(self, y: Tensor) -> str:
        """A circular blur mixes some of the last row into the first. Where those two differ much
        and the data show no such mixing, they did not wrap."""
        if self.boundary != "circular" or y.is_complex() or min(y.shape[-2:]) < 16:
            return ""
        kernel = self._aligned(y).detach()
        for rows, taps in (y, kernel), (y.mT, kernel.mT):
            taps = taps.sum(-1).reshape(-1, taps.shape[-2]).mean(0)
            first = len(taps) // 2 + 1
            mixed = taps[first : first + self.factor].sum() / taps.sum()
            jump, rise = (rows[..., k, :] - rows[..., 1, :] for k in (-1, 0))
            large = jump.square().mean() > 25 * rows[..., 1:5, :].diff(dim=-2).square().mean()
            if mixed > 0.2 and large and (jump * rise).sum() < mixed / 4 * jump.square().sum():
                return (
                    "the edges of y do not wrap round, as those of a circular Downsampling would; "
                    'for a resized photograph, give it align="centre" and boundary="open"'
                )
        return ""

    def _divides(self, like: Tensor) -> bool:
        """Whether each frequency is coupled only to its aliases."""
        whole = not any(size % self.factor for size in like.shape[-2:])
        return whole and self.boundary == "circular"

    def _structure(self, like: Tensor) -> Decimation | None:
        if not self._divides(like):
            return None
        return Decimation(self._convolution(like.shape[-2:], like).spectrum, self.factor)

    def norm(self, like: Tensor) -> Tensor:
        if self.boundary == "open":
            return super().norm(like)
        blur = self._convolution(like.shape[-2:], like)
        if not self._divides(like):
            return blur.norm(like)
        power = aliases_of(like, self.factor).gather(with_axes(blur._power.detach(), like.ndim))
        return rounded_up(power.mean(-2).flatten(1).amax(1).sqrt())

    def gram_bound(self, like: Tensor) -> Tensor | None:
        """Among one frequency's aliases, ``AᵀA`` is ``k̄kᵀ / count``; Cauchy-Schwarz bounds it."""
        if self.boundary == "open":
            return None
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
