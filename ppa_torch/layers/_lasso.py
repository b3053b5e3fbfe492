"""The LASSO layer."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor

from .. import _checks
from .._batch import as_complex, flatten_batch, with_axes
from .._modes import exporting_onnx, readable, recorded
from .._threads import in_another_thread
from ..models import (
    LEAST_COLUMNS,
    Dictionary,
    Variant,
    as_solution,
    by_working_sets,
    column_scales,
    even_matrix,
    lasso_family,
)
from ..operators import Factorisation, Matrix, SparseMatrix, factorise
from ..solver import Callback, Solution, full_precision
from ._base import SolverOptions, finished, one_sample, working
from ._weighted import WeightedLayer, combined, stored

_LARGEST_DENSE = 2**26
"""A sparse dictionary with at most this many entries, zeros included, is faster as a dense one."""


def identity(value: Any) -> Any:
    return value


def _as_labels(groups: Any, count: int) -> Tensor:
    """``(1, n)``: each column's group, numbered from zero."""
    if isinstance(groups, int):
        _checks.integer("groups", groups)
        if count % groups:
            raise ValueError(
                f"groups is {groups}; expected a size that divides the {count} columns"
            )
        return (torch.arange(count, device="cpu") // groups).unsqueeze(0)
    items = [torch.as_tensor(item, device="cpu") for item in groups]
    if items and all(item.ndim == 1 for item in items):
        members = torch.cat(items)
        if not torch.equal(members.sort().values.long(), torch.arange(count, device="cpu")):
            raise ValueError(f"groups does not name each of the {count} columns exactly once")
        numbers = torch.cat([torch.full_like(item, k) for k, item in enumerate(items)])
        return numbers[members.argsort()].long().unsqueeze(0)
    if len(items) != count or any(item.ndim for item in items):
        raise ValueError(
            f"groups has {len(items)} entries; expected a label for each of the {count} columns, "
            "lists of columns, or the size of every group"
        )
    return torch.stack(items).unique(return_inverse=True)[1].unsqueeze(0)


def _sparse_dictionary(A: Tensor, groups: Tensor | None) -> Dictionary:
    operator = SparseMatrix(A)
    squares = operator._entries.detach().abs() ** 2
    energies = squares.new_zeros(1, A.shape[1]).index_add(
        1, operator._columns, squares.unsqueeze(0)
    )
    scales = column_scales(energies.sqrt(), groups)
    operator._entries = operator._entries / scales[0, operator._columns]
    return Dictionary(operator, (energies / scales**2).mean(1), scales)


def _check_dictionary(A: Tensor) -> None:
    if A.ndim not in (2, 3) or 0 in A.shape[-2:]:
        raise ValueError(f"dictionary has shape {tuple(A.shape)}; expected (m, n) or (N, m, n)")


def _as_weights(lam: Tensor, batch_shape: tuple[int, ...], size: int) -> Tensor:
    """``lam`` as ``(N or 1, n or 1)``. The batch's own shape means one number per sample."""
    if lam.ndim and tuple(lam.shape) == batch_shape:
        return lam.flatten().unsqueeze(1)
    if not _checks.broadcasts(lam.shape, (*batch_shape, size)):
        raise ValueError(
            f"lam has shape {tuple(lam.shape)}; expected a number, one per sample {batch_shape}, "
            f"or weights that broadcast against x, {(*batch_shape, size)}"
        )
    if lam.ndim < 2:
        return lam.reshape(1, -1)
    return lam.expand(*batch_shape, -1).flatten(0, -2)


class Lasso(WeightedLayer):
    """The LASSO: ``argmin ½‖Ax − b‖² + lam·‖x‖₁``. ``lam`` is ``m`` times scikit-learn's ``alpha``.

    The smaller Gram matrix of ``A`` is factorised once, and again only when ``A`` changes. With
    many columns and few non-zeros, only the columns that matter are used. Zeros in the result are
    exact.

    Args:
        dictionary: ``A``, real or complex, dense or sparse, of shape ``(m, n)`` or one per sample
            ``(N, m, n)``. Leave it out if every call brings one.
        lam: A number, one per sample, or weights that broadcast against ``x``. A shape equal to
            the batch's is read as one per sample.
        positive: Keep ``x ≥ 0``.
        l2: Add ``l2/2·‖x‖²``, which makes this the elastic net.
        groups: Replace ``‖x‖₁`` by the sum of the Euclidean norms of groups of entries. Give a
            label for each column, lists of columns, or the size of equal, neighbouring groups.
        **options: `SolverOptions`. ``learn`` takes ``"lam"``, ``"steps"`` and ``"dictionary"``.

    Shape:
        ``(..., m)`` in, ``(..., n)`` out.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.Lasso(torch.eye(3), lam=1.0, tol=1e-6)(torch.tensor([3.0, 0.5, -2.0]))
        tensor([ 2.0000,  0.0000, -1.0000])
    """

    # A layer that was pickled without these takes them from here.
    positive: bool = False
    l2: float = 0.0
    groups: Any = None
    _labels: Tensor | None = None
    _factorised: tuple[Tensor, Factorisation] | None = None

    _capturable = False  # Its factorisation waits for the device.

    def __init__(
        self,
        dictionary: Tensor | None = None,
        lam: float | Tensor = 0.05,
        positive: bool = False,
        l2: float = 0.0,
        groups: int | Sequence[Any] | Tensor | None = None,
        **options: Unpack[SolverOptions],
    ) -> None:
        super().__init__(("lam", "steps", "dictionary"), **options)
        _checks.one_of("positive", positive, (False, True))
        _checks.number("l2", l2, closed=True)
        self.positive, self.l2 = positive, l2
        self.groups = getattr(groups, "tolist", lambda: groups)()
        self._hold_lam(lam)
        if dictionary is not None:
            dictionary = stored("dictionary", dictionary, or_complex=True)
            _check_dictionary(dictionary)
            self._variant(dictionary)
        if "dictionary" in self.learn:
            if dictionary is None:
                raise ValueError("dictionary is None; expected a starting one, since it is learned")
            dictionary = self._parameter(dictionary.to_dense())
        self._hold("dictionary", dictionary)
        self._remember()

    def forward(
        self, b: Tensor, dictionary: Tensor | None = None, lam: float | Tensor | None = None
    ) -> Tensor:
        """The codes of ``b``. ``dictionary`` and ``lam`` replace the layer's own for this call."""
        A = self.dictionary if dictionary is None else dictionary
        if self._is_one_op(b, lam, dictionary) and A is not None:
            dtype = (
                torch.promote_types(working(b).dtype, torch.complex64)
                if A.is_complex()
                else b.dtype
            )
            given = {"b": b, "dictionary": dictionary, "lam": lam}
            return self._as_one_op((*b.shape[:-1], A.shape[-1]), dtype, given)
        return self.solve(b, dictionary, lam).x

    def solve(
        self,
        b: Tensor,
        dictionary: Tensor | None = None,
        lam: float | Tensor | None = None,
        *,
        start: Any = None,
        callback: Callback | None = None,
    ) -> Solution:
        """As `forward`, with the whole `Solution`; `ppa.solve` explains the last two arguments."""
        _checks.floating("b", b, or_complex=True)
        if dictionary is not None:
            if exporting_onnx():
                raise ValueError("dictionary was given in the call; for ONNX, give it to the layer")
            matrices = [self._checked("dictionary", dictionary, "b", b)]
        elif self.dictionary is None:
            raise ValueError("dictionary is None; expected one in the constructor or in this call")
        else:
            matrices = self._by_step(self.dictionary, "dictionary")
        rows, batch_shape = flatten_batch(working(b), 1, "b")
        first, empty = matrices[0], rows.shape[0] == 0
        rows = as_complex(rows) if first.is_complex() else rows
        if self.positive and rows.is_complex():
            raise TypeError("b or the dictionary is complex; expected real ones, for positive=True")
        _check_dictionary(first)
        _checks.same_device("dictionary", first, "b", b)
        if first.shape[-2] != b.shape[-1] or (
            first.ndim == 3 and first.shape[0] not in (1, rows.shape[0])
        ):
            batch = first.shape[0] if first.ndim == 3 else "..."
            raise ValueError(
                f"b has shape {tuple(b.shape)}; expected ({batch}, {first.shape[-2]}) for a "
                f"dictionary of shape {tuple(first.shape)}"
            )
        lams = [
            _as_weights(w, batch_shape, first.shape[-1]) for w in self._lams(lam, "b", rows.real)
        ]
        variant, rows, shape = (
            self._variant(first),
            one_sample(rows),
            (1,) if empty else batch_shape,
        )
        if variant.groups is not None and lams[0].shape[1] > 1:
            raise ValueError(
                f"lam has shape {tuple(lams[0].shape)}; expected one number per sample, with groups"
            )
        lams = [one_sample(w) for w in lams]
        small = first.layout == torch.strided or first.ndim == 3 or first.numel() <= _LARGEST_DENSE
        matrices = [(A.to_dense() if small else A).to(rows.dtype) for A in matrices]

        def whole(b: Tensor, lams: list[Tensor], shape: tuple[int, ...]) -> Solution:
            families = [
                lasso_family(self._dictionary(A, variant, k), b, shape, variant)
                for k, A in enumerate(matrices)
            ]
            return self._run(combined(families, lams), start, callback)

        with full_precision(b):
            if start is None and callback is None and self._is_wide(matrices[0]):
                found = by_working_sets(
                    matrices[0], rows, lams[0], variant, 1e-3 if self.tol is None else self.tol,
                    lambda problem: self._run([problem], None, None),
                    lambda some, lam: whole(some, [lam], (len(some),)),
                )  # fmt: skip
                solution = as_solution(*found, matrices[0], rows, lams[0], variant, shape)
            else:
                solution = whole(rows, lams, shape)
        return finished(
            solution, rows.dtype if rows.is_complex() else b.dtype, batch_shape if empty else None
        )

    def _is_wide(self, A: Tensor) -> bool:
        """Whether working sets apply."""
        plain = (
            self.tol != 0
            and self.method in (None, "admm")
            and not self.per_iteration
            and self.groups is None
        )
        shaped = (
            A.ndim == 2
            and A.layout == torch.strided
            and A.shape[1] >= max(LEAST_COLUMNS, 2 * A.shape[0])
        )
        return plain and shaped and readable(A) and not recorded()

    def _variant(self, A: Tensor) -> Variant:
        if self.groups is not None and (
            self._labels is None or self._labels.shape[1] != A.shape[-1]
        ):
            self._labels = _as_labels(self.groups, A.shape[-1])
        return Variant(
            self.positive, self.l2, None if self._labels is None else self._labels.to(A.device)
        )

    def _dictionary(self, A: Tensor, variant: Variant, step: int) -> Dictionary:
        """The dictionary with columns of like lengths. With fixed steps it is left as it is, since
        stored layers rely on those outputs.
        """
        if A.layout != torch.strided:
            return _sparse_dictionary(A, variant.groups)
        A, scales = one_sample(A if A.ndim == 3 else A.unsqueeze(0)), None
        if self.tol != 0:
            A, scales = even_matrix(A, variant.groups)
        known = self._for_onnx(A, step) if exporting_onnx() else self._factorisation(A)
        operator = Matrix(A, _factorisation=known)
        return Dictionary(operator, operator._column_energy, scales)

    def _factorisation(self, A: Tensor) -> Factorisation | None:
        """The factorisation of ``A``. The last one is reused only if ``A`` has the same values."""
        if self.tol == 0 or recorded() or not readable(A):
            return None
        known = self._factorised
        same_kind = known is not None and (known[0].dtype, known[0].device) == (A.dtype, A.device)
        if known is None or not same_kind or not torch.equal(known[0], A):
            with torch.inference_mode(False):
                copy = A.detach().clone()
                known = self._factorised = copy, factorise(copy)
        return known[1]

    def _for_onnx(self, A: Tensor, step: int) -> Factorisation:
        """The factors of the layer's own dictionary as constants, since ONNX cannot factorise."""
        real = self._own()

        # This runs in another thread, which the exporter does not watch.
        def factors() -> list[Any]:
            matrix = self._by_step(real.detach().to_dense(), "dictionary")[step]
            return [t.cpu().numpy() for t in factorise(with_axes(matrix, 3))]

        found = in_another_thread(factors)
        return Factorisation(*(torch.tensor(t, dtype=A.dtype, device=A.device) for t in found))

    def _remember(self) -> None:
        """Keep a reference to the dictionary that an exporter cannot swap for one without
        values."""
        self._own = partial(identity, getattr(self, "dictionary", None))

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        super()._apply(fn, recurse)
        self._remember()
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "dictionary" and not torch.compiler.is_compiling():
            self._remember()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_factorised": None}
