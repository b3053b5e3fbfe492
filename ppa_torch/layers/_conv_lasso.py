"""The convolutional LASSO layer."""

from typing import Any, Unpack

from torch import Tensor

from .. import _checks
from .._modes import free_to_read
from ..models import Dictionary, Variant, column_scales, lasso_family
from ..operators import Filters, Fit, Operator
from ..problems import as_images, as_map
from ..solver import Callback, Solution, full_precision
from ._base import SolverOptions, finished, one_sample, working
from ._weighted import WeightedLayer, combined, stored


def _check_filters(filters: Tensor) -> None:
    if filters.ndim != 4 or 0 in filters.shape:
        raise ValueError(f"filters has shape {tuple(filters.shape)}; expected (M, C, h, w)")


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

    The convolution is circular, and each filter is centred at ``size // 2``. The data step is
    exact, by one small solve at each frequency. Zeros in the result are exact.

    Args:
        filters: ``(M, C, h, w)``. Leave them out if every call brings them.
        lam: A number, ``(N,)``, or weights that broadcast against the codes, such as ``(M, 1, 1)``.
        positive: Keep ``z ≥ 0``.
        **options: `SolverOptions`. ``learn`` takes ``"lam"``, ``"steps"`` and ``"filters"``.

    Shape:
        ``(N, C, H, W)`` in, and ``(N, M, H, W)`` out; ``N`` may be left out.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> layer = ppa.ConvLasso(torch.randn(8, 3, 5, 5) / 9, lam=0.5)
        >>> codes = layer(torch.randn(2, 3, 16, 16))
        >>> codes.shape, layer.synthesise(codes).shape
        (torch.Size([2, 8, 16, 16]), torch.Size([2, 3, 16, 16]))
    """

    def __init__(
        self,
        filters: Tensor | None = None,
        lam: float | Tensor = 0.05,
        positive: bool = False,
        **options: Unpack[SolverOptions],
    ) -> None:
        super().__init__(("lam", "steps", "filters"), **options)
        _checks.one_of("positive", positive, (False, True))
        self.positive = positive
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
        self, y: Tensor, filters: Tensor | None = None, lam: float | Tensor | None = None
    ) -> Tensor:
        """The codes of ``y``. ``filters`` and ``lam`` replace the layer's own for this call."""
        bank = self.filters if filters is None else filters
        if self._is_one_op(y, lam, filters) and bank is not None:
            size = *y.shape[:-3], *bank.shape[-4:-3], *y.shape[-2:]
            return self._as_one_op(size, y.dtype, {"y": y, "filters": filters, "lam": lam})
        return self.solve(y, filters, lam).x

    def synthesise(self, codes: Tensor, filters: Tensor | None = None) -> Tensor:
        """The image ``Σₘ filtersₘ ∗ codesₘ``. With ``per_iteration``, the last step's filters are
        used."""
        _checks.floating("codes", codes)
        bank, batch = (
            self._banks(filters, "codes", codes)[-1],
            as_images(working(codes), 2, "codes"),
        )
        if batch.shape[1] != len(bank):
            raise ValueError(
                f"codes has {batch.shape[1]} maps; expected {len(bank)}, one for each filter"
            )
        with full_precision(codes):
            image = Filters(bank, tuple(codes.shape[-2:]))(one_sample(batch))[: len(batch)]
        return (image if codes.ndim == 4 else image[0]).to(codes.dtype)

    def solve(
        self,
        y: Tensor,
        filters: Tensor | None = None,
        lam: float | Tensor | None = None,
        *,
        start: Any = None,
        callback: Callback | None = None,
    ) -> Solution:
        """As `forward`, with the whole `Solution`; `ppa.solve` explains the last two arguments."""
        _checks.floating("y", y)
        banks, images = self._banks(filters, "y", y), as_images(working(y), 2)
        (count, channels, *shape), (maps, expected) = images.shape, banks[0].shape[:2]
        if channels != expected:
            raise ValueError(f"y has {channels} channels; expected {expected}, as the filters have")
        codes = images[:, :1].expand(-1, maps, -1, -1)
        lams = [
            one_sample(as_map("lam", w, codes, per_sample=True))
            for w in self._lams(lam, "y", images)
        ]
        images, variant = one_sample(images).contiguous(), Variant(self.positive)
        batch_shape = (len(images),) if y.ndim == 4 else ()
        with full_precision(y):
            families = [
                lasso_family(_dictionary(bank, tuple(shape)), images, batch_shape, variant)
                for bank in banks
            ]
            solution = self._run(combined(families, lams), start, callback)
        return finished(solution, y.dtype, (0,) if count == 0 else None)

    def _fit(self, y: Tensor, filters: Tensor | None = None) -> tuple[Operator, Fit]:
        A = Filters(self._banks(filters, "y", y)[-1], tuple(y.shape[-2:]))
        return A, Fit(as_images(working(y), 2), None, "l2")
