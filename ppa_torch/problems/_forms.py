"""The two problem forms."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from .._batch import added
from .._tree import Node, mapped
from ..functions import Function
from ..operators import Identity, Operator
from ..operators._matrix import as_operator
from ._units import Units


class Yardstick(NamedTuple):
    """Lets a method estimate the objective from sums that its step has at hand.

    The estimate is ``misfit + ‖p₀‖·‖A₀x‖ + Σ complianceᵢ·‖pᵢ‖²``; the first term is a norm.
    """

    misfit: Tensor
    """``(N,)``."""
    compliance: Tensor
    """``(N, terms)``."""
    rounding: Tensor
    """``(N, terms)``: the squared size of the rounding error in each ``Aᵢx``."""
    caution: tuple[float, float, float] = (1.0, 1.0, 1.0)
    """A slow run's residual understates its error, so after ``k`` steps it is multiplied by
    ``k / caution[0]``, kept between the other two numbers."""
    slack_weight: float = 4.0
    """Of the TV term's slack over the objective."""


class Tuning(NamedTuple):
    """What a model knows about good steps. Without it, a short pilot run finds them."""

    penalties: Tensor
    """``(N, terms)``: each term's ADMM penalty at the first step."""
    growth: Tensor | None = None
    """``(1, terms)``: after ``k`` steps a penalty is ``1 + growth·k`` times the first."""
    ramp: float = 0.0
    """The ``k`` at which growth ends, so that the theory for constant steps applies."""
    yardstick: Yardstick | None = None


@dataclass(eq=False, kw_only=True)
class Problem(Node, ABC):
    """A batch of problems. Models override the hooks to say what they know."""

    _batch_shape: tuple[int, ...] | None = field(default=None, repr=False)
    _tuning: Tuning | None = field(default=None, repr=False)
    _method: str = field(default="admm", repr=False)
    _units: Units | None = field(default=None, repr=False)

    _sliceable: ClassVar[bool] = False
    """Whether every tensor held has a batch axis, so that samples can be taken out."""

    _check_every: ClassVar[int] = 1
    """The steps between stopping tests, where a test costs about as much as a step."""
    _refines_with_dual: ClassVar[bool] = False
    """Whether `_refine` reads ``p``."""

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

    def _tolerance(self, implicit: bool) -> float:
        """The default ``tol``."""
        return 1e-5

    def _refine(self, x: Any, p: Any) -> Any:
        """The point to report, given a method's primal and, if asked for, dual estimate."""
        return x

    def _gap(self, x: Any, p: Any) -> Tensor | None:
        """A bound on each sample's objective minus its optimum."""
        return None

    def _with_derivative(self, x: Any, may_read: bool) -> Any:
        """The solution ``x`` with its exact derivative attached, if a formula for it is known."""
        return None

    def _present(self, x: Any) -> Any:
        """``x`` as the user is given it."""
        return self._unbatch(self._restored(x))

    def _restored(self, x: Any) -> Any:
        return x if self._units is None else self._units.restore(x)

    def _unbatch(self, tree: Any) -> Any:
        shape = self._batch_shape
        return tree if shape is None else mapped(lambda x: x.reshape(shape + x.shape[1:]), tree)


class Term(NamedTuple):
    """``h(A x)``."""

    h: Function
    A: Operator = Identity()


class Block(NamedTuple):
    """A variable that starts at ``x0``, costs ``theta(x)`` and adds ``A x`` to the constraint."""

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


def _variable(name: str, value: Any) -> Tensor:
    if not isinstance(value, Tensor) or not (value.is_floating_point() or value.is_complex()):
        kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{name} is {kind}; expected a floating-point or complex tensor")
    if value.ndim < 2:
        raise ValueError(f"{name} has shape {tuple(value.shape)}; expected (N, ...), batch first")
    return value


@dataclass(eq=False)
class Composite(Problem):
    """``minimise f(x) + smooth(x) + Σ hᵢ(Aᵢx)``.

    Args:
        f: A function with a cheap proximal map.
        terms: Pairs ``(h, A)``, where ``A`` is an operator or a matrix.
        x0: The starting point, of shape ``(N, ...)``.
        smooth: A function with a Lipschitz gradient.
    """

    f: Function
    terms: Sequence[Term]
    x0: Tensor
    smooth: Function | None = None

    def __post_init__(self) -> None:
        _function("f", self.f)
        _variable("x0", self.x0)
        if not self.terms:
            raise ValueError("terms is empty; expected at least one pair (h, A)")
        self.terms = tuple(Term(_function("h", h), as_operator(A)) for h, A in self.terms)

    @property
    def like(self) -> Tensor:
        return self.x0

    @property
    def convex(self) -> bool:
        return self.f.convex and all(term.h.convex for term in self.terms)

    def objective(self, x: Tensor) -> Tensor:
        units = self._units
        x = x if units is None else units.remove(x)
        value = self.f.value(x) + added(h.value(A(x)) for h, A in self.terms)
        value = value if self.smooth is None else value + self.smooth.value(x)
        return value if units is None else units.restore_cost(value)

    def zero_duals(self) -> tuple[Tensor, ...]:
        """Zero in the range of each ``Aᵢ``."""
        return tuple(A._zero_image(self.x0) for _, A in self.terms)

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

    def _present(self, x: tuple[Tensor, ...]) -> Any:
        return self._unbatch(x[0] if len(x) == 1 else x)
