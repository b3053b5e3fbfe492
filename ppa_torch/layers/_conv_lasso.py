"""The convolutional LASSO layer."""

from collections.abc import Sequence
from typing import Any, Unpack

from torch import Tensor

from .. import _checks
from .._modes import free_to_read
from ..models import Dictionary, Variant, column_scales, lasso_family, masked_code
from ..operators import Filters, Fit, LinearMap, Operator, Solver, fast_size, pad_end
from ..problems import as_images, as_map
from ..solver import Callback, Solution, full_precision
from ._base import SolverOptions, finished, one_sample, working
from ._tv import checked_mask
from ._weighted import WeightedLayer, combined, stored


def _check_filters(filters: Tensor) -> None:
    if filters.ndim not in (3, 4) or 0 in filters.shape:
        raise ValueError(
            f"filters has shape {tuple(filters.shape)}; expected (M, C, h, w), or (M, C, w) for 1-D"
        )


def _planar(x: Tensor) -> Tensor:
    """A batch of signals is solved as images of one row."""
    return x.unsqueeze(2) if x.ndim == 3 else x


def _dictionary(filters: Tensor, shape: tuple[int, ...]) -> Dictionary:
    lengths = filters.detach().flatten(1).norm(dim=1).unsqueeze(0)
    scales = column_scales(lengths)
    energy, name = (lengths / scales).square().mean(1), "convolutional code"
    if free_to_read(scales) and (scales == 1).all():
        return Dictionary(Filters(filters, shape), energy, None, name)
    return Dictionary(
        Filters(filters / scales.view(-1, 1, 1, 1), shape), energy, scales[..., None, None], name
    )


