"""Operators made of other operators.

Each keeps its parts, so that a layer stores and learns their tensors. A solve first asks for the
`Operator._simplest` form, in which two blurs, for example, are one.
"""

from collections.abc import Callable, Iterable, Sequence
from numbers import Complex, Real
from typing import Any

import torch
from torch import Tensor

from .._batch import added, along, constant
from .._modes import capturing, readable
from .._tree import changed
from ._base import CirculantSolver, Diagonal, Fit, Identity, Operator, Solver
from ._bound import rank_of
from ._crop import Crop
from ._custom import is_foreign
from ._matrix import as_operator
from ._merging import product_of, sum_of, transpose_of


class Compound(Operator):
    """A part's tensors take its index after their names, as in ``kernel_0``."""

    _holds_factors = False

    def __init__(self, *parts: Any) -> None:
        self.parts = tuple([as_operator(part) for part in parts])

    @property
    def ndim(self) -> int:
        return next((rank for part in self.parts[::-1] if (rank := rank_of(part))), 0)

    @property
    def _data_axes(self) -> int:
        return next((count for part in self.parts if (count := part._data_axes)), 0)

    @property
    def _complex_data(self) -> bool:  # type: ignore[override]
        return self.parts[0]._complex_data

    @property
    def _wraps_a_map(self) -> bool:
        return any(is_foreign(part) for part in self.parts)

    def _source_tensors(self) -> dict[str, Tensor]:
        tables = enumerate([part._source_tensors() for part in self.parts])
        return {f"{name}_{k}": t for k, table in tables for name, t in table.items()}

    def _of_each(self, sources: dict[str, Tensor]) -> list[dict[str, Tensor]]:
        """The inverse of `_source_tensors`."""
        tables: list[dict[str, Tensor]] = [{} for _ in self.parts]
        for full, tensor in sources.items():
            name, _, k = full.rpartition("_")
            tables[int(k)][name] = tensor
        return tables

    def _of(self, parts: Iterable[Operator]) -> Any:
        return changed(self, parts=tuple(parts))

    def _bare(self) -> Operator:
        return self._of([part._bare() for part in self.parts])

    def _with(self, **sources: Tensor) -> Operator:
        pairs = zip(self.parts, self._of_each(sources), strict=True)
        return self._of([part._with(**own) for part, own in pairs])

    def _rebuilt(self, y: Tensor, **sources: Tensor) -> Operator:
        usable: Any = self._with(**sources)
        with torch.no_grad():
            data = usable._data_of_each(y)
        triples = zip(self.parts, data, self._of_each(sources), strict=True)
        whole = self._of([part._for_data(seen, own) for part, seen, own in triples])._simplest()
        return whole if isinstance(whole, Compound) else whole._for_data(y, whole._source_tensors())

    def _data_of_each(self, y: Tensor) -> Sequence[Tensor]:
        """A tensor from each part's range, given one from the range of the whole."""
        return [y] * len(self.parts)

    @staticmethod
    def _merged(*parts: Operator) -> Operator | None:
        return None

    def _simplest(self) -> Operator:
        parts = [part._simplest() for part in self.parts]
        return self._merged(*parts) or self._of(parts)

    def gram_spectrum(self, like: Tensor) -> tuple[Tensor, int] | None:
        merged = self._simplest()
        return None if isinstance(merged, Compound) else merged.gram_spectrum(like)


class Adjoint(Compound):
    def __call__(self, x: Tensor) -> Tensor:
        return self.parts[0].adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.parts[0](y)

    @property
    def ndim(self) -> int:
        return self.parts[0]._data_axes

    @property
    def _data_axes(self) -> int:
        return rank_of(self.parts[0])

    @property
    def _complex_data(self) -> bool:  # type: ignore[override]
        return False

    def _channels_of(self, count: int) -> int:
        return _channels_behind(self.parts[0], count) or count

    def _data_of_each(self, y: Tensor) -> Sequence[Tensor]:
        return [self.adjoint(y)]

    @staticmethod
    def _merged(*parts: Operator) -> Operator | None:
        return parts[0].parts[0] if isinstance(parts[0], Adjoint) else transpose_of(*parts)

    def norm(self, like: Tensor) -> Tensor:
        return self.parts[0].norm(self(like.detach()))


