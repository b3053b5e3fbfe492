"""The augmented Lagrangian method and its proximal point forms."""

from dataclasses import dataclass

from torch import Tensor

from .. import _checks
from .._batch import added, along, constant
from ..operators import Identity, NormalEquations, Operator, adjoint_of
from ..problems import Problem, Recast, Separable, Subproblem, UnsuitableError
from ._base import POSITIVE, RELAXATION, Residual, Setting, Step
from ._separable import BlockState, SeparableMethod, images_of, require_easy


@dataclass(frozen=True, eq=False)
class ALM(SeparableMethod):
    """The augmented Lagrangian method (Hestenes 1969, Powell 1969), for one block.

    Args:
        penalty: Any ``β > 0``. Self-chosen by default.
        delta: Adds ``δ/2·‖x − xᵏ‖²`` with ``δ = delta·β‖A‖²``, which makes the method a proximal
            point algorithm in both variables.
        relaxation: In ``(0, 2)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> cost = ppa.functions.LeastSquares(torch.tensor([[3.0, 0.0]]))
        >>> block = ppa.Block(cost, ppa.operators.Matrix(torch.ones(1, 2)), torch.zeros(1, 2))
        >>> problem = ppa.Separable([block], torch.ones(1, 1))
        >>> ppa.solve(problem, ppa.methods.ALM()).x.round(decimals=2)
        tensor([[ 2., -1.]])
    """

    delta: float = 0.0
    relaxation: Setting = 1.0

    ranges = {"penalty": POSITIVE, "relaxation": RELAXATION}

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.number("delta", self.delta, closed=True)

    def _recast(self, problem: Problem) -> Recast:
        recast = super()._recast(problem)
        if len(recast.problem.blocks) > 1:
            raise UnsuitableError("it minimises over one block at once, under an equality")
        require_easy(recast.problem.blocks, "")
        return recast

    def stepper(self, problem: Separable) -> Step[BlockState]:
        (theta, A, like), b = problem.blocks[0], problem.b
        delta, beta = self.delta * self._beta * A.norm(like) ** 2, along(self._beta, b)
        operators = [A, Identity()] if self.delta else [A]
        minimise = Subproblem(theta, operators, like).solver([self._beta, delta][: len(operators)])
        alpha = constant(self.relaxation, b)

        def step(state: BlockState) -> tuple[BlockState, Residual]:
            (old,) = state.centres
            x = minimise(A.adjoint(state.p - beta * b) - along(delta, old) * old)
            violation = A(x) - b
            p = state.p + along(alpha, b) * beta * violation
            new = BlockState((x,), (old + along(alpha, x) * (x - old),), p)
            moves = (
                [violation, along(delta / self._beta / A.norm(like), x) * (x - old)]
                if self.delta
                else [violation]
            )
            return new, lambda: self._residual(moves, [violation + b], p)

        return step


@dataclass(frozen=True, eq=False)
class ProximalALM(SeparableMethod):
    """Proximal point algorithms with a designed metric, whose blocks are solved in parallel.

    A block's metric is ``βAᵀA + δI``, or ``rI`` if it is *balanced*: its subproblem is then a plain
    proximal map, and the multiplier's step solves with ``AAᵀ/r``. One block gives the proximal
    forms of ALM and the balanced ALM (He and Yuan 2021); two give the parallel proximal point
    algorithm and its balanced form. Any positive settings converge.

    Args:
        penalty: ``β``. Self-chosen by default.
        delta: ``δ``, relative to the matrix that it is added to.
        relaxation: In ``(0, 2)``.
        order: ``"primal-dual"`` or ``"dual-primal"``.
        balanced: ``True`` for every block, or the indices of some.
        stiffness: ``r``, in units of ``β‖A‖²``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.lasso(torch.eye(2), torch.tensor([3.0, -2.0]), lam=1.0)
        >>> ppa.solve(problem, ppa.methods.ProximalALM(balanced=True), tol=1e-6).x.round(decimals=2)
        tensor([ 2., -1.])
    """

    delta: Setting = 0.01
    relaxation: Setting = 1.5
    order: str = "primal-dual"
    balanced: bool | tuple[int, ...] = False
    stiffness: Setting = 0.5

    ranges = {
        "penalty": POSITIVE,
        "delta": POSITIVE,
        "relaxation": RELAXATION,
        "stiffness": POSITIVE,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.one_of("order", self.order, ("primal-dual", "dual-primal"))

    def _is_balanced(self, index: int) -> bool:
        return self.balanced if isinstance(self.balanced, bool) else index in self.balanced

    def _recast(self, problem: Problem) -> Recast:
        recast = super()._recast(problem)
        blocks = [b for i, b in enumerate(recast.problem.blocks) if not self._is_balanced(i)]
        require_easy(blocks, " unless the block is balanced")
        return recast

    def stepper(self, problem: Separable) -> Step[BlockState]:
        b, beta = problem.b, self._beta
        delta, alpha = constant(self.delta, b), constant(self.relaxation, b)
        solvers, shifts, norms = [], [], [A.norm(like) for _, A, like in problem.blocks]
        dual_operators: list[Operator] = [Identity()]
        dual_weights = [delta / beta * bool(self.balanced)]
        for i, (theta, A, like) in enumerate(problem.blocks):
            unit = beta * norms[i] ** 2
            if self._is_balanced(i):
                shifts.append(constant(self.stiffness, b) * unit)
                solvers.append(Subproblem(theta, [Identity()], like).solver(shifts[-1:]))
                dual_operators.append(adjoint_of(A))
                dual_weights.append(1 / shifts[-1])
            else:
                shifts.append(delta * unit)
                solvers.append(Subproblem(theta, [A, Identity()], like).solver([beta, shifts[-1]]))
                dual_weights[0] = dual_weights[0] + 1 / beta
        ascend = NormalEquations(dual_operators, b).solver(dual_weights)

        def descend(old: tuple[Tensor, ...], images: list[Tensor], p: Tensor) -> list[Tensor]:
            x = []
            for i, block in enumerate(problem.blocks):
                multiplier = p if self._is_balanced(i) else p - along(beta, p) * images[i]
                x.append(
                    solvers[i](block.A.adjoint(multiplier) - along(shifts[i], old[i]) * old[i])
                )
            return x

        def step(state: BlockState) -> tuple[BlockState, Residual]:
            old, before = state.centres, images_of(problem, state.centres)
            if self.order == "primal-dual":
                x = descend(old, before, state.p)
                change = ascend(2 * added(images_of(problem, x)) - added(before) - b)
            else:
                change = ascend(added(before) - b)
                x = descend(old, before, state.p + 2 * change)
            centres = tuple(a + along(alpha, a) * (new - a) for a, new in zip(old, x, strict=True))
            p = state.p + along(alpha, b) * change

            def measure() -> Tensor:
                images = images_of(problem, x)
                moves = [along(n, a) * (new - a) for n, a, new in zip(norms, old, x, strict=True)]
                return self._residual(
                    [added(images) - b, change / along(beta, b), *moves], images, p
                )

            return BlockState(tuple(x), centres, p), measure

        return step
