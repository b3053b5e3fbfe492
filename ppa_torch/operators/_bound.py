"""Circulant bounds on ``AᵀA``, which stand in for it where it cannot be inverted."""

import torch
from torch import Tensor

from .._batch import along, constant, dot, seeded_noise, snap, squared_norm, tiny, with_axes
from ._base import Operator, Solver, rounded_up
from ._fourier import filtered, last_axes, negated, power_of

_LANCZOS_STEPS, _MARGIN = 12, 1.12
_FLOOR = 0.003


def rank_of(A: Operator) -> int:
    """The number of spatial axes on which ``A`` acts, or 0 if it does not say."""
    return getattr(A, "ndim", 0)


class Circulant(Operator):
    """The symmetric map whose square has the given ``rfftn`` symbol over ``ndim`` axes."""

    def __init__(self, symbol: Tensor, ndim: int) -> None:
        self.symbol, self.ndim = symbol, ndim

    def __call__(self, x: Tensor) -> Tensor:
        root = self.symbol.sqrt()
        return filtered(x, root, self.ndim) if self.ndim else root * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def gram_diagonal(self, like: Tensor) -> Tensor | None:
        return None if self.ndim else self.symbol

    def gram_spectrum(self, like: Tensor) -> tuple[Tensor, int] | None:
        return (self.symbol, self.ndim) if self.ndim else None


class Probed(Operator):
    """An operator that says nothing of itself, with the bound that probing has found."""

    def __init__(self, operator: Operator, like: Tensor, ndim: int) -> None:
        self.operator, self.ndim = operator, ndim
        self.bound, self.gain = _probe(operator, like, ndim)

    def __call__(self, x: Tensor) -> Tensor:
        return self.operator(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y)

    def norm(self, like: Tensor) -> Tensor:
        return self.gain

    def gram_bound(self, like: Tensor) -> Tensor:
        return self.bound


def is_circulant(A: Operator, like: Tensor, ndim: int) -> bool:
    """Whether the FFT over ``ndim`` axes diagonalises ``AᵀA``."""
    spectrum = A.gram_spectrum(like)
    return A.gram_scale is not None or (spectrum is not None and spectrum[1] == ndim)


def probed(A: Operator, like: Tensor, ndim: int) -> Operator:
    """``A``, able to bound itself over ``ndim`` axes."""
    if is_circulant(A, like, ndim) or (rank_of(A) in (0, ndim) and A.gram_bound(like) is not None):
        return A
    return Probed(A, like, ndim)


def bound_of(A: Operator, like: Tensor, ndim: int) -> Operator:
    """A circulant ``B`` with ``BᵀB ⪰ AᵀA``, equal where it can be; with no axes, a multiple of I.

    An unequal bound is rounded up to a grid, so that it is constant near almost every input.
    """
    if is_circulant(A, like, ndim):
        return A
    if not ndim:
        return Circulant(along(A.norm(like) ** 2, like), 0)
    symbol = probed(A, like, ndim).gram_bound(like)
    assert symbol is not None
    symbol = with_axes(symbol, like.ndim)
    floor = 1e-6 * along(symbol.flatten(1).amax(1), symbol)  # Rounding must not move the grid.
    return Circulant(snap(symbol + floor, 32), ndim)


def _probe(A: Operator, like: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """A bound's shape comes from one product with white noise, and its size from Lanczos steps.

    This is the metric of near-circulant splitting (Ryu, Ko and Won 2020).
    """
    axes = last_axes(ndim)
    with torch.no_grad():
        noise = seeded_noise(like.real)
        white = torch.fft.irfftn(torch.fft.rfftn(noise, dim=axes).sgn(), like.shape[-ndim:], axes)
        power = power_of(torch.fft.fftn(A.adjoint(A(white.to(like.dtype))), dim=axes))
        shape = _smoothed(power.maximum(negated(power, ndim)), ndim).sqrt()
        shape = shape[..., : like.shape[-1] // 2 + 1]
        top = along(shape.flatten(1).amax(1), shape).clamp_min(tiny(like))
        shape = snap(shape / top + _FLOOR, 4)
        root = shape.rsqrt()

        def scaled(x: Tensor) -> Tensor:
            return filtered(A.adjoint(A(filtered(x, root, ndim))), root, ndim)

        size = snap(
            _MARGIN * _largest_eigenvalue(scaled, seeded_noise(like, 1)).clamp_min(tiny(like)), 32
        )
        bound = along(size, shape) * shape
    return bound, rounded_up(bound.flatten(1).amax(1).sqrt())


def _smoothed(table: Tensor, ndim: int) -> Tensor:
    """A smoother spectrum that is nowhere below ``table``."""
    for axis in last_axes(ndim):
        table = table.roll(1, axis).maximum(table.roll(-1, axis)).maximum(table)
        table = (table.roll(1, axis) + table.roll(-1, axis) + table) / 3
    return table


def _largest_eigenvalue(apply: Solver, start: Tensor) -> Tensor:
    v, alphas, betas = start / along(squared_norm(start).sqrt(), start), [], []
    previous = beta = constant(0.0, start)
    for _ in range(_LANCZOS_STEPS):
        w = apply(v)
        alphas.append(dot(v, w))
        w = w - along(alphas[-1], v) * v - beta * previous
        betas.append(squared_norm(w).sqrt())
        beta = along(betas[-1], v)
        previous, v = v, w / beta.clamp_min(tiny(w))
    above = torch.stack(betas[:-1], 1).diag_embed(1)
    matrix, logarithm = torch.stack(alphas, 1).diag_embed() + above + above.mT, constant(0.0, start)
    for k in range(7):  # Squaring finds the eigenvalue without a call that waits for the device.
        size = matrix.flatten(1).abs().amax(1).clamp_min(tiny(matrix))
        matrix = (matrix / along(size, matrix)).matrix_power(2)
        logarithm = logarithm + size.log() / 2**k
    return torch.exp(logarithm + squared_norm(matrix).clamp_min(tiny(matrix)).log() / 2**8)
