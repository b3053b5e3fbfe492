"""Total generalised variation of second order."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import _checks
from .._batch import added, along, with_axes
from ..functions import GroupNorm, differences_within
from ..operators import JointSolver, Operator, Solver, TGVOrder, difference_symbols, last_axes
from ._base import Grid, Prior, Terms


@dataclass(frozen=True)
class TGV(Prior):
    """``min Σ |∇x − v| + ratio·|Ev|`` over slopes ``v`` (Bredies, Kunisch and Pock 2010).

    ``Ev`` is the symmetric part of ``v``'s gradient, by forward differences. Its entries off the
    diagonal are counted once, times √2. Ramps cost nothing, so TGV keeps edges without stairs.

    Args:
        ratio: The weight of the second order against the first.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> prior = ppa.priors.TGV(ratio=3.0)
        >>> ppa.Reconstruct(ppa.operators.Identity(), 0.1, prior)(torch.rand(1, 1, 16, 16)).shape
        torch.Size([1, 1, 16, 16])
    """

    ratio: float = 2.0

    _any_unit = True

    def __post_init__(self) -> None:
        _checks.number("ratio", self.ratio)

    def parts(self, ndim: int) -> int:
        return 1 + ndim

    def terms(self, grid: Grid, lam: Tensor) -> Terms:
        orders = [(1.0, _FirstOrder(grid)), (self.ratio, _SecondOrder(grid))]
        return [(GroupNorm(w * lam.unsqueeze(1), grid.dims), A) for w, A in orders]


class _Order(Operator):
    """A map of the variable ``(x, v₁, v₂, …)``, whose parts follow each other along the
    channels."""

    def __init__(self, grid: Grid) -> None:
        self.D, self.ndim, self.counted = grid.gradient, grid.gradient.ndim, None
        self.direct = grid.joint_solve and grid.extent is None
        if grid.extent is not None:
            self.counted = differences_within(grid.extent, grid.start).to(grid.start.dtype)

    def _as_order(self, order: int, like: Tensor) -> TGVOrder | None:
        plain = self.counted is None and self.ndim == 2 and like.ndim == 4
        return TGVOrder(order, self.D.scales) if plain else None

    def _split(self, z: Tensor) -> tuple[Tensor, Tensor]:
        parts = z.unflatten(1, (1 + self.ndim, -1))
        return parts[:, 0], parts[:, 1:]

    def _counted(self, field: Tensor) -> Tensor:
        return field if self.counted is None else field * self.counted

    def _bound(self, like: Tensor, of_image: Tensor, of_slopes: Tensor) -> Tensor:
        parts = torch.broadcast_tensors(of_image, *[of_slopes] * self.ndim)
        shape = 1, like.shape[1] // len(parts), *with_axes(parts[0], like.ndim).shape[2:]
        return torch.cat([part.expand(shape) for part in parts], 1)

    def norm(self, like: Tensor) -> Tensor:
        return self.gram_bound(like).amax().sqrt().view(1)  # type: ignore[union-attr]


class _FirstOrder(_Order):
    """``∇x − v``."""

    _rule = "first order"

    def __call__(self, z: Tensor) -> Tensor:
        x, v = self._split(z)
        return self._counted(self.D(x) - v)

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._counted(y)
        return torch.cat([self.D.adjoint(y), -y.flatten(1, 2)], 1)

    def _structure(self, like: Tensor) -> TGVOrder | None:
        return self._as_order(1, like)

    def gram_bound(self, like: Tensor) -> Tensor:
        laplacian = self.D.gram_spectrum(like)[0]
        return self._bound(like, 2 * laplacian, torch.full_like(laplacian, 2.0))

    def _joint_solver(self, others: Sequence[Operator], like: Tensor) -> JointSolver | None:
        """At each frequency the gradient is a vector ``d``, and ``EᵀE = (|d|² + d·dᴴ) / 2``. So the
        part of ``v`` along ``d`` is coupled only to ``x``, and the part across it to nothing."""
        if not self.direct or [type(B) for B in others] != [_SecondOrder]:
            return None
        axes, space, laplacian = last_axes(self.ndim), like.shape[2:], self.D.gram_spectrum(like)[0]
        d = difference_symbols(like, tuple(space), self.D.scales)

        def solver(weights: Sequence[Tensor], symbol: Tensor) -> Solver:
            first, second = (along(weight, like) for weight in weights)
            on_x, on_v = self._split(symbol)
            bent = torch.addcmul(on_v[:, 0], second, laplacian)
            lengthwise = 1 / (first + bent)
            across, share = 1 / (first + (bent + on_v[:, 0]) / 2), first * lengthwise
            pivot = on_x + share * bent * laplacian
            pivot, leak = 1 / (pivot + (pivot == 0)), second / 2 * lengthwise * across

            def solve(rhs: Tensor) -> Tensor:
                r, slopes = self._split(torch.fft.rfftn(rhs, dim=axes))
                pairs = list(zip(d, slopes.unbind(1), strict=True))
                seen = added(a.conj() * part for a, part in pairs)
                x = (r + share * seen) * pivot
                coupling = share * x - leak * seen
                v = [(across * part).addcmul(a, coupling) for a, part in pairs]
                return torch.fft.irfftn(torch.cat([x, *v], 1), space, axes)

            return solve

        return solver


class _SecondOrder(_Order):
    """``Ev``."""

    _rule = "second order"

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self.pairs = list(itertools.combinations_with_replacement(range(self.ndim), 2))
        if (first := self.counted) is not None:  # Both slopes of a difference must count.
            both = [
                first[:, i] * first[:, j] * first[:, j].roll(-1, i - self.ndim)
                for i, j in self.pairs
            ]
            self.counted = torch.stack(both, 1)

    def _step(self, v: Tensor, axis: int, shift: int) -> Tensor:
        return v.roll(shift, axis - self.ndim) - v

    def __call__(self, z: Tensor) -> Tensor:
        v, scales, entries = self._split(z)[1], self.D.scales, []
        for i, j in self.pairs:
            entry = self._step(v[:, j], i, -1) * (scales[i] if i == j else scales[i] * 0.5**0.5)
            entries.append(
                entry
                if i == j
                else entry.add(self._step(v[:, i], j, -1), alpha=scales[j] * 0.5**0.5)
            )
        return self._counted(torch.stack(entries, 1))

    def adjoint(self, y: Tensor) -> Tensor:
        entries, slopes = self._counted(y).unbind(1), []
        for j in range(self.ndim):
            shares = []
            for i, scale in enumerate(self.D.scales):
                entry = entries[self.pairs.index((min(i, j), max(i, j)))]
                shares.append(self._step(entry, i, 1) * (scale if i == j else scale * 0.5**0.5))
            slopes.append(added(shares))
        return torch.cat([torch.zeros_like(slopes[0]), *slopes], 1)

    def _structure(self, like: Tensor) -> TGVOrder | None:
        return self._as_order(2, like)

    def gram_bound(self, like: Tensor) -> Tensor:
        laplacian = self.D.gram_spectrum(like)[0]
        return self._bound(like, 0 * laplacian, laplacian)
