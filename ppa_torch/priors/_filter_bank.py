"""A convex prior whose filters are learned."""

import itertools
import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .. import _checks
from .._batch import added, along, constant
from ..functions import Huber
from ..operators import Convolution, Operator, last_axes, linear, rounded_up
from ._base import Grid, Prior, Terms


class Responses(Operator):
    """The convolution with each of ``(count, *size)`` filters, along a new axis 1. The image wraps
    round, or is ``mirrored`` at its edges. Small filters make this a product with its patches."""

    _batch_first = False

    def __init__(self, filters: Tensor, like: Tensor, mirrored: bool) -> None:
        self.ndim, self.size, self.mirrored = filters.ndim - 1, filters.shape[-1], mirrored
        self.taps = filters.flatten(1).flip(1)
        self.power = Convolution(filters, like.shape[-self.ndim :])._power.sum(0)

    def _sources_along(self, side: int, like: Tensor) -> Tensor:
        """The pixel behind each place of the padded axis."""
        index = torch.arange(side + self.size - 1, device=like.device) - (self.size - 1) // 2
        return (index % (2 * side)).minimum(~index % (2 * side)) if self.mirrored else index % side

    def _patches(self, x: Tensor) -> Tensor:
        """``(N, ...) → (N, taps, ...)``."""
        x = x.unsqueeze(1)
        for axis in last_axes(self.ndim)[::-1]:
            side = x.shape[axis]
            x = x.index_select(axis, self._sources_along(side, x))
            x = torch.cat([x.narrow(axis, k, side) for k in range(self.size)], 1)
        return x

    def _folded(self, y: Tensor) -> Tensor:
        """The adjoint of `_patches`."""
        for axis in last_axes(self.ndim):
            parts, others = y.chunk(self.size, 1), [0, 0] * (-1 - axis)
            padded = added(pad(t, [*others, k, self.size - 1 - k]) for k, t in enumerate(parts))
            y = torch.zeros_like(parts[0]).index_add(
                axis, self._sources_along(y.shape[axis], y), padded
            )
        return y.squeeze(1)

    def __call__(self, x: Tensor) -> Tensor:
        patches = linear(self._patches, self._folded, x).flatten(2)
        return (self.taps.expand(x.shape[0], -1, -1) @ patches).unflatten(2, x.shape[1:])

    def adjoint(self, y: Tensor) -> Tensor:
        patches = self.taps.T.expand(y.shape[0], -1, -1) @ y.flatten(2)
        return linear(self._folded, self._patches, patches.unflatten(2, y.shape[2:]))

    def norm(self, like: Tensor) -> Tensor:
        largest = self.power.detach().amax().view(1)
        return super().norm(like) if self.mirrored else rounded_up(largest.sqrt())

    def gram_spectrum(self, like: Tensor) -> tuple[Tensor, int] | None:
        return None if self.mirrored else (self.power, self.ndim)


def _first_filters(count: int, size: int, ndim: int) -> Tensor:
    """Differences to the nearest neighbours, which act much like TV. Then come the smoothest
    cosines, and noise if those run out."""
    filters, middle = torch.randn(count, *[size] * ndim) * 0.01, (size // 2,) * ndim
    moves = [
        move for move in itertools.product((-1, 0, 1)[:size], repeat=ndim) if move < (0,) * ndim
    ]
    for own, move in zip(filters, sorted(moves, key=lambda move: math.hypot(*move)), strict=False):
        own[middle] += (weight := 0.25 / math.hypot(*move) ** 2)
        own[tuple(size // 2 + k for k in move)] -= weight
    index = torch.arange(size)
    waves = torch.cos(index[:, None] * (index + 0.5) * (math.pi / size)) / size**0.5
    orders = sorted(itertools.product(range(size), repeat=ndim), key=sum)[ndim + 1 :]
    for own, order in zip(filters[len(moves) :], orders, strict=False):
        own += 0.2 * math.prod(waves[k].view(-1, *[1] * axis) for axis, k in enumerate(order))
    return filters


class FilterBank(Prior, nn.Module):
    """``Σᵢ Σ huber(|filterᵢ ∗ x|)``: a convex field of experts (Chen, Ranftl and Pock 2014).

    The filters and each one's knee are parameters of the layer that holds the prior. Whatever they
    become, the problem stays convex, so the solvers keep their guarantees with any operator. Each
    filter is used with its mean taken out, so an offset costs nothing. With
    ``boundary="reflect"`` the image is mirrored at its edges, and the steps are by a bound.

    Args:
        count: The number of filters. They start as finite differences and cosines.
        size: Their width along each axis.
        ndim: The number of those axes, which must be the layer's.
        knee: Where each cost first turns from quadratic to linear, in the image's units.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> prior = ppa.priors.FilterBank(8, 3)
        >>> layer = ppa.Reconstruct(ppa.operators.Identity(), 0.1, prior, backward="implicit")
        >>> layer(torch.rand(1, 1, 16, 16)).square().sum().backward()
        >>> prior.filters.grad.shape
        torch.Size([8, 3, 3])
    """

    _any_unit = True

    def __init__(self, count: int, size: int, ndim: int = 2, knee: float = 0.002) -> None:
        super().__init__()
        _checks.integer("count", count)
        _checks.integer("size", size, 2)
        _checks.one_of("ndim", ndim, (1, 2, 3))
        _checks.number("knee", knee)
        self.filters = nn.Parameter(_first_filters(count, size, ndim))
        self.log_knees = nn.Parameter(torch.full((count,), math.log(knee)))

    def terms(self, grid: Grid, lam: Tensor) -> Terms:
        x, ndim = grid.start, self.filters.ndim - 1
        _checks.same_device("the prior's filters", self.filters, "y", x)
        if ndim != grid.gradient.ndim:
            raise ValueError(
                f"the prior has ndim={ndim}; expected the layer's {grid.gradient.ndim}"
            )
        filters, knees = self.filters.to(x), self.log_knees.to(x).clamp(-30, 30).exp()
        filters = filters - filters.mean(last_axes(ndim), keepdim=True)
        B = Responses(filters, x, grid.extent is not None)
        knees = knees.view(1, -1, *[1] * (x.ndim - 1))
        knees = knees / along(constant(grid.unit, x), knees)
        return [(Huber(lam.unsqueeze(1), knees, (2,) * grid.joint), B)]

    def extra_repr(self) -> str:
        return f"count={len(self.filters)}, size={self.filters.shape[-1]}"