class ConvLasso(WeightedLayer):
    """Convolutional sparse coding: ``argmin ½‖Σₘ filtersₘ ∗ zₘ − y‖² + lam·‖z‖₁``.

    Each filter is centred at ``size // 2``. The data step is exact,
    by one small solve at each frequency. Zeros in the result are exact.

    Args:
        filters: ``(M, C, h, w)``, or ``(M, C, w)`` for 1-D signals. Leave them out if every call
            brings them.
        lam: A number, ``(N,)``, or weights that broadcast against the codes, such as ``(M, 1, 1)``.
        positive: Keep ``z ≥ 0``.
        boundary: ``"circular"`` wraps round. With ``"open"``, what a filter puts beyond the edge
            is not observed.
        **options: `SolverOptions`. ``learn`` takes ``"lam"``, ``"steps"`` and ``"filters"``.

    Shape:
        ``(N, C, H, W)`` in, and ``(N, M, H, W)`` out; ``N`` may be left out. Signals have ``L`` in
        place of ``H, W``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> layer = ppa.ConvLasso(torch.randn(8, 3, 5, 5) / 9, lam=0.5)
        >>> codes = layer(torch.randn(2, 3, 16, 16))
        >>> codes.shape, layer.synthesise(codes).shape
        (torch.Size([2, 8, 16, 16]), torch.Size([2, 3, 16, 16]))
    """

    boundary = "circular"

    def __init__(
        self,
        filters: Tensor | None = None,
        lam: float | Tensor = 0.05,
        positive: bool = False,
        *,
        boundary: str = "circular",
        **options: Unpack[SolverOptions],
    ) -> None:
        super().__init__(("lam", "steps", "filters"), **options)
        _checks.one_of("positive", positive, (False, True))
        _checks.one_of("boundary", boundary, ("circular", "open"))
        self.positive, self.boundary = positive, boundary
        self._hold_lam(lam)
        if filters is not None:
            filters = stored("filters", filters)
            _check_filters(filters)
        if "filters" in self.learn:
            if filters is None:
                raise ValueError("filters is None; expected starting ones, since they are learned")
            filters = self._parameter(filters)
        self._hold("filters", filters)

    def _banks(self, filters: Tensor | None, name: str, like: Tensor) -> list[Tensor]:
        if filters is None and self.filters is None:
            raise ValueError("filters is None; expected them in the constructor or in this call")
        banks = self._by_step(self.filters, "filters") if filters is None else [filters]
        _check_filters(self._checked("filters", banks[0], name, like))
        return [bank.to(working(like).dtype) for bank in banks]

    def forward(
        self,
        y: Tensor,
        filters: Tensor | None = None,
        lam: float | Tensor | None = None,
        *,
        mask: Tensor | None = None,
    ) -> Tensor:
        """The codes of ``y``. ``filters`` and ``lam`` replace the layer's own for this call.

        ``mask`` weighs each pixel's squared error. Where it is 0 or false, ``y`` is not read.
        """
        bank = self.filters if filters is None else filters
        if self._is_one_op(y, lam, filters, mask) and bank is not None:
            own = self.per_iteration and filters is None and "filters" in self.learn
            ndim = bank.ndim - own - 2
            size = *y.shape[: -ndim - 1], bank.shape[-ndim - 2], *y.shape[-ndim:]
            given = {"y": y, "filters": filters, "lam": lam, "mask": mask}
            return self._as_one_op(size, y.dtype, given)
        return self.solve(y, filters, lam, mask=mask).x

    def _canvas(self, bank: Tensor, size: Sequence[int]) -> tuple[int, ...]:
        """The size on which the convolution is circular."""
        if self.boundary == "circular":
            return tuple(size)
        pairs = zip(size, bank.shape[2:], strict=True)
        return tuple(fast_size(max(side + width // 2, width)) for side, width in pairs)

    def _synthesis(self, bank: Tensor, size: Sequence[int]) -> Operator:
        """The map from codes to images, for either number of axes."""
        canvas = self._canvas(bank, size)
        window: Any = (..., *map(slice, size))
        A = Filters(_planar(bank), (1, *canvas)[-2:])

        def through(apply: Solver) -> Solver:
            return lambda v: apply(_planar(pad_end(v, canvas))).view(len(v), -1, *canvas)[window]

        return LinearMap(through(A), bank.new_empty(0), through(A.adjoint))

    def synthesise(self, codes: Tensor, filters: Tensor | None = None) -> Tensor:
        """The image ``Σₘ filtersₘ ∗ codesₘ``. With ``per_iteration``, the last step's filters are
        used."""
        _checks.floating("codes", codes)
        bank = self._banks(filters, "codes", codes)[-1]
        batch = as_images(working(codes), bank.ndim - 2, "codes")
        if batch.shape[1] != len(bank):
            raise ValueError(
                f"codes has {batch.shape[1]} maps; expected {len(bank)}, one for each filter"
            )
        with full_precision(codes):
            image = self._synthesis(bank, batch.shape[2:])(one_sample(batch))[: len(batch)]
        return (image if codes.ndim == bank.ndim else image[0]).to(codes.dtype)

    def solve(
        self,
        y: Tensor,
        filters: Tensor | None = None,
        lam: float | Tensor | None = None,
        *,
        mask: Tensor | None = None,
        start: Any = None,
        callback: Callback | None = None,
    ) -> Solution:
        """As `forward`, with the whole `Solution`; `ppa.solve` explains the last two arguments."""
        _checks.floating("y", y)
        banks = self._banks(filters, "y", y)
        images, mask = self._data(y, banks[0], mask)
        (count, _, *size), canvas = images.shape, self._canvas(banks[0], images.shape[2:])
        codes = images[:, :1].expand(-1, banks[0].shape[0], *size)
        lams = [as_map("lam", w, codes, per_sample=True) for w in self._lams(lam, "y", images)]
        lams, images = [*map(one_sample, lams)], one_sample(images)
        if self.boundary == "open":
            mask = images.new_ones(1, 1, *size) if mask is None else mask.expand(-1, -1, *size)
            images, mask = pad_end(images, canvas), pad_end(mask, canvas)
            lams = [
                w if w.shape[2:].numel() == 1 else pad_end(w.expand(-1, -1, *size), canvas)
                for w in lams
            ]
        images, variant = _planar(images).contiguous(), Variant(self.positive)
        batch_shape = (len(images),) if y.ndim == banks[0].ndim else ()
        with full_precision(y):
            families = [
                lasso_family(
                    _dictionary(_planar(bank), images.shape[2:]), images, batch_shape, variant
                )
                for bank in banks
            ]
            problems: Any = combined(families, [*map(_planar, lams)])
            if mask is not None:
                problems = [masked_code(each, _planar(mask), (1, *size)[-2:]) for each in problems]
            solution = self._run(problems, start, callback)
        solution.x = solution.x.squeeze(-2) if len(size) == 1 else solution.x
        return finished(solution, y.dtype, (0,) if count == 0 else None)

    def _data(self, y: Tensor, bank: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The checked batch, with zeros where it is not observed, and the mask."""
        images = as_images(working(y), bank.ndim - 2)
        if images.shape[1] != bank.shape[1]:
            raise ValueError(
                f"y has {images.shape[1]} channels; expected {bank.shape[1]}, as the filters have"
            )
        if mask is None:
            return images, None
        mask = checked_mask(mask, images)
        if self.tol != 0:
            _checks.non_negative("mask", mask)
        return images.where(mask > 0, 0.0), mask

    def _fit(
        self, y: Tensor, filters: Tensor | None = None, mask: Tensor | None = None
    ) -> tuple[Operator, Fit]:
        bank = self._banks(filters, "y", y)[-1]
        images, mask = self._data(y, bank, mask)
        return self._synthesis(bank, images.shape[2:]), Fit(images, mask, "l2")
