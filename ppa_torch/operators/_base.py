"""The interface of a linear map, and the pointwise maps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from .._batch import along, constant, seeded_noise, snap, squared_norm, tiny
from .._formulas import formula
from .._tree import Node, changed
from ._structure import Structure

Solver = Callable[[Tensor], Tensor]
CirculantSolver = Callable[[Tensor, Tensor], Solver]
"""``(weight, symbol) ↦`` a solver for ``weight·AᵀA + C``, where ``C`` has that ``rfftn`` symbol."""
JointSolver = Callable[[Sequence[Tensor], Tensor], Solver]
"""The same for several maps, with a weight for each."""


class Operator(Node, ABC):
    """A linear map ``A`` that acts on each sample of a batch.

    A subclass defines ``__call__`` and ``adjoint``. The other members describe ``AᵀA``, so that
    the normal equations can be solved directly; ``like`` is a tensor from the domain.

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

    def __init_subclass__(cls) -> None:
        """A class with a map of its own is no longer what its parent says it is."""
        if {"__call__", "adjoint"} & vars(cls).keys() and "_structure" not in vars(cls):
            cls._structure = Operator._structure  # type: ignore[method-assign]

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """``A x``."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """``Aᵀ y``."""

    def _structure(self, like: Tensor) -> Structure | None:
        """The standard map that this one is on tensors such as ``like``, if any."""
        return None

    def _blank_image(self, like: Tensor) -> Tensor:
        """A tensor from the range, whose values do not matter."""
        return self(like.detach()).detach()

    def _rebuilt(self, y: Tensor, **sources: Tensor) -> "Operator":
        """The operator of other source tensors, with all that depends on them computed anew, for
        data shaped like ``y``."""
        return changed(self, **sources) if sources else self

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


class Adjoint(Operator):
    """The adjoint of ``operator``, whose domain holds ``like``."""

    def __init__(self, operator: Operator, like: Tensor) -> None:
        self.operator, self.like = operator, like

    def __call__(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator(y)

    def norm(self, like: Tensor) -> Tensor:
        return self.operator.norm(self.like)


def is_identity(operator: Operator) -> bool:
    return isinstance(operator, Identity) and operator.scale == 1
