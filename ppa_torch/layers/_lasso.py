"""The LASSO layer."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor

from .. import _checks
from .._batch import as_complex, flatten_batch, table_of, widened, with_axes
from .._modes import exporting_onnx, readable, recorded
from .._threads import in_another_thread
from ..backends import Plan, backend_for, operator_kernel
from ..methods import ProximalGradient, as_method
from ..models import (
    LEAST_COLUMNS,
    Dictionary,
    Found,
    Gram,
    Variant,
    as_solution,
    by_working_sets,
    even_matrix,
    is_ill_conditioned,
    lasso_family,
    solved_exactly,
    with_the_rest,
)
from ..operators import Factorisation, Matrix, Unfactorised, factorise
from ..solver import Callback, Solution, full_precision
from ._base import SolverOptions, finished, one_sample, working
from ._lasso_inputs import as_labels, as_weights, check_dictionary, column_means, sparse_dictionary
from ._weighted import WeightedLayer, combined, stored

_LARGEST_DENSE = 2**26
"""A sparse dictionary with at most this many entries, zeros included, is faster as a dense one."""
_LARGEST_GRAM = 2**24


def identity(value: Any) -> Any:
    return value


def _in_double(A: Tensor) -> Factorisation:
    return factorise(widened(A))


class Lasso(WeightedLayer):
    """The LASSO: ``argmin ½‖Ax − b‖² + lam·‖x‖₁``. ``lam`` is ``m`` times scikit-learn's ``alpha``.

    On a CPU, a real problem without groups is solved to rounding by an active-set method, and has
    the exact solution's gradient. Otherwise ADMM runs, on one factorisation of ``A``. With many
    columns and few non-zeros, only the columns that matter are used. Zeros in the result are exact.

    Args:
        dictionary: ``A``, real or complex, dense or sparse, of shape ``(m, n)`` or one per sample
            ``(N, m, n)``. Leave it out if every call brings one.
        lam: A number, one per sample, or weights that broadcast against ``x``. A shape equal to
            the batch's is read as one per sample.
        positive: Keep ``x ≥ 0``.
        l2: Add ``l2/2·‖x‖²``, which makes this the elastic net.
        groups: Replace ``‖x‖₁`` by the sum of the Euclidean norms of groups of entries. Give a
            label for each column, lists of columns, or the size of equal, neighbouring groups.
        intercept: Add a constant to ``Ax`` that costs nothing. It is the result's last entry.
        group_weights: A factor on each group's norm, in the order of the lists or sorted labels.
        l1: With groups, add ``l1·‖x‖₁``, which makes this the sparse group LASSO.
        **options: `SolverOptions`. ``learn`` takes ``"lam"``, ``"steps"`` and ``"dictionary"``.

    Shape:
        ``(..., m)`` in, ``(..., n)`` out, or ``(..., n + 1)`` with an intercept.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.Lasso(torch.eye(3), lam=1.0)(torch.tensor([3.0, 0.5, -2.0]))
        tensor([ 2.,  0., -1.])
    """

    # A layer that was pickled without these takes them from here.
    positive: bool = False
    l2: float = 0.0
    groups: Any = None
    intercept: bool = False
    group_weights: tuple[float, ...] | None = None
    l1: float = 0.0
    _labels: Tensor | None = None
    _factorised: tuple[Any, Tensor, Any] | None = None

    _capturable = False  # Its factorisation waits for the device.

    def __init__(
        self,
        dictionary: Tensor | None = None,
        lam: float | Tensor = 0.05,
        positive: bool = False,
        l2: float = 0.0,
        groups: int | Sequence[Any] | Tensor | None = None,
        *,
        intercept: bool = False,
        group_weights: Sequence[float] | Tensor | None = None,
        l1: float = 0.0,
        **options: Unpack[SolverOptions],
    ) -> None:
        super().__init__(("lam", "steps", "dictionary"), **options)
        _checks.one_of("positive", positive, (False, True))
        _checks.number("l2", l2, closed=True)
        _checks.one_of("intercept", intercept, (False, True))
        _checks.number("l1", l1, closed=True)
        if groups is None and (l1 or group_weights is not None):
            raise ValueError("groups is None; expected some, since l1 or group_weights was given")
        self.positive, self.l2, self.intercept, self.l1 = positive, l2, intercept, l1
        if group_weights is not None:
            self.group_weights = tuple(map(float, group_weights))
            for weight in self.group_weights:
                _checks.number("group_weights", weight, closed=True)
        self.groups = getattr(groups, "tolist", lambda: groups)()
        self._hold_lam(lam)
        if dictionary is not None:
            dictionary = stored("dictionary", dictionary, or_complex=True)
            check_dictionary(dictionary)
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
            return self._as_one_op((*b.shape[:-1], A.shape[-1] + self.intercept), dtype, given)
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
        return self._solved(b, dictionary, lam, start, callback)

    def path(
        self, b: Tensor, lams: Sequence[float] | Tensor, dictionary: Tensor | None = None
    ) -> Tensor:
        """The *regularisation path*: the codes for each of ``lams``, along a new first axis.

        Each solve starts from the last, so give the largest weight first.
        """
        if not len(lams):
            raise ValueError("lams is empty; expected at least one weight")
        solutions: list[Any] = [None]
        for lam in lams:
            solutions.append(self._solved(b, dictionary, lam, None, None, solutions[-1]))
        return torch.stack([each.x for each in solutions[1:]])

    def _solved(
        self,
        b: Tensor,
        dictionary: Tensor | None,
        lam: float | Tensor | None,
        start: Any,
        callback: Callback | None,
        near: Solution | None = None,
    ) -> Solution:
        """``near`` is the solution for another weight, which each route uses in its own way."""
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
        check_dictionary(first)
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
            as_weights(w, batch_shape, first.shape[-1]) for w in self._lams(lam, "b", rows.real)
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
        near = None if empty else near
        lams = [self._by_group(one_sample(w), variant) for w in lams]
        small = first.layout == torch.strided or first.ndim == 3 or first.numel() <= _LARGEST_DENSE
        matrices = [(A.to_dense() if small else A).to(rows.dtype) for A in matrices]
        matrices = [one_sample(with_axes(A, 3)) if small else A for A in matrices]
        with full_precision(b):
            if self.intercept:
                means, level = [*map(column_means, matrices)], widened(rows).mean(1, keepdim=True)
                rows = rows - level.to(rows)
                if small:
                    matrices = [
                        A - m.unsqueeze(1).to(A) for A, m in zip(matrices, means, strict=True)
                    ]
            solution = self._routed(matrices, rows, lams, variant, shape, start, callback, near)
            if self.intercept:
                x = solution.x.reshape(-1, first.shape[-1])
                level = level - (means[-1] * widened(x)).sum(1, keepdim=True)
                solution.x = torch.cat([x, level.to(x)], 1).reshape(*shape, -1)
        return finished(
            solution, rows.dtype if rows.is_complex() else b.dtype, batch_shape if empty else None
        )

    def _routed(
        self,
        matrices: list[Tensor],
        b: Tensor,
        lams: list[Tensor],
        variant: Variant,
        shape: tuple[int, ...],
        start: Any,
        callback: Callback | None,
        near: Solution | None,
    ) -> Solution:
        """Solve exactly, or else on working sets, or else by steps with all the columns."""

        def whole(rows: Any, shape: tuple[int, ...], start: Any = None) -> Solution:
            def own(t: Tensor) -> Tensor:
                return t if rows is None or t.shape[0] == 1 or t.is_sparse else t[rows]

            dictionaries = self._dictionaries([*map(own, matrices)], variant)
            target = own(b).to(getattr(dictionaries[0].A, "matrix", b).dtype)
            families = [lasso_family(each, target, shape, variant) for each in dictionaries]
            return self._run(
                combined(families, [own(w).to(target.real) for w in lams]), start, callback
            )

        A, lam = matrices[0], lams[0]
        free = start is None and callback is None and self.tol != 0 and not self.per_iteration
        free = free and self.groups is None and not A.is_sparse and readable(A) and not recorded()
        tol, count = 1e-3 if self.tol is None else self.tol, A.shape[-1]
        wide = free and len(A) == 1 and count >= max(LEAST_COLUMNS, 2 * A.shape[1])
        if free and self._is_exact(A, lam):
            known = None if wide or len(A) * count**2 > _LARGEST_GRAM else self._cached(Gram.of, A)
            x0 = None if near is None else near.x.reshape(-1, count + self.intercept)[:, :count]
            x, rounds = solved_exactly(A, known, b, lam, variant, self.max_iter, x0)
            found = Found(x, rounds, rounds > 0, b.new_zeros(len(b)))
            backend = backend_for(b).NAME
            plan = Plan("active set", "exact", backend, None, (), "implicit", tol, known is None)
            if not found.converged.all():
                rest = (rounds == 0).nonzero()[:, 0]
                # With bad data all the samples take steps, so that the warning counts them all.
                tried = rest if b.isfinite().all() else torch.arange(len(b))
                found, plan = with_the_rest(found, plan, rest, whole(tried, (len(tried),)))
        elif wide and self.method in (None, "admm"):
            found, plan = by_working_sets(
                A[0], b, lam, variant, tol, lambda problem: self._run([problem], None, None),
                lambda rest: whole(rest, (len(rest),)),
            )  # fmt: skip
        else:
            return whole(None, shape, start if near is None else near.state)
        return as_solution(found, plan, A, b, lam, variant, shape)

    def _is_exact(self, A: Tensor, lam: Tensor) -> bool:
        """Whether the active-set kernel applies. Plain least squares is left to ADMM, which finds
        the shortest of many solutions."""
        fits = len(A) == 1 or len(A) * A.shape[2] ** 2 <= _LARGEST_GRAM
        if self.method is not None or not fits or operator_kernel("active_set", A) is None:
            return False
        return bool(self.positive or self.l2 or A.shape[1] >= A.shape[2] or lam.any(1).all())

    def _variant(self, A: Tensor) -> Variant:
        if self.groups is not None and (
            self._labels is None or self._labels.shape[1] != A.shape[-1]
        ):
            labels = as_labels(self.groups, A.shape[-1])
            if self.group_weights and len(self.group_weights) != labels.max() + 1:
                raise ValueError(
                    f"group_weights has {len(self.group_weights)} entries; expected one for each "
                    f"of the {labels.max() + 1} groups"
                )
            self._labels = labels
        groups = None if self._labels is None else self._labels.to(A.device)
        return Variant(self.positive, self.l2, groups, self.l1, self.tol != 0)

    def _by_group(self, lam: Tensor, variant: Variant) -> Tensor:
        return (
            lam * table_of(lam, self.group_weights)[variant.groups] if self.group_weights else lam
        )

    def _dictionaries(self, matrices: list[Tensor], variant: Variant) -> list[Dictionary]:
        """Each step's dictionary, with columns of like lengths. With fixed steps they are left as
        they are, since stored layers rely on those outputs.
        """
        if matrices[0].is_sparse:
            return [sparse_dictionary(A, variant.groups, self.intercept) for A in matrices]
        evened = [even_matrix(A, variant.groups) if self.tol != 0 else (A, None) for A in matrices]
        if isinstance(self.method and as_method(self.method), ProximalGradient):
            # As in LISTA, the steps share one step size, and each dictionary learns its own scale.
            norm = Unfactorised(evened[0][0]).norm(evened[0][0])
            return [Dictionary(Unfactorised(A, norm), norm**2, scales) for A, scales in evened]
        operators = [self._factorised_matrix(A, step) for step, (A, _) in enumerate(evened)]
        pairs = zip(operators, evened, strict=True)
        return [Dictionary(A, A._column_energy, scales) for A, (_, scales) in pairs]

    def _factorised_matrix(self, A: Tensor, step: int) -> Matrix:
        """An ill-conditioned matrix stays in double precision, so that its gap can close."""
        if exporting_onnx():
            return Matrix(A, _factorisation=self._for_onnx(A, step))
        if self.tol == 0 or recorded() or not readable(A):
            return Matrix(A)
        values, vectors = self._cached(_in_double, A)
        A = widened(A) if is_ill_conditioned(values) and not A.is_mps else A
        return Matrix(A, _factorisation=Factorisation(values.to(A.real), vectors.to(A)))

    def _cached(self, make: Callable[[Tensor], Any], A: Tensor) -> Any:
        """``make(A)``. The last result is reused only if ``A`` has the same values."""
        known = self._factorised
        kind = known and (known[0], known[1].dtype, known[1].device)
        if known is None or kind != (make, A.dtype, A.device) or not torch.equal(known[1], A):
            with torch.inference_mode(False):
                copy = A.detach().clone()
                known = self._factorised = make, copy, make(copy)
        return known[2]

    def _for_onnx(self, A: Tensor, step: int) -> Factorisation:
        """The factors of the layer's own dictionary as constants, since ONNX cannot factorise."""
        real = self._own()

        # This runs in another thread, which the exporter does not watch.
        def factors() -> list[Any]:
            matrix = self._by_step(real.detach().to_dense(), "dictionary")[step]
            matrix = matrix - matrix.mean(-2, keepdim=True) if self.intercept else matrix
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
