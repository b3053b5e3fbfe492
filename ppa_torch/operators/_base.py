"""The interface of a linear map, and the pointwise maps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._batch import along, constant, seeded_noise, snap, squared_norm, tiny, with_axes
from .._formulas import formula
from .._tree import Node, changed
from ._structure import Structure

Solver = Callable[[Tensor], Tensor]
CirculantSolver = Callable[[Tensor, Tensor], Solver]
"""``(weight, symbol) ↦`` a solver for ``weight·AᵀA + C``, where ``C`` has that ``rfftn`` symbol."""
JointSolver = Callable[[Sequence[Tensor], Tensor], Solver]
"""The same for several maps, with a weight for each."""


class Fit(NamedTuple):
    """The data of a fit, the weight of each entry, and the fidelity's name."""

    y: Tensor
    mask: Tensor | None
    fidelity: str


def _algebra() -> ModuleType:
    """The classes of combined operators, which are built on this module."""
    from . import _compound

    return _compound


class _AdjointOf:
    """Unlike a property, this lets a subclass keep its own ``H``, such as an image's height."""

    def __get__(self, A: Any, owner: Any = None) -> "Operator":
        return self if A is None else _algebra().Adjoint(A)  # type: ignore[return-value]


class Operator(Node, ABC):
    """A linear map ``A`` that acts on each sample of a batch.

    A subclass defines ``__call__`` and ``adjoint``. The other members describe ``AᵀA``, so that
    the normal equations can be solved directly; ``like`` is a tensor from the domain.

    Operators combine as matrices do: ``A @ B`` applies ``B`` and then ``A``, and ``A + B``,
    ``A - B``, ``2 * A`` and the adjoint ``A.H`` are operators too.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> class Flip(ppa.operators.Operator):
        ...     def __call__(self, x):
        ...         return x.flip(-1)
        ...     adjoint = __call__
        >>> Flip().adjoint(torch.tensor([[1.0, 2.0]]))
        tensor([[2., 1.]])
    """

    gram_scale: float | None = None
    """``c`` if ``AᵀA = c·I``, and otherwise ``None``."""

    _sources: ClassVar[tuple[str, ...]] = ()
    """The attributes that hold the tensors from which the operator was built."""

    _batch_first: ClassVar[bool] = True
    """Whether a tensor that it holds, if it has the variable's axes, has the batch axis first."""

    _broadcasts: bool = False
    """Whether its tensors broadcast against the axes on which it does not act, which it keeps."""

    _rule: ClassVar[str | None] = None
    """The name of its term's step rule under a direct solve, if that is not the usual one."""

    _holds_factors: ClassVar[bool] = True
    """Whether it is linear in each of its tensors, and those broadcast against its data."""

    _complex_data: bool = False
    """Whether its result is complex, whatever it is applied to."""

    __array_ufunc__ = None  # NumPy's numbers then leave ``number * A`` to the operator.

    def __init_subclass__(cls) -> None:
        """A class with a map of its own is no longer what its parent says it is."""
        if {"__call__", "adjoint"} & vars(cls).keys():
            for name in {"_structure", "_cheaper_fit", "gram_product"} - vars(cls).keys():
                setattr(cls, name, getattr(Operator, name))

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """``A x``."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """``Aᵀ y``."""

    H = _AdjointOf()
    """The adjoint, as an operator."""

    def __matmul__(self, other: Any) -> Any:
        return self(other) if isinstance(other, Tensor) else _algebra().Product(self, other)

    def __rmatmul__(self, other: Any) -> "Operator":
        return _algebra().Product(other, self)

    def __add__(self, other: Any) -> "Operator":
        return _algebra().Sum(self, other)

    def __radd__(self, other: Any) -> "Operator":
        return self if type(other) is int and other == 0 else _algebra().Sum(other, self)

    def __sub__(self, other: Any) -> "Operator":
        return self + Identity(-1.0) @ other

    def __mul__(self, factor: complex | Tensor) -> "Operator":
        return _algebra().multiple(factor, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex | Tensor) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1.0

    def _simplest(self) -> "Operator":
        """The same map, with parts merged wherever they can be."""
        return self

    def _cheaper_fit(self, fit: Fit) -> tuple["Operator", Fit]:
        """An operator and data that have the same best ``x``, and are cheaper to solve for."""
        return self, fit

    def _doubt(self, y: Tensor) -> str:
        """Why the data ``y`` seem not to follow this operator's conventions, if they do not."""
        return ""

    def _channels_of(self, count: int) -> int:
        """The length of the result's second axis, given that of the argument."""
        return count

    @property
    def _data_axes(self) -> int:
        """The result's axes after those of samples and channels, or 0 if it does not say."""
        return getattr(self, "ndim", 0)

    def _behind(self, size: list[int], is_complex: bool) -> tuple[list[int], bool]:
        """The shape of the argument and whether it is complex, given those of the result."""
        return size, is_complex

    def _structure(self, like: Tensor) -> Structure | None:
        """The standard map that this one is on tensors such as ``like``, if any."""
        return None

    def _blank_image(self, like: Tensor) -> Tensor:
        """A tensor from the range, whose values do not matter."""
        return self(like.detach()).detach()

    def _source_tensors(self) -> dict[str, Tensor]:
        """Its source tensors, by name."""
        return {name: t for name in self._sources if (t := getattr(self, name)) is not None}

    def _bare(self) -> "Operator":
        """Its settings, without the source tensors and what was computed from them."""
        held = [name for name, value in vars(self).items() if isinstance(value, Tensor)]
        return changed(self, **dict.fromkeys(held)) if self._sources else self

    def _with(self, **sources: Tensor) -> "Operator":
        """The operator of other source tensors. It can be applied, but may prepare nothing."""
        return changed(self, **sources) if sources else self

    def _rebuilt(self, y: Tensor, **sources: Tensor) -> "Operator":
        """As `_with`, with all that depends on them computed anew, for data shaped like ``y``."""
        return self._with(**sources)

    def _for_data(self, y: Tensor, sources: dict[str, Tensor]) -> "Operator":
        """`_rebuilt`, from tensors that may lack the leading axes of ``y``."""
        axes = y.ndim if self._holds_factors else 0
        return self._rebuilt(y, **{name: with_axes(t, axes) for name, t in sources.items()})

    def gram_product(self, like: Tensor) -> Solver:
        """The *normal operator* ``x ↦ AᵀAx``, prepared to be applied many times."""
        return lambda x: self.adjoint(self(x))

    def norm(self, like: Tensor) -> Tensor:
        """A bound on each sample's spectral norm, by default from 50 power iterations.

        Power iteration approaches from below, so the estimate is raised by 10%. To beat that
        margin the top eigenvector would need a share under 1e-8 of the seeded random start.
        """
        if self.gram_scale is not None:
            return constant(self.gram_scale**0.5, like)
        x = seeded_noise(like)
        with torch.no_grad():
            for _ in range(50):
                x = x / along(squared_norm(x).sqrt().clamp_min(tiny(x)), x)
                x = self.adjoint(self(x))
        return rounded_up(1.1 * squared_norm(x) ** 0.25)

    def gram_diagonal(self, like: Tensor) -> Tensor | None:
        """The diagonal of ``AᵀA``, if that is all of it."""
        return None

    def gram_spectrum(self, like: Tensor) -> tuple[Tensor, int] | None:
        """The ``rfftn`` symbol of ``AᵀA`` and how many last axes it spans, if it is circulant."""
        return None

    def shifted_solver(self, weight: Tensor, shift: Tensor, like: Tensor) -> Solver | None:
        """A direct solver for ``weight·AᵀA + shift·I``, if the map has one of its own."""
        return None

    def circulant_solver(self, like: Tensor) -> tuple[CirculantSolver, int] | None:
        """A direct solver for ``AᵀA`` plus any circulant, and how many last axes that spans."""
        return None

    def _joint_solver(self, others: Sequence["Operator"], like: Tensor) -> JointSolver | None:
        """A direct solver for the weighted Gram maps of this and the ``others``, plus any circulant
        over this map's axes."""
        return None

    def gram_bound(self, like: Tensor) -> Tensor | None:
        """The ``rfftn`` symbol of a circulant that is at least ``AᵀA``, if one is known.

        It may be one number for all frequencies. Without it, a bound is found by probing.
        """
        return None


