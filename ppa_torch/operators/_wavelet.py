"""The orthogonal wavelet transform."""

import torch
from torch import Tensor

from .. import _checks, _modes
from .._batch import along, constant, table_of
from ._base import Operator
from ._fourier import last_axes
from ._wavelet_filters import filters_of

_LARGEST_MATRIX = 1024
"""The longest side that a GPU transforms by whole matrices."""


class Wavelet(Operator):
    """The orthogonal wavelet transform of the last ``ndim`` axes, which wrap.

    It equals PyWavelets' ``coeffs_to_array(wavedecn(x, name, "periodization", levels))``: the
    coarsest band comes first along each axis. A side that ``2**levels`` does not divide is first
    extended by its mirror image, and the map is then no longer orthogonal.

    Args:
        name: An orthogonal wavelet that PyWavelets knows, such as ``"haar"`` or ``"sym8"``.
        levels: How often the coarsest band is halved.
        ndim: The number of spatial axes.
        shape: Their sizes. They are needed only if ``2**levels`` does not divide them.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.operators.Wavelet("haar", 1, ndim=1)(torch.tensor([[1.0, 1.0, 2.0, 0.0]]))
        tensor([[1.4142, 1.4142, 0.0000, 1.4142]])
    """

    def __init__(
        self,
        name: str = "db4",
        levels: int = 3,
        ndim: int = 2,
        shape: tuple[int, ...] | None = None,
    ) -> None:
        _checks.integer("levels", levels, 0)
        self.taps, self.levels, self.ndim, self.shape = filters_of(name), levels, ndim, shape
        self._extra = [-size % 2**levels for size in shape or (0,) * ndim]
        self.gram_scale = None if any(self._extra) else 1.0

    def _on(self, like: Tensor) -> Tensor:
        """``(taps, 2)``: the low-pass and the high-pass filter."""
        return table_of(like, tuple(map(tuple, self.taps))).mT

    def __call__(self, x: Tensor) -> Tensor:
        for axis, extra in zip(last_axes(self.ndim), self._extra, strict=True):
            if (x.shape[axis] + extra) % 2**self.levels:
                raise ValueError(
                    f"x has shape {tuple(x.shape)}; expected sides that {2**self.levels} divides, "
                    "or else their sizes as shape="
                )
            if extra:
                x = torch.cat([x, x.narrow(axis, -extra, extra).flip(axis)], axis)
        if self._by_matrices(x):
            return self._multiplied(x, adjoint=False)
        return self._analysed(x, self._on(x), self.levels)

    def _by_matrices(self, x: Tensor) -> bool:
        """Whether to multiply by whole matrices, which on a GPU costs less than a filter's
        launches.
        """
        if _modes.on_host(x) or _modes.recorded() or not _modes.readable(x) or x.is_complex():
            return False
        return self.ndim == 2 and self.levels > 0 and max(x.shape[-2:]) <= _LARGEST_MATRIX

    def _multiplied(self, x: Tensor, adjoint: bool) -> Tensor:
        taps, (height, width) = tuple(map(tuple, self.taps)), x.shape[-2:]
        planes = x.reshape(-1, height, width)
        planes = planes.clone() if adjoint else planes
        for level in reversed(range(self.levels)) if adjoint else range(self.levels):
            left, right = (_matrix(x, taps, size >> level) for size in (height, width))
            left, right = (left.mT, right) if adjoint else (left, right.mT)
            corner = planes[:, : len(left), : len(right)]
            left, right = (matrix.expand(len(planes), -1, -1) for matrix in (left, right))
            product = left.bmm(corner).bmm(right)
            if level:
                corner.copy_(product)
            else:
                planes = product
        return planes.view(x.shape)

    def _analysed(self, x: Tensor, filters: Tensor, levels: int) -> Tensor:
        if not levels:
            return x
        for axis in last_axes(self.ndim):
            bands = _windows(x, axis, len(filters), len(filters) // 2 - 1) @ filters
            x = bands.movedim(-1, axis - 1).flatten(axis - 1, axis)
        return self._with_corner(x, self._analysed(self._corner(x), filters, levels - 1))

    def adjoint(self, y: Tensor) -> Tensor:
        if self._by_matrices(y):
            x = self._multiplied(y, adjoint=True)
        else:
            filters = self._on(y).unflatten(0, (-1, 2)).flip(0).mT.flatten(0, 1)
            x = self._synthesised(y, filters, self.levels)
        for axis, extra in zip(last_axes(self.ndim), self._extra, strict=True):
            if extra:
                inside, edge, mirror = x.split([x.shape[axis] - 2 * extra, extra, extra], axis)
                x = torch.cat([inside, edge + mirror.flip(axis)], axis)
        return x

    def _synthesised(self, y: Tensor, filters: Tensor, levels: int) -> Tensor:
        if not levels:
            return y
        y = self._with_corner(y, self._synthesised(self._corner(y), filters, levels - 1))
        for axis in last_axes(self.ndim):
            pairs = torch.stack(y.chunk(2, axis), axis).flatten(axis - 1, axis)
            y = _windows(pairs, axis, len(filters), len(filters) - 2) @ filters
            y = y.movedim(-1, axis).flatten(axis - 1, axis).roll(1 - len(filters) // 2, axis)
        return y

    def _window(self, x: Tensor) -> tuple[object, ...]:
        return (..., *(slice(size // 2) for size in x.shape[-self.ndim :]))

    def _corner(self, x: Tensor) -> Tensor:
        return x[self._window(x)]  # type: ignore[index]

    def _with_corner(self, x: Tensor, corner: Tensor) -> Tensor:
        x = x.clone()
        x[self._window(x)] = corner  # type: ignore[index]
        return x

    def norm(self, like: Tensor) -> Tensor:
        return constant(2 ** (sum(map(bool, self._extra)) / 2), like)

    def gram_bound(self, like: Tensor) -> Tensor:
        return along(self.norm(like) ** 2, like)


@_modes.uploaded
def _matrix(dtype: torch.dtype, taps: tuple[tuple[float, ...], ...], size: int) -> Tensor:
    """One level along one axis: the rows of the low band, and then those of the high band."""
    filters, length = torch.tensor(taps, dtype=dtype, device="cpu").mT, len(taps[0])
    units = torch.eye(size, dtype=dtype, device="cpu")
    return (_windows(units, -1, length, length // 2 - 1) @ filters).permute(2, 1, 0).flatten(0, 1)


def _windows(x: Tensor, axis: int, length: int, before: int) -> Tensor:
    """Every second window of ``length`` along ``axis``, wrapped, as a new last axis."""
    size = x.shape[axis]
    if length > size:
        x = torch.cat([x] * -(-length // size), axis)
    ends = x.narrow(axis, x.shape[axis] - before, before), x.narrow(axis, 0, length - 2 - before)
    return torch.cat([ends[0], x.narrow(axis, 0, size), ends[1]], axis).unfold(axis, length, 2)
