"""The interface of a prior."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from ..functions import Function
from ..operators import Gradient, Operator


class Grid(NamedTuple):
    """The image that a `Prior` is asked about, and the layer's options.

    Attributes:
        start: A first estimate, of shape ``(N, C, *space)``. It is real: a complex image has its
            real parts and then its imaginary ones along the channels.
        gradient: The finite differences, with the layer's ``ndim`` and ``spacing``.
        isotropic: Whether one norm should span a pixel's directions.
        joint: Whether it should span the channels too.
        extent: The leading part of each axis within which differences count, or ``None`` if they
            wrap.
        unit: What 1 in ``start`` is in the user's image. It is 1 for a prior of your own.
        joint_solve: Whether a prior with unknowns of its own may solve for them and the image
            together. Those step sizes suit only ADMM, and stored layers rely on the others.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> grid = ppa.priors.Grid(torch.rand(1, 3, 8, 8), ppa.operators.Gradient(), True, True)
        >>> grid.dims
        (1, 2)
    """

    start: Tensor
    gradient: Gradient
    isotropic: bool
    joint: bool
    extent: tuple[int, ...] | None = None
    unit: Tensor | float = 1.0
    joint_solve: bool = False

    @property
    def dims(self) -> tuple[int, ...]:
        """The axes of a field of differences that one norm spans."""
        return (1,) * self.isotropic + (2,) * self.joint


Terms = list[tuple[Function, Operator]]


class Prior(ABC):
    """A regulariser for `Reconstruct`. A subclass defines `terms`.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> class Sparse(ppa.priors.Prior):
        ...     def terms(self, grid, lam):
        ...         return [(ppa.functions.L1(lam), ppa.operators.Identity())]
        >>> layer = ppa.Reconstruct(ppa.operators.Identity(), 1.0, Sparse(), tol=1e-6)
        >>> layer(torch.tensor([[3.0, -2.0]])).round(decimals=2)
        tensor([[ 2., -1.]])
    """

    _any_unit = False
    """Whether the prior ignores an offset and follows `Grid.unit`, so that the solver may rescale
    the data."""

    def __init_subclass__(cls) -> None:
        if "terms" in vars(cls) and "_any_unit" not in vars(cls):
            cls._any_unit = False

    @abstractmethod
    def terms(self, grid: Grid, lam: Tensor) -> Terms:
        """The pairs ``(h, A)`` whose sum ``Σ h(Ax)`` is ``lam`` times the prior.

        ``lam`` has as many axes as the image, and broadcasts against it. No ``A`` may depend on it.
        """

    def parts(self, ndim: int) -> int:
        """How many images the variable holds. Those after the first are the prior's own unknowns,
        which follow it along the channels and start at zero."""
        return 1
