"""Quadratic functions."""

import torch
from torch import Tensor

from .._batch import constant, dot, snap, squared_norm, total
from .._modes import readable
from ..operators import Identity, Matrix, NormalEquations, Operator, as_operator, is_identity
from ._base import Form, Function, Set
from ._kinds import KINDS


class Zero(Function):
    """The zero function, for a part of a problem that costs nothing.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.functions.Zero().value(torch.rand(2, 5))
        tensor([0., 0.])
    """

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return v

    def prox_conjugate(self, v: Tensor, step: Tensor) -> Tensor:
        return torch.zeros_like(v)

    def value(self, x: Tensor) -> Tensor:
        return constant(0.0, x).expand(x.shape[0])


class LeastSquares(Function):
    """``½‖Ax − target‖²``, the usual fit to data.

    Args:
        target: The data, of shape ``(N, ...)``.
        operator: ``A``, as an operator or a matrix. It is the identity if it is left out.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> fit = ppa.functions.LeastSquares(torch.tensor([[1.0]]), torch.tensor([[1.0, 1.0]]))
        >>> fit.value(torch.tensor([[1.0, 2.0]]))
        tensor([2.])
    """

    def __init__(self, target: Tensor, operator: Operator | Tensor | None = None) -> None:
        self.target = target
        self.operator = Identity() if operator is None else as_operator(operator)

    _spectrum: Tensor | None = None
    """The target's ``rfftn``, where a model has it at hand."""

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        if is_identity(self.operator):
            return (v + step * self.target) / (1 + step)
        equations = NormalEquations([self.operator, Identity()], v)
        solve = equations.solver([step.flatten(), constant(1.0, v)])
        return solve(v + step * self.operator.adjoint(self.target))

    def value(self, x: Tensor) -> Tensor:
        return squared_norm(self.operator(x) - self.target) / 2

    def form(self) -> Form | None:
        return Form("squares", self.target) if is_identity(self.operator) else None

    def gap_share(self, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        if not is_identity(self.operator):
            return super().gap_share(x, p)
        return self.value(x), squared_norm(x - self.target - p) / 2

    def gradient(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(self.operator(x) - self.target)

    def lipschitz(self, like: Tensor) -> Tensor:
        return self.operator.norm(like) ** 2

    def strong_convexity(self, like: Tensor) -> Tensor | None:
        A = self.operator
        if A.gram_scale:
            return constant(A.gram_scale, like)
        if not isinstance(A, Matrix) or A._wide:
            return None
        least, largest = A._values[:, 0], A._values[:, -1]
        if readable(least) and (least <= 1e-10 * largest).any():
            return None
        return 1 / snap(1 / least, per_octave=256)

    def conjugate_gradient(self, w: Tensor) -> Tensor:
        equations = NormalEquations([self.operator, Identity()], w)
        solve = equations.solver([constant(1.0, w), constant(0.0, w)])
        return solve(w + self.operator.adjoint(self.target))


class WeightedSquares(Function):
    """``½ Σ weight·|x − target|²``, where both broadcast against the batch ``x``.

    A zero weight leaves an entry unobserved.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> fit = ppa.functions.WeightedSquares(torch.zeros(1, 2), torch.tensor([[1.0, 0.0]]))
        >>> fit.value(torch.tensor([[2.0, 9.0]]))
        tensor([2.])
    """

    def __init__(self, target: Tensor, weight: Tensor) -> None:
        self.target, self.weight = target, weight

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return (v + step * self.weight * self.target) / (1 + step * self.weight)

    def prox_conjugate(self, v: Tensor, step: Tensor) -> Tensor:
        return KINDS["squares"].dual(v, step, self.target, self.weight)

    def value(self, x: Tensor) -> Tensor:
        return dot(x - self.target, self.gradient(x)) / 2

    def form(self) -> Form:
        return Form("squares", self.target, self.weight)

    def gap_share(self, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        value, slack = KINDS["squares"].share(x, p, self.target, self.weight)
        return total(value), total(slack)

    def gradient(self, x: Tensor) -> Tensor:
        return self.weight * (x - self.target)

    def lipschitz(self, like: Tensor) -> Tensor:
        return snap(self.weight.expand_as(like).flatten(1).amax(1), per_octave=256)


class Distance(Function):
    """``½‖x − centre‖²`` on the set ``domain``, and infinite off it; ``centre`` is ``(N, ...)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> near = ppa.functions.Distance(torch.tensor([[2.0, -2.0]]), ppa.functions.Box(0.0))
        >>> near.prox(torch.zeros(1, 2), torch.ones(1, 1))
        tensor([[1., 0.]])
    """

    def __init__(self, centre: Tensor, domain: Set) -> None:
        self.centre, self.domain, self.convex = centre, domain, domain.convex

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return self.domain.project((v + step * self.centre) / (1 + step))

    def value(self, x: Tensor) -> Tensor:
        return squared_norm(x - self.centre) / 2

    def strong_convexity(self, like: Tensor) -> Tensor:
        return constant(1.0, like)

    def conjugate_gradient(self, w: Tensor) -> Tensor:
        return self.domain.project(self.centre + w)