@formula
def rounded_up(norm: Tensor) -> Tensor:
    """A positive, locally constant upper bound on ``norm``, at most 0.3% above it."""
    return snap(norm.clamp_min(tiny(norm) ** 0.5), per_octave=256)


class Identity(Operator):
    """``x ↦ scale·x``, for any shape.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.operators.Identity(-1.0)(torch.tensor([[1.0, 2.0]]))
        tensor([[-1., -2.]])
    """

    _broadcasts = True

    def __init__(self, scale: float = 1.0) -> None:
        self.scale = scale
        self.gram_scale = scale**2

    def __call__(self, x: Tensor) -> Tensor:
        return x if self.scale == 1 else self.scale * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)


class Diagonal(Operator):
    """``x ↦ weights * x``, which broadcasts. A mask of zeros and ones observes some entries.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.operators.Diagonal(torch.tensor([1.0, 0.0]))(torch.tensor([[3.0, 4.0]]))
        tensor([[3., 0.]])
    """

    _sources = ("weights",)
    _broadcasts = True

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights

    def __call__(self, x: Tensor) -> Tensor:
        return self.weights * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self.weights.conj() * y

    def norm(self, like: Tensor) -> Tensor:
        return rounded_up(self.weights.abs().expand_as(like).flatten(1).amax(1))

    def gram_diagonal(self, like: Tensor) -> Tensor:
        return (self.weights.conj() * self.weights).real

    def gram_bound(self, like: Tensor) -> Tensor:
        return along(self.norm(like) ** 2, like)


def is_identity(operator: Operator) -> bool:
    return isinstance(operator, Identity) and operator.scale == 1
