"""ADMM that touches one block of a partitioned operator at a time."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._batch import added, along, constant, relative, squared_norm
from .._tree import mapped, tensors
from ..functions import Blockwise, Function
from ..operators import Identity, NormalEquations, Operator, Row
from ..problems import Composite, squared_norms
from ._base import POSITIVE, RELAXATION, Method, Penalty, Residual, Setting, Step, per_term
from ._primal_dual import dual_steps

_Vector = tuple[Tensor, ...]


class Grid(NamedTuple):
    """The variables of block splitting: ``yᵢⱼ = Aᵢⱼxᵢⱼ``, ``xᵢⱼ = xⱼ`` and ``yᵢ = Σⱼyᵢⱼ``."""

    x: _Vector
    y: _Vector
    local_x: tuple[_Vector, ...]
    local_y: tuple[_Vector, ...]


def _partition(problem: Composite) -> tuple[list[Function], list[list[Operator]], _Vector]:
    """Each column's function, the operators by row and column, and each column's start."""
    rows = [A for _, A in problem.terms if isinstance(A, Row)]
    if isinstance(problem.f, Blockwise) and len(rows) == len(problem.terms):
        starts = problem.f.packing.split(problem.x0)
        return list(problem.f.functions), [list(row.operators) for row in rows], starts
    return [problem.f], [[A] for _, A in problem.terms], (problem.x0,)


@dataclass(frozen=True, eq=False)
class BlockSplittingADMM(Method[Composite, Grid]):
    """Block splitting (Parikh and Boyd 2014) for ``Σⱼ fⱼ(xⱼ) + Σᵢ hᵢ(Σⱼ Aᵢⱼxⱼ)``.

    Each ``Aᵢⱼ`` is factorised on its own. A problem that is not given as a grid of
    blocks counts as one column, or as one row if it is `Separable`.

    Args:
        penalty: One number, or one per row. Self-chosen by default.
        relaxation: In ``(0, 2)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.lasso(torch.eye(2), torch.tensor([3.0, -2.0]), lam=1.0)
        >>> ppa.solve(problem, ppa.methods.BlockSplittingADMM(), tol=1e-6).x.round(decimals=2)
        tensor([ 2., -1.])
    """

    penalty: Penalty = None
    relaxation: Setting = 1.8
    _norms: Tensor | None = field(default=None, repr=False, kw_only=True)

    ranges = {"penalty": POSITIVE, "relaxation": RELAXATION}

    def configure(self, problem: Composite) -> Self:
        norms = squared_norms(problem)
        penalty = (
            dual_steps(problem, norms, steady_state=True) if self.penalty is None else self.penalty
        )
        return replace(
            self, penalty=per_term(penalty, len(problem.terms), problem.x0), _norms=norms
        )

    def _weights(self) -> tuple[Tensor, Tensor]:
        """The penalty on every ``x``, and on each row's ``y``."""
        assert isinstance(self.penalty, Tensor)
        assert self._norms is not None
        return (self.penalty * self._norms).mean(1) / 4, self.penalty

    def init(self, problem: Composite) -> Grid:
        _, operators, x = _partition(problem)
        local_y = tuple(tuple(A(part) for A, part in zip(row, x, strict=True)) for row in operators)
        return Grid(x, tuple(added(row) for row in local_y), (x,) * len(operators), local_y)

    def stepper(self, problem: Composite) -> Step[Grid]:
        (functions, operators, like), (rho, sigma) = _partition(problem), self._weights()
        rows, columns = range(len(operators)), range(len(functions))
        solvers = [
            [
                NormalEquations([Identity(), A], like[j]).solver([rho, sigma[:, i]])
                for j, A in enumerate(row)
            ]
            for i, row in enumerate(operators)
        ]
        alpha = constant(self.relaxation, rho)

        def onto_graph(v: Grid, i: int, j: int) -> Tensor:
            x, y = v.local_x[i][j], v.local_y[i][j]
            return solvers[i][j](
                along(rho, x) * x + operators[i][j].adjoint(along(sigma[:, i], y) * y)
            )

        def separately(v: Grid) -> Grid:
            x = tuple(functions[j].prox(v.x[j], along(1 / rho, v.x[j])) for j in columns)
            y = tuple(problem.terms[i].h.prox(v.y[i], along(1 / sigma[:, i], v.y[i])) for i in rows)
            local_x = tuple(tuple(onto_graph(v, i, j) for j in columns) for i in rows)
            local_y = tuple(tuple(operators[i][j](local_x[i][j]) for j in columns) for i in rows)
            return Grid(x, y, local_x, local_y)

        def together(v: Grid) -> Grid:
            x = tuple(
                (v.x[j] + added(v.local_x[i][j] for i in rows)) / (len(rows) + 1) for j in columns
            )
            excess = [(v.y[i] - added(v.local_y[i])) / (len(columns) + 1) for i in rows]
            local_y = tuple(tuple(y + excess[i] for y in v.local_y[i]) for i in rows)
            return Grid(x, tuple(v.y[i] - excess[i] for i in rows), (x,) * len(rows), local_y)

        def length(v: Grid) -> Tensor:
            x_squares = added(squared_norm(t) for t in tensors((v.x, v.local_x)))
            y_squares = [added(squared_norm(t) for t in (v.y[i], *v.local_y[i])) for i in rows]
            return rho * x_squares + (sigma * torch.stack(y_squares, 1)).sum(1)

        def step(v: Grid) -> tuple[Grid, Residual]:
            half = separately(v)
            change = mapped(torch.sub, together(mapped(lambda a, b: 2 * a - b, half, v)), half)
            new = mapped(lambda a, d: a + along(alpha, d) * d, v, change)
            return new, lambda: relative(length(change), length(new))

        return step

    def result(self, problem: Composite, state: Grid) -> tuple[Tensor, _Vector]:
        (functions, _, _), (rho, sigma) = _partition(problem), self._weights()
        x = [f.prox(v, along(1 / rho, v)) for f, v in zip(functions, state.x, strict=True)]
        steps = [along(sigma[:, i], y) for i, y in enumerate(state.y)]
        p = tuple(
            h.prox_conjugate(t * y, t)
            for (h, _), t, y in zip(problem.terms, steps, state.y, strict=True)
        )
        return (x[0] if functions[0] is problem.f else torch.cat([t.flatten(1) for t in x], 1)), p
