"""Base classes that turn one formula for a prox into a function with fused kernels."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from torch import Tensor

from .. import _checks
from .._batch import Scalar, constant, least_square
from ._base import Form, Function
from ._kinds import KINDS, Kind, no_share, squared


class Entrywise(Function):
    """Gives each subclass that has a formula of its own a `Kind` of its own."""

    _kind: ClassVar[str]
    weight: Scalar

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        formula = vars(cls).get("entry_prox") or vars(cls).get("length_prox")
        if formula is not None and not getattr(formula, "__isabstractmethod__", False):
            cls._kind = cls.__name__ + f" {len(KINDS)}" * (cls.__name__ in KINDS)
            KINDS[cls._kind] = Kind(cls._dual, no_share, issubclass(cls, Radial))

    @classmethod
    @abstractmethod
    def _dual(cls, v: Tensor, step: Tensor, first: Tensor, weight: Tensor) -> Tensor:
        """As `Kind.dual`."""


class Pointwise(Entrywise):
    """``Σ weight·φ(x, data)``, where ``φ`` takes one real entry at a time.

    A subclass writes `entry_prox`, and gets fused kernels on the CPU and on CUDA, forward and
    backward. The manual's page on extending the library lists the operations that it may use.

    Args:
        weight: A number, or a tensor that broadcasts against the batch ``x``.
        data: Likewise.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> class Hinge(ppa.functions.Pointwise):
        ...     @staticmethod
        ...     def entry_prox(v, step, data, weight):
        ...         return torch.maximum(v - step * weight, torch.minimum(v, data))
        >>> Hinge(weight=1.0, data=2.0).prox(torch.tensor([[1.0, 2.5, 5.0]]), torch.ones(1, 1))
        tensor([[1., 2., 4.]])
    """

    def __init__(self, weight: Scalar = 1.0, data: Scalar = 0.0) -> None:
        self.weight, self.data = weight, data

    @staticmethod
    @abstractmethod
    def entry_prox(v: Tensor, step: Tensor, data: Tensor, weight: Tensor) -> Tensor:
        """``argmin weight·φ(x, data) + (x − v)² / (2·step)``, entry by entry."""

    @classmethod
    def _dual(cls, v: Tensor, step: Tensor, first: Tensor, weight: Tensor) -> Tensor:
        return v - step * cls.entry_prox(v / step, 1 / step, first, weight)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return self.entry_prox(v, step, constant(self.data, v), constant(self.weight, v))

    def form(self) -> Form:
        return Form(self._kind, self.data, self.weight)


class Radial(Entrywise):
    """``Σ weight·φ(‖group‖₂, knee)``, where a group runs along the axes ``dims``.

    A subclass writes `length_prox`, and gets fused kernels as one of `Pointwise` does.

    Args:
        weight: A number, or a tensor that broadcasts against the groups' lengths.
        knee: Likewise. It is the length at which ``φ`` changes its shape.
        dims: With none, each real or complex entry is a group.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> class Shrink(ppa.functions.Radial):
        ...     @staticmethod
        ...     def length_prox(length, step, knee, weight):
        ...         return (length - step * weight).relu()
        >>> Shrink(dims=[1]).prox(torch.tensor([[3.0, 4.0]]), torch.ones(1, 1))
        tensor([[2.4000, 3.2000]])
    """

    def __init__(self, weight: Scalar = 1.0, knee: Scalar = 1.0, dims: Sequence[int] = ()) -> None:
        if not isinstance(knee, Tensor):
            _checks.number("knee", knee)
        self.weight, self.knee, self.dims = weight, knee, tuple(dims)

    @staticmethod
    @abstractmethod
    def length_prox(length: Tensor, step: Tensor, knee: Tensor, weight: Tensor) -> Tensor:
        """``argmin weight·φ(t, knee) + (t − length)² / (2·step)`` over ``t ≥ 0``, for a positive
        ``length``."""

    @classmethod
    def _scaling(cls, squares: Tensor, step: Tensor, knee: Tensor, weight: Tensor) -> Tensor:
        length = squares.clamp_min(least_square(squares)).sqrt()
        return cls.length_prox(length, step, knee, weight) / length

    @classmethod
    def _dual(cls, v: Tensor, step: Tensor, first: Tensor, weight: Tensor) -> Tensor:
        return 1 - cls._scaling(v / step / step, 1 / step, first, weight)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        knee, weight = constant(self.knee, v), constant(self.weight, v)
        return v * self._scaling(squared(v, self.dims), step, knee, weight)

    def form(self) -> Form:
        return Form(self._kind, None, self.weight, self.dims, self.knee)
