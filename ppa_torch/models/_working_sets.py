"""A LASSO with many columns, solved on the few that matter (Johnson and Guestrin 2015).

Each sample is solved on the columns that correlate best with it. One product with the whole
dictionary then shows whether any other column should enter. If so, the set is chosen again, twice
as large. A sample whose support turns out to be large is solved with all the columns.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._batch import constant
from .._tree import mapped
from ..backends import Plan
from ..methods import ADMMState
from ..operators import Matrix, Unfactorised, times
from ..solver import Solution
from ..tuning import Schedule
from ._sparse_code import Dictionary, SparseCode, Variant, column_scales, even_matrix, lasso_family

_SIZES = (48, 96, 192, 384)
LEAST_COLUMNS = 1024


class Found(NamedTuple):
    x: Tensor
    iterations: Tensor
    converged: Tensor
    residual: Tensor


def _of(solution: Solution, x: Tensor) -> Found:
    return Found(x, solution.iterations, solution.converged, solution.residual)


def chosen_columns(A: Tensor, columns: Tensor) -> Tensor:
    """The chosen columns of each sample, as ``(N, m, size)``."""
    return (
        A.gather(1, columns.view(1, -1).expand(len(A), -1))
        .unflatten(1, columns.shape)
        .movedim(1, 0)
    )


def by_working_sets(
    A: Tensor,
    b: Tensor,
    lam: Tensor,
    variant: Variant,
    tol: float,
    solve: Callable[[SparseCode], Solution],
    whole: Callable[[Tensor], Solution],
) -> tuple[Found, Plan]:
    """Solve for an ``(m, n)`` matrix ``A``. ``whole(indices)`` solves samples with all the
    columns."""
    lam, count, fixed = lam.expand(len(b), -1), A.shape[1], A.detach()
    pending, done, parts, dense = torch.arange(len(b), device=b.device), [], [], []
    # These rows are enough to tell a column's scale, for the ranking.
    some_rows = fixed[:: max(len(A) // 32, 1)]
    units = column_scales((some_rows.conj() * some_rows).real.sum(0, keepdim=True).sqrt())

    def best(correlations: Tensor, x: Tensor, size: int) -> Tensor:
        excess = (correlations if variant.positive else correlations.abs()) - lam[pending].detach()
        return (excess / units).masked_fill(x != 0, torch.inf).topk(size, 1, sorted=False).indices

    with torch.no_grad():  # Strong columns hide weak ones, so a least-squares fit takes them out.
        x = b.new_zeros(len(b), count)
        columns = best(b @ fixed.conj(), x, _SIZES[0] // 2)
        basis = torch.linalg.qr(chosen_columns(fixed, columns)).Q
        x = x.scatter(1, columns, 1.0)
        correlations = (b - times(times(b, basis.conj()), basis.mT)) @ fixed.conj()
    for size in _SIZES:
        columns = best(correlations, x, size)
        chosen = chosen_columns(A, columns)
        even, scales = even_matrix(chosen)
        few = Matrix(even)
        weights = lam[pending].expand(-1, count).gather(1, columns)
        family = lasso_family(
            Dictionary(few, few._column_energy, scales), b[pending], (len(pending),), variant
        )
        solution = solve(family(weights))
        found = _of(solution, x.new_zeros(len(pending), count).scatter(1, columns, solution.x))
        with torch.no_grad():
            x, correlations = (
                found.x.detach(),
                (b[pending] - times(solution.x, chosen.mT)) @ A.conj(),
            )
            outside = (correlations if variant.positive else correlations.abs()).scatter(
                1, columns, 0.0
            )
            entering = (outside > lam[pending] * (1 + tol)).sum(1)
            finished = entering == 0
            crowded = ~finished & (
                ((x != 0).sum(1) > 0.75 * size) & (entering > _SIZES[-1]) | (size == _SIZES[-1])
            )
        done.append(pending[finished])
        parts.append(mapped(lambda t, kept=finished: t[kept], found))
        dense.append(pending[crowded])
        pending, x, correlations = (t[~(finished | crowded)] for t in (pending, x, correlations))
        if not len(pending):
            break
    order, plan = torch.cat(done), replace(solution.plan, working_sets=True)
    found = mapped(lambda *pieces: torch.cat(pieces), *parts)
    found = mapped(lambda t: t.new_zeros(len(b), *t.shape[1:]).index_copy(0, order, t), found)
    rest = torch.cat(dense)
    return with_the_rest(found, plan, rest, whole(rest)) if len(rest) else (found, plan)


def with_the_rest(found: Found, plan: Plan, rest: Tensor, solution: Solution) -> tuple[Found, Plan]:
    """Put in the samples ``rest``, which a quicker route has left. ``solution`` is that of those
    samples, or of all."""
    reason = f"{len(rest)} samples were left to {solution.plan.method} with all the columns."

    def merged(t: Tensor, new: Tensor) -> Tensor:
        return t.index_copy(0, rest, (new[rest] if len(new) == len(t) else new).to(t))

    found = mapped(merged, found, _of(solution, solution.x))
    return found, replace(plan, reasons=(*plan.reasons, reason))


class _Known(NamedTuple):
    """Stands for a `Reader`, where the answer is known already."""

    build: Callable[[], SparseCode]
    batch_shape: tuple[int, ...]
    x: Tensor

    @property
    def problem(self) -> SparseCode:
        return self.build()

    def point(self, state: Any) -> tuple[Tensor, None]:
        return self.x, None

    def unbatch(self, tree: Any) -> Any:
        return mapped(lambda t: t.reshape(self.batch_shape + t.shape[1:]), tree)


def as_solution(
    found: Found,
    plan: Plan,
    A: Tensor,
    b: Tensor,
    lam: Tensor,
    variant: Variant,
    batch_shape: tuple[int, ...],
) -> Solution:
    """The solution for an ``(N or 1, m, n)`` matrix. Its state is worked out when it is read."""

    b, lam, version = b.detach().clone(), lam.detach().clone(), A.is_inference() or A._version

    @functools.cache
    def build() -> SparseCode:
        if version != (A.is_inference() or A._version):  # A copy would cost as much as the solve.
            raise RuntimeError(
                "the dictionary has been modified by an inplace operation since the solve; read "
                "the solution's objective, gap or state before that"
            )
        even, scales = even_matrix(A.detach(), variant.groups)
        dictionary = Dictionary(Unfactorised(even), constant(1.0, b), scales)
        return lasso_family(dictionary, b, batch_shape, variant)(lam)

    def state() -> ADMMState:
        problem, zeros = build(), b.real.new_zeros(len(b), 1)
        x = problem._scaled(problem._units.remove(reader.x))
        return ADMMState(x, (-problem.f.gradient(x),), Schedule(zeros, zeros))

    reader: Any = _Known(build, batch_shape, found.x.detach().clone())
    x, iterations, converged, residual = reader.unbatch(found)
    return _LazySolution(x, state, iterations, converged, residual, reader, plan=plan)


class _LazySolution(Solution):
    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        return value() if name == "state" and callable(value) else value