class Sum(Compound):
    def __call__(self, x: Tensor) -> Tensor:
        return self.parts[0](x) + self.parts[1](x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.parts[0].adjoint(y) + self.parts[1].adjoint(y)

    def _channels_of(self, count: int) -> int:
        return self.parts[0]._channels_of(count)

    @staticmethod
    def _merged(*parts: Operator) -> Operator | None:
        return sum_of(*parts)


def _selects(A: Operator) -> bool:
    """Whether ``A`` keeps some entries as they are, and drops the others."""
    if type(A) is not Diagonal or A.weights.is_complex() or A.weights.numel() == 1:
        return type(A) is Crop
    weights = A.weights
    if weights.dtype == torch.bool:
        return True
    return readable(weights) and not capturing(weights) and bool((weights**2 == weights).all())


class Product(Compound):
    """If the outer part only scales lengths, ``AᵀA`` is a multiple of the inner part's."""

    def __init__(self, outer: Any, inner: Any, masks: bool | None = None) -> None:
        super().__init__(outer, inner)
        first, second = (part.gram_scale for part in self.parts)
        self.gram_scale = None if first is None or second is None else first * second
        self.masks = _selects(self.parts[0]) if masks is None else masks
        """Whether the outer part is a mask. That is a hint, since its weights may change."""

    def __matmul__(self, other: Any) -> Any:
        """The outermost part stays outside, where a solve looks for a mask."""
        if isinstance(other, Tensor):
            return self(other)
        return Product(self.parts[0], self.parts[1] @ other, self.masks)

    def __call__(self, x: Tensor) -> Tensor:
        return self.parts[0](self.parts[1](x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.parts[1].adjoint(self.parts[0].adjoint(y))

    def _channels_of(self, count: int) -> int:
        return self.parts[0]._channels_of(self.parts[1]._channels_of(count))

    def _data_of_each(self, y: Tensor) -> Sequence[Tensor]:
        return y, self.parts[0].adjoint(y)

    @staticmethod
    def _merged(*parts: Operator) -> Operator | None:
        return product_of(*parts)

    def _cheaper_fit(self, fit: Fit) -> tuple[Operator, Fit]:
        """A mask moves from the operator into the fit's weights."""
        (outer, inner), (y, mask, fidelity) = self.parts, fit
        if not self.masks:
            return self, fit
        if isinstance(outer, Crop):
            seen = outer.gram_diagonal(y) if mask is None else outer.adjoint(mask.expand_as(y))
            y = outer.adjoint(y)
        else:
            assert isinstance(outer, Diagonal)
            hidden, seen = outer.weights == 0, outer.weights.abs()
            y = torch.where(hidden, 0.0, y) / torch.where(hidden, 1.0, outer.weights)
            seen = (seen * seen if fidelity == "l2" else seen) * (1 if mask is None else mask)
        return inner._cheaper_fit(Fit(y, seen[(None,) * (y.ndim - seen.ndim)], fidelity))

    def _scaled(self, table: Callable[[Operator], Tensor | None]) -> Tensor | None:
        scale = self.parts[0].gram_scale
        return None if scale is None or (found := table(self.parts[1])) is None else scale * found

    def norm(self, like: Tensor) -> Tensor:
        scale = self.parts[0].gram_scale
        return super().norm(like) if scale is None else scale**0.5 * self.parts[1].norm(like)

    def gram_product(self, like: Tensor) -> Solver:
        if (scale := self.parts[0].gram_scale) is None:
            return super().gram_product(like)
        inner = self.parts[1].gram_product(like)
        return lambda x: scale * inner(x)

    def gram_diagonal(self, like: Tensor) -> Tensor | None:
        return self._scaled(lambda inner: inner.gram_diagonal(like))

    def gram_bound(self, like: Tensor) -> Tensor | None:
        return self._scaled(lambda inner: inner.gram_bound(like))

    def gram_spectrum(self, like: Tensor) -> tuple[Tensor, int] | None:
        if (scale := self.parts[0].gram_scale) is None:
            return super().gram_spectrum(like)
        found = self.parts[1].gram_spectrum(like)
        return found and (scale * found[0], found[1])

    def circulant_solver(self, like: Tensor) -> tuple[CirculantSolver, int] | None:
        scale = self.parts[0].gram_scale
        found = None if scale is None else self.parts[1].circulant_solver(like)
        if scale is None or found is None:
            return None
        return lambda weight, symbol: found[0](scale * weight, symbol), found[1]


def multiple(factor: Any, A: Operator) -> Operator:
    if isinstance(factor, Real):
        return Product(Identity(float(factor)), A)
    if isinstance(factor, Complex):
        factor = torch.tensor(complex(factor), dtype=torch.complex128)
    if isinstance(factor, Tensor) and factor.numel() == 1:
        return Product(Diagonal(factor), A)
    raise TypeError(
        f"an operator was multiplied by a {type(factor).__name__}; expected one number (write "
        "A @ B for a product, A(x) to apply A, and Diagonal(weights) @ A to weigh its result)"
    )


def _channels_behind(A: Operator, count: int) -> int | None:
    """The fewest channels of which ``A`` makes ``count``."""
    return next((k for k in range(1, count + 1) if A._channels_of(k) == count), None)


class Stack(Compound):
    """Several measurements of one image, joined along the channel axis.

    If each is a circular blur, the normal equations are still solved by one FFT.

    Args:
        operators: Their results must agree in all but the channel axis, which is the second.

    Shape:
        ``(N, C, ...)`` to ``(N, all the results' channels, ...)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> kernels = [ppa.kernels.motion(7, angle) for angle in (0, 90)]
        >>> frames = ppa.operators.Stack([ppa.operators.Convolution(k, (32, 32)) for k in kernels])
        >>> ppa.Reconstruct(frames, lam=1e-2)(torch.rand(1, 6, 32, 32)).shape
        torch.Size([1, 3, 32, 32])
    """

    def __init__(self, operators: Sequence[Any]) -> None:
        if not isinstance(operators, Sequence) or not operators:
            raise TypeError(f"operators is {operators!r}; expected a list of one or more operators")
        super().__init__(*operators)
        scales = [part.gram_scale for part in self.parts if part.gram_scale is not None]
        self.gram_scale = sum(scales) if len(scales) == len(self.parts) else None

    def __call__(self, x: Tensor) -> Tensor:
        results = [part(x) for part in self.parts]
        if any(each.shape[2:] != results[0].shape[2:] for each in results):
            raise ValueError(
                f"the operators give shapes {[tuple(each.shape) for each in results]}; expected "
                "them to differ only in their channels"
            )
        return torch.cat(results, 1)

    def adjoint(self, y: Tensor) -> Tensor:
        pairs = zip(self.parts, self._data_of_each(y), strict=True)
        return added([part.adjoint(own) for part, own in pairs])

    def _channels_of(self, count: int) -> int:
        return sum([part._channels_of(count) for part in self.parts])

    def _data_of_each(self, y: Tensor) -> Sequence[Tensor]:
        if (count := _channels_behind(self, y.shape[1])) is None:
            raise ValueError(
                f"y has {y.shape[1]} channels; expected those of {len(self.parts)} operators, "
                f"such as {self._channels_of(1)}"
            )
        return y.split([part._channels_of(count) for part in self.parts], 1)

    def _summed(self, like: Tensor, table: Callable[[Operator], Tensor | None]) -> Tensor | None:
        """The sum of a table of each part's ``AᵀA``, if all have one."""
        tables = [
            table(part) if part.gram_scale is None else along(constant(part.gram_scale, like), like)
            for part in self.parts
        ]
        known = [each for each in tables if each is not None]
        return added(known) if len(known) == len(tables) else None

    def _spectrum(self, part: Operator, like: Tensor) -> Tensor | None:
        found = part.gram_spectrum(like)
        return found[0] if found is not None and found[1] == self.ndim else None

    def norm(self, like: Tensor) -> Tensor:
        return added([part.norm(like) ** 2 for part in self.parts]).sqrt()

    def gram_product(self, like: Tensor) -> Solver:
        products = [part.gram_product(like) for part in self.parts]
        return lambda x: added([product(x) for product in products])

    def gram_diagonal(self, like: Tensor) -> Tensor | None:
        return self._summed(like, lambda part: part.gram_diagonal(like))

    def gram_spectrum(self, like: Tensor) -> tuple[Tensor, int] | None:
        found = self._summed(like, lambda part: self._spectrum(part, like)) if self.ndim else None
        return None if found is None else (found, self.ndim)


def adjoint_of(A: Operator) -> Operator:
    """``Aᵀ`` as an operator, with as much of ``A``'s structure as carries over."""
    return Adjoint(A)._simplest()
