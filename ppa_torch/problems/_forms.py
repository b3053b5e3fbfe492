"""The two problem forms."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._batch import added
from .._tree import Node
from ..functions import Function
from ..operators import Identity, Operator, as_operator
from ._advice import Advice
from ._units import OWN_UNITS, Units


@dataclass(eq=False, kw_only=True)
class Problem(Node, ABC):
    """A batch of problems. This class is all that the solver knows of a model.

    A model of your own subclasses `Composite` or `Separable`, and overrides what it knows better.

    Args:
        advice: Step sizes, stop and default method. If it is left out, it is read off the parts.
        batch_shape: The shape into which the results' batch axis is unfolded.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.trend_filter(torch.tensor([0.0, 4.0]), lam=1.0, order=1)
        >>> isinstance(problem, ppa.Problem), problem.convex
        (True, True)
    """

    advice: Advice | None = field(default=None, repr=False)
    batch_shape: tuple[int, ...] | None = field(default=None, repr=False)

    @property
    @abstractmethod
    def like(self) -> Tensor:
        """A tensor with the problem's batch size, precision and device."""

    @property
    @abstractmethod
    def convex(self) -> bool:
        """Whether every function is convex."""

    @abstractmethod
    def objective(self, x: Any) -> Tensor:
        """Each sample's objective at ``x``, which has one batch axis. Constraints count as zero."""

    def answer(self, x: Any, multipliers: Callable[[], Any]) -> Any:
        """The point to report, given a method's iterate. The other members all take this point."""
        return x

    def gap(self, x: Any, multipliers: Any) -> Tensor | None:
        """An upper bound on each sample's objective minus its optimum, if one is known."""
        return None

    def derivative(self, x: Any, may_read: bool) -> Any:
        """The solution ``x`` with its exact derivative attached, if a formula for it is known.

        Unless ``may_read``, no tensor's values may be read on the host.
        """
        return None

    def present(self, x: Any) -> Any:
        """``x`` as the user is given it, such as cropped or split into parts."""
        return x


class Term(NamedTuple):
    """One term ``h(Ax)`` of a `Composite` problem. A plain pair ``(h, A)`` serves as well.

    Attributes:
        h: A function from `ppa_torch.functions`, or one of your own.
        A: The operator whose output ``h`` measures; by default the identity.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> tv = ppa.Term(ppa.functions.TVNorm(0.1), ppa.operators.Gradient())
        >>> tv.h.value(tv.A(torch.ones(2, 3, 8, 8)))
        tensor([0., 0.])
    """

    h: Function
    A: Operator = Identity()


class Block(NamedTuple):
    """One variable of a `Separable` problem.

    Attributes:
        theta: The variable's cost, a function from `ppa_torch.functions`.
        A: The operator by which it enters the constraint.
        x0: Its starting point, of shape ``(N, ...)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> sparse = ppa.Block(ppa.functions.L1(), ppa.operators.Identity(), torch.zeros(1, 5))
        >>> sparse.theta.value(sparse.x0)
        tensor([0.])
    """

    theta: Function
    A: Operator
    x0: Tensor


def _function(name: str, value: Any) -> Function:
    if not isinstance(value, Function):
        raise TypeError(
            f"{name} is a {type(value).__name__}; expected a Function "
            "(wrap a proximal map in ppa.functions.Prox)"
        )
    return value


def checked_terms(terms: Sequence[Any]) -> tuple[Term, ...]:
    return tuple(Term(_function("h", h), as_operator(A)) for h, A in terms)


def _variable(name: str, value: Any) -> Tensor:
    if not isinstance(value, Tensor) or not (value.is_floating_point() or value.is_complex()):
        kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{name} is {kind}; expected a floating-point or complex tensor")
    if value.ndim < 2:
        raise ValueError(f"{name} has shape {tuple(value.shape)}; expected (N, ...), batch first")
    return value


