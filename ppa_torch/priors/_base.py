"""The interface of a prior."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..functions import Function
from ..operators import Gradient, Operator


class Grid(NamedTuple):
    """The image that a prior is asked about, and the layer's options."""

    start: Tensor
    """A first estimate, ``(N, C, *space)``."""
    gradient: Gradient
    isotropic: bool
    joint: bool
    extent: tuple[int, ...] | None
    """The leading part of each axis within which differences count; ``None`` if they wrap."""
    unit: Tensor | float
    """What 1 in ``start`` is in the user's image, for each sample."""
    direct: bool = False
    """Whether a prior with unknowns of its own may offer a direct solve. Its step sizes suit
    only ADMM, and a stored layer with fixed steps relies on the others."""

    @property
    def dims(self) -> tuple[int, ...]:
        """The axes of a field of differences that one norm spans."""
        return (1,) * self.isotropic + (2,) * self.joint


Terms = Callable[[Tensor], list[tuple[Function, Operator]]]
"""The pairs ``(h, A)`` for a ``lam`` that broadcasts against the image. No ``A`` depends on it."""


class Prior(ABC):
    """One of the built-in priors. For one of your own, give `Reconstruct` its terms instead.

    Examples:
        >>> import ppa_torch as ppa
        >>> isinstance(ppa.priors.TGV(), ppa.priors.Prior)
        True
    """

    def _parts(self, ndim: int) -> int:
        """The image and the prior's own unknowns together are this many times the image."""
        return 1

    @abstractmethod
    def _terms(self, grid: Grid) -> Terms: ...
