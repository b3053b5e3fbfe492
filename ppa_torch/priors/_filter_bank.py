"""A convex prior whose filters are learned."""

import itertools
import math

import torch
from torch import Tensor, nn

from .. import _checks
from .._batch import along, constant, with_axes
from ..functions import Huber
from ..operators import Convolution, Operator, filtered, last_axes, rounded_up
from ._base import Grid, Prior, Terms


class Responses(Operator):
    """The circular convolution with each of ``(count, *size)`` filters, along a new axis 1."""

    _batch_first = False

    def __init__(self, filters: Tensor, like: Tensor) -> None:
        self.ndim = filters.ndim - 1
        kernels = filters.view(len(filters), *[1] * (like.ndim - filters.ndim), *filters.shape[1:])
        blurs = Convolution(kernels, like.shape[-self.ndim :])
        self.spectra, self.power = blurs.spectrum, blurs._power.sum(0)

    def __call__(self, x: Tensor) -> Tensor:
        return filtered(x.unsqueeze(1), self.spectra, self.ndim)

    def adjoint(self, y: Tensor) -> Tensor:
        axes = last_axes(self.ndim)
        spectrum = (torch.fft.rfftn(y, dim=axes) * self.spectra.conj()).sum(1)
        return torch.fft.irfftn(spectrum, y.shape[-self.ndim :], axes)

    def _blank_image(self, like: Tensor) -> Tensor:
        return like.unsqueeze(1).expand(-1, len(self.spectra), *like.shape[1:])

    def norm(self, like: Tensor) -> Tensor:
        return rounded_up(self.power.detach().amax().sqrt().view(1))

    def gram_spectrum(self, like: Tensor) -> tuple[Tensor, int]:
        return self.power, self.ndim


def _cosines(count: int, size: int, ndim: int) -> Tensor:
    """The filters of the discrete cosine transform but the flat one, with the smoothest first.
    Random ones make up any that are missing."""
    index = torch.arange(size, dtype=torch.get_default_dtype())
    waves = torch.cos(index[:, None] * (index + 0.5) * (math.pi / size))
    orders = sorted(itertools.product(range(size), repeat=ndim), key=sum)[1 : count + 1]
    filters = torch.randn(count, *[size] * ndim)
    for own, order in zip(filters, orders, strict=False):
        own.copy_(math.prod(waves[k].view(-1, *[1] * axis) for axis, k in enumerate(order)))  # type: ignore[arg-type]
    return nn.functional.normalize(filters.flatten(1)).view_as(filters)


class FilterBank(Prior, nn.Module):
    """``Σᵢ Σ huber(|filterᵢ ∗ x|)``: a convex field of experts (Chen, Ranftl and Pock 2014).

    The filters and each one's knee are parameters of the layer that holds the prior. Whatever they
    become, the problem stays convex, so the solvers keep their guarantees with any operator. Each
    filter is used with its mean taken out, so an offset costs nothing.

    Args:
        count: The number of filters. They start as cosines.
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

    def __init__(self, count: int, size: int, ndim: int = 2, knee: float = 0.005) -> None:
        super().__init__()
        _checks.integer("count", count)
        _checks.integer("size", size, 2)
        _checks.one_of("ndim", ndim, (1, 2, 3))
        _checks.number("knee", knee)
        self.filters = nn.Parameter(_cosines(count, size, ndim) * min(2 / count, 1.0))
        self.log_knees = nn.Parameter(torch.full((count,), math.log(knee)))

    def terms(self, grid: Grid, lam: Tensor) -> Terms:
        x, ndim, size = grid.start, self.filters.ndim - 1, self.filters.shape[-1]
        _checks.same_device("the prior's filters", self.filters, "y", x)
        if ndim != grid.gradient.ndim:
            raise ValueError(
                f"the prior has ndim={ndim}; expected the layer's {grid.gradient.ndim}"
            )
        filters, knees = self.filters.to(x), self.log_knees.to(x).clamp(-30, 30).exp()
        B = Responses(filters - filters.mean(last_axes(ndim), keepdim=True), x)
        knees = knees.view(1, -1, *[1] * (x.ndim - 1))
        counted = None
        for axis, extent in zip(last_axes(ndim), grid.extent or (), strict=False):
            index = torch.arange(x.shape[axis], device=x.device).view(-1, *[1] * (-1 - axis))
            inside = (index >= (size - 1) // 2) & (index < extent - size // 2)
            counted = with_axes(inside.to(x.dtype), x.ndim + 1) * (
                1 if counted is None else counted
            )
        knees = knees / along(constant(grid.unit, x), knees)
        return [(Huber(lam.unsqueeze(1), knees, (2,) * grid.joint, counted), B)]

    def extra_repr(self) -> str:
        return f"count={len(self.filters)}, size={self.filters.shape[-1]}"