@dataclass(eq=False)
class Composite(Problem):
    """The problem ``minimise f(x) + smooth(x) + Σ hᵢ(Aᵢx)``, for `solve`.

    Args:
        f: A function from `ppa_torch.functions`. It is usually the fit to the data.
        terms: Pairs ``(h, A)`` of a function and an operator or a matrix. They are usually the
            priors and the constraints.
        x0: The starting point, of shape ``(N, ...)``. The solution has the same shape.
        smooth: A function whose gradient is Lipschitz. Some methods take gradient steps on it.
        advice: Step sizes, stop and default method. If it is left out, it is read off the parts.
        batch_shape: The shape into which the results' batch axis is unfolded.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> y = torch.rand(2, 3, 16, 16)
        >>> blur = ppa.operators.Convolution(ppa.kernels.gaussian(1.0), shape=(16, 16))
        >>> tv = (ppa.functions.TVNorm(0.01), ppa.operators.Gradient())
        >>> deblurring = ppa.Composite(ppa.functions.LeastSquares(y, blur), [tv], x0=y)
        >>> ppa.solve(deblurring, tol=1e-3).x.shape
        torch.Size([2, 3, 16, 16])
    """

    f: Function
    terms: Sequence[Term]
    x0: Tensor
    smooth: Function | None = None
    _units: Units = field(default=OWN_UNITS, repr=False, kw_only=True)
    _as_stored: Callable[[], Problem] | None = field(default=None, repr=False, kw_only=True)
    """Builds the same problem as format 1 posed it, for a stored layer with fixed steps."""
    _sets_met: int = field(default=0, repr=False, kw_only=True)
    """How many of the last constraints need no recheck, since the answer meets them or the advised
    criterion allows for them.
    """

    def __post_init__(self) -> None:
        _function("f", self.f)
        _variable("x0", self.x0)
        if not self.terms:
            raise ValueError("terms is empty; expected at least one pair (h, A)")
        self.terms = checked_terms(self.terms)

    @property
    def like(self) -> Tensor:
        return self.x0

    @property
    def convex(self) -> bool:
        return self.f.convex and all(term.h.convex for term in self.terms)

    def objective(self, x: Tensor) -> Tensor:
        x = self._units.remove(x)
        value = self.f.value(x) + added(h.value(A(x)) for h, A in self.terms)
        value = value if self.smooth is None else value + self.smooth.value(x)
        return self._units.restore_cost(value)

    def answer(self, x: Tensor, multipliers: Callable[[], Any]) -> Tensor:
        return self._units.restore(x)

    def zero_duals(self) -> tuple[Tensor, ...]:
        """Zero in the range of each ``Aᵢ``."""
        return tuple(torch.zeros_like(A._blank_image(self.x0)) for _, A in self.terms)

    def pull(self, duals: Sequence[Tensor]) -> Tensor:
        """``Σ Aᵢᵀpᵢ``."""
        return added([term.A.adjoint(p) for term, p in zip(self.terms, duals, strict=True)])


@dataclass(eq=False)
class Separable(Problem):
    """``minimise Σ θᵢ(xᵢ)`` subject to ``Σ Aᵢxᵢ = b``, or ``≥ b`` if ``inequality``.

    The solution is a tuple with one tensor per block, or the tensor itself if there is one block.

    Args:
        blocks: Triples ``(theta, A, x0)``, where ``x0`` has shape ``(N, ...)``.
        b: The right-hand side, of shape ``(N, ...)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> same, start = ppa.operators.Identity(), torch.zeros(1, 2)
        >>> spikes = ppa.Block(ppa.functions.L1(1.0), same, start)
        >>> rest = ppa.Block(ppa.functions.LeastSquares(start), same, start)
        >>> problem = ppa.Separable([spikes, rest], b=torch.tensor([[3.0, -2.0]]))
        >>> ppa.solve(problem).x[0].round(decimals=2)
        tensor([[ 2., -1.]])
    """

    blocks: Sequence[Block]
    b: Tensor
    inequality: bool = False

    def __post_init__(self) -> None:
        _variable("b", self.b)
        if not self.blocks:
            raise ValueError("blocks is empty; expected at least one triple (theta, A, x0)")
        self.blocks = tuple(
            Block(_function("theta", theta), as_operator(A), _variable("x0", x0))
            for theta, A, x0 in self.blocks
        )

    @property
    def like(self) -> Tensor:
        return self.blocks[0].x0

    @property
    def convex(self) -> bool:
        return all(block.theta.convex for block in self.blocks)

    def objective(self, x: Tensor | Sequence[Tensor]) -> Tensor:
        parts = (x,) if isinstance(x, Tensor) else x
        return added(
            block.theta.value(part) for block, part in zip(self.blocks, parts, strict=True)
        )

    def present(self, x: tuple[Tensor, ...]) -> Any:
        return x[0] if len(x) == 1 else x
