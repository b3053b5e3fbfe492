"""Norms, total variation and the Poisson likelihood."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._batch import Scalar, constant, dot, safe_sqrt, tiny, total
from ..operators import last_axes
from ._base import Form, Function, Variation
from ._kinds import KINDS, clipped, shortening, squared


def project_groups(v: Tensor, radius: Scalar, dims: Sequence[int]) -> Tensor:
    """Shorten each group of entries along ``dims`` to length ``radius`` at most."""
    if not dims and not v.is_complex():
        return clipped(v, -radius, radius)
    return v * shortening(squared(v, dims), radius)


class GroupNorm(Function):
    """``Σ weight·‖group‖₂``, where a group runs along the axes ``dims`` of a batch ``(N, ...)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.functions.GroupNorm(dims=[-1]).value(torch.tensor([[[3.0, 4.0], [0.0, 1.0]]]))
        tensor([6.])
    """

    def __init__(self, weight: Scalar = 1.0, dims: Sequence[int] = (-1,)) -> None:
        self.weight, self.dims = weight, tuple(dims)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return v - project_groups(v, step * self.weight, self.dims)

    def prox_conjugate(self, v: Tensor, step: Tensor) -> Tensor:
        return project_groups(v, self.weight, self.dims)

    def value(self, x: Tensor) -> Tensor:
        return total(self.weight * safe_sqrt(squared(x, self.dims)))

    def form(self) -> Form:
        return Form("norm" if self.dims else "absolute", None, self.weight, self.dims)

    def gap_share(self, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        value = self.value(x)
        return value, value - dot(p, x)


class L1(GroupNorm):
    """``Σ weight·|x|``, over each sample of a batch ``(N, ...)``. Its prox shrinks towards zero.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.functions.L1(1.0).prox(torch.tensor([[3.0, 0.5, -2.0]]), torch.ones(1, 1))
        tensor([[ 2.,  0., -1.]])
    """

    def __init__(self, weight: Scalar = 1.0) -> None:
        super().__init__(weight, dims=())


class Huber(Function):
    """``Σ weight·huber(‖group‖₂)``, where a group runs along the axes ``dims``.

    ``huber(t)`` is ``t² / (2·knee)`` up to ``knee``, and ``t − knee / 2`` from there on. Entries at
    which ``counted`` is 0 are left out.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.functions.Huber(weight=1.0, knee=1.0).value(torch.tensor([[0.5, 3.0]]))
        tensor([2.6250])
    """

    def __init__(
        self, weight: Scalar, knee: Scalar, dims: Sequence[int] = (), counted: Tensor | None = None
    ) -> None:
        self.weight, self.knee, self.dims, self.counted = weight, knee, tuple(dims), counted

    def _counted(self, x: Tensor) -> Tensor:
        return x if self.counted is None else x * self.counted

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return v - step * self.prox_conjugate(v / step, 1 / step)

    def prox_conjugate(self, v: Tensor, step: Tensor) -> Tensor:
        v = self._counted(v)
        return v * KINDS["norm"].dual(squared(v, self.dims), step, self.knee, self.weight)

    def _shares(self, x: Tensor, duals: Scalar) -> tuple[Tensor, Tensor]:
        squares, parameters = squared(self._counted(x), self.dims), (self.knee, self.weight)
        return KINDS["norm"].share(squares, duals, *[constant(each, x) for each in parameters])

    def value(self, x: Tensor) -> Tensor:
        return total(self._shares(x, 0.0)[0])

    def form(self) -> Form:
        return Form("norm", None, self.weight, self.dims, self.knee, self.counted)

    def gap_share(self, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        value, slack = self._shares(x, squared(p, self.dims))
        return total(value), total(slack) - dot(p, x)


class LInf(Function):
    """``max |x|``, over each sample of a batch ``(N, ...)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.functions.LInf().value(torch.tensor([[1.0, -3.0], [2.0, 0.0]]))
        tensor([3., 2.])
    """

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return v - step * self.prox_conjugate(v / step, step)

    def prox_conjugate(self, v: Tensor, step: Tensor) -> Tensor:
        """Projection on the unit ℓ1 ball (Duchi, Shalev-Shwartz, Singer and Chandra 2008)."""
        sizes = v.abs().flatten(1)
        counts = torch.arange(1, sizes.shape[1] + 1, device=v.device)
        levels = (sizes.sort(1, descending=True).values.cumsum(1) - 1) / counts
        level = levels.amax(1, keepdim=True).clamp_min(0)
        return v.sgn() * (sizes - level).clamp_min(0).view_as(v)

    def value(self, x: Tensor) -> Tensor:
        return x.abs().flatten(1).amax(1)


def differences_within(extent: Sequence[int], like: Tensor) -> Tensor:
    """For the `Gradient` of ``like``: whether both pixels of a difference lie within ``extent``."""
    ndim = len(extent)
    direction = torch.arange(ndim, device=like.device).reshape((1, ndim) + (1,) * (like.ndim - 1))
    inside = direction >= 0
    for axis, size in zip(last_axes(ndim), extent, strict=True):
        index = torch.arange(like.shape[axis], device=like.device).reshape(
            (-1,) + (1,) * (-1 - axis)
        )
        inside = inside & (index + (direction == axis + ndim) < size)
    return inside


class TVNorm(Function):
    """Total variation, ``Σ weight·‖g‖``, where ``g`` holds one pixel's differences.

    It takes the output of `operators.Gradient`, and not the image itself. The pair
    ``(TVNorm(lam), Gradient())`` is thus the term ``lam·TV(x)`` of a `Composite` problem.

    Args:
        weight: A number, or a map that broadcasts against the image.
        isotropic: Take the Euclidean norm across directions, not the sum of absolute values.
        joint: Take the Euclidean norm across channels too.
        extent: Count only differences within this leading part of each spatial axis. The
            image's own size makes them stop at the edge; ``None`` lets them wrap.

    Shape:
        ``(N, ndim, C, *space)``, for an image ``(N, C, *space)`` with ``ndim`` spatial axes.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> edge = torch.tensor([[[[0.0, 1.0], [0.0, 1.0]]]])
        >>> differences = ppa.operators.Gradient()(edge)
        >>> ppa.functions.TVNorm(1.0, extent=(2, 2)).value(differences)
        tensor([2.])
    """

    def __init__(
        self,
        weight: Scalar,
        *,
        isotropic: bool = True,
        joint: bool = False,
        extent: Sequence[int] | None = None,
    ) -> None:
        self.weight, self.isotropic, self.joint = weight, isotropic, joint
        self.extent = None if extent is None else tuple(extent)

    def _group_norm(self, like: Tensor) -> GroupNorm:
        weight = self.weight
        if isinstance(weight, Tensor) and weight.ndim == like.ndim - 1:
            weight = weight.unsqueeze(1)
        return GroupNorm(weight, (1,) * self.isotropic + (2,) * self.joint)

    def _counted(self, g: Tensor) -> Tensor:
        """``g`` with the differences that do not count set to zero."""
        if self.extent is None:
            return g
        return g * differences_within(self.extent, g[:, 0])

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return v - step * self.prox_conjugate(v / step, step)

    def prox_conjugate(self, v: Tensor, step: Tensor) -> Tensor:
        return self._group_norm(v).prox_conjugate(self._counted(v), step)

    def value(self, x: Tensor) -> Tensor:
        return self._group_norm(x).value(self._counted(x))

    def form(self) -> Form:
        return Form("norm", None, self.weight)

    def _variation(self) -> Variation:
        return Variation(self.weight, self.isotropic, self.joint, self.extent)

    def gap_share(self, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        value = self.value(x)
        return value, value - dot(p, x)


class Poisson(Function):
    """The Poisson deviance ``Σ weight·(x − counts + counts·log(counts / x))``, for ``x ≥ 0``.

    ``counts`` and ``weight`` broadcast against the batch ``x``. An entry of zero weight is free.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.functions.Poisson(torch.tensor([[4.0, 0.0]])).value(torch.tensor([[4.0, 2.0]]))
        tensor([2.])
    """

    def __init__(self, counts: Tensor, weight: Scalar = 1.0) -> None:
        self.counts, self.weight = counts, weight

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return v - step * self.prox_conjugate(v / step, 1 / step)

    def prox_conjugate(self, v: Tensor, step: Tensor) -> Tensor:
        return KINDS["poisson"].dual(v, step, self.counts, constant(self.weight, v))

    def value(self, x: Tensor) -> Tensor:
        """Near the counts the terms nearly cancel, so there the logarithm is taken of 1 + u."""
        counts, excess = self.counts.clamp_min(tiny(x)), x - self.counts
        near = excess.abs() < counts / 2
        far = (x.clamp_min(tiny(x)) / counts).log()
        logarithm = torch.where(near, (excess.where(near, 0.0) / counts).log1p(), far)
        return total(self.weight * (excess - self.counts * logarithm))

    def form(self) -> Form:
        return Form("poisson", self.counts, self.weight)

    def gap_share(self, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        value, slack = KINDS["poisson"].share(x, p, self.counts, self.weight)
        return total(value), total(slack)
