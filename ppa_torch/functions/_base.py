"""The interface of a function, and ways to derive one function from another."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from .._batch import Scalar, added, along, constant, dot, tiny
from .._tree import Node
from ..operators import Packing


class Form(NamedTuple):
    """A standard function. Step sizes and fused kernels are chosen by it, never by class.

    Attributes:
        kind: ``"squares"``, ``"absolute"`` or ``"poisson"``, which compare each entry with
            ``data`` and weigh it; ``"box"``, from ``data`` to ``weight``; or a ``"norm"`` of
            groups of entries. Each subclass of `Pointwise` or `Radial` is a further kind, and any
            other is an error.
        data: ``None`` if the function compares with no data, as a prior does.
        weight: Broadcasts against the variable.
        dims: The axes along which a norm's groups run, if that describes it.
        knee: Huber's delta: below this length, a norm is rounded off to a parabola.
        counted: 0 where an entry is left out of a norm, and 1 elsewhere.

    Examples:
        >>> import ppa_torch as ppa
        >>> ppa.functions.L1(0.5).form().kind
        'absolute'
    """

    kind: str
    data: Scalar | None = None
    weight: Scalar = 1.0
    dims: tuple[int, ...] | None = None
    knee: Scalar = 0.0
    counted: Tensor | None = None


class Variation(NamedTuple):
    """What a function says if it is total variation; `TVNorm` describes the members."""

    weight: Scalar
    isotropic: bool
    joint: bool
    extent: tuple[int, ...] | None


class Function(Node, ABC):
    """A function of each sample of a batch, known through its proximal map.

    The proximal map, or *prox*, of ``f`` takes a point ``v`` to
    ``argmin f(x) + ‖x − v‖² / (2·step)``. A subclass defines ``prox``, and ``value`` if the
    objective is wanted. Tensor parameters of the built-in functions broadcast against the
    variable, batch axis included.

    Shape:
        ``prox`` takes ``v`` of shape ``(N, ...)``, and gives the same shape. ``step`` is a positive
        tensor that broadcasts against ``v``, with one entry per sample. ``value`` gives ``(N,)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> class HalfSquare(ppa.functions.Function):
        ...     def prox(self, v, step):
        ...         return v / (1 + step)
        >>> HalfSquare().prox(torch.tensor([[2.0, 4.0]]), torch.ones(1, 1))
        tensor([[1., 2.]])
    """

    convex: bool = True

    def __init_subclass__(cls) -> None:
        """A class with a map of its own is no longer what its parent says it is."""
        own = vars(cls)
        if "prox" in own or "prox_conjugate" in own or "project" in own:
            for name in ("form", "gap_share", "_variation"):
                if name not in own:
                    setattr(cls, name, getattr(Function, name))

    @abstractmethod
    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """``argmin f(x) + ‖x − v‖² / (2·step)``."""

    def prox_conjugate(self, v: Tensor, step: Tensor) -> Tensor:
        """The proximal map of the convex conjugate, by default from Moreau's identity."""
        return v - step * self.prox(v / step, 1 / step)

    def value(self, x: Tensor) -> Tensor:
        """``f(x)`` for each sample. Constraints count as zero, met or not."""
        raise NotImplementedError(f"{type(self).__name__} defines no value")

    def form(self) -> Form | None:
        """The standard function that this one is, if any."""
        return None

    def _variation(self) -> Variation | None:
        """The total variation that this function is of a `Gradient`'s result, if any."""
        return None

    def gap_share(self, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """Each sample's ``f(x)``, and its *slack* ``f(x) + f*(p) − ⟨p, x⟩``, for stopping.

        ``p`` comes from `prox_conjugate`. Zeros, the default, leave the function out.
        """
        zero = constant(0.0, x).expand(x.shape[0])
        return zero, zero

    def lipschitz(self, like: Tensor) -> Tensor | None:
        """A Lipschitz constant of `gradient`, if the function is smooth."""
        return None

    def gradient(self, x: Tensor) -> Tensor:
        """``∇f(x)``, if the function is smooth."""
        raise NotImplementedError(f"{type(self).__name__} is not smooth")

    def strong_convexity(self, like: Tensor) -> Tensor | None:
        """A modulus of strong convexity, if there is one."""
        return None

    def conjugate_gradient(self, w: Tensor) -> Tensor:
        """``argmin f(x) − ⟨w, x⟩``, if the function is strongly convex."""
        raise NotImplementedError(f"{type(self).__name__} is not strongly convex")


class Set(Function):
    """A constraint, written as a function that is zero on a set and infinite elsewhere.

    A subclass defines ``project``, which takes a batch ``(N, ...)`` to the nearest points of the
    set. That is the function's prox, whatever the step.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> class Negative(ppa.functions.Set):
        ...     def project(self, v):
        ...         return v.clamp(max=0)
        >>> Negative().prox(torch.tensor([[2.0, -4.0]]), torch.ones(1, 1))
        tensor([[ 0., -4.]])
    """

    @abstractmethod
    def project(self, v: Tensor) -> Tensor:
        """The nearest point of the set."""

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return self.project(v)

    def value(self, x: Tensor) -> Tensor:
        return constant(0.0, x).expand(x.shape[0])


class Tilted(Function):
    """``f(x) + ⟨slope, x⟩``, where ``slope`` broadcasts against ``x``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> linear = ppa.functions.Tilted(ppa.functions.Zero(), torch.tensor([[1.0, 2.0]]))
        >>> linear.value(torch.tensor([[3.0, 4.0]]))
        tensor([11.])
    """

    def __init__(self, f: Function, slope: Tensor) -> None:
        self.f, self.slope, self.convex = f, slope, f.convex

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return self.f.prox(v - step * self.slope, step)

    def value(self, x: Tensor) -> Tensor:
        return self.f.value(x) + dot(x, self.slope)


class Shifted(Function):
    """``f(x − centre)``, where ``centre`` broadcasts against ``x``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> misfit = ppa.functions.Shifted(ppa.functions.L1(), torch.tensor([[1.0, 2.0]]))
        >>> misfit.value(torch.tensor([[3.0, 1.0]]))
        tensor([3.])
    """

    def __init__(self, f: Function, centre: Tensor) -> None:
        self.f, self.centre, self.convex = f, centre, f.convex

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return self.centre + self.f.prox(v - self.centre, step)

    def prox_conjugate(self, v: Tensor, step: Tensor) -> Tensor:
        return self.f.prox_conjugate(v - step * self.centre, step)

    def value(self, x: Tensor) -> Tensor:
        return self.f.value(x - self.centre)

    def form(self) -> Form | None:
        inner = self.f.form()
        if inner is None or inner.kind != "absolute" or inner.data is not None:
            return None
        return inner._replace(data=self.centre)

    def gap_share(self, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        return self.f.gap_share(x - self.centre, p)


class Scaled(Function):
    """``weight·f(x)``, with one ``weight`` per sample."""

    def __init__(self, f: Function, weight: Tensor) -> None:
        self.f, self.weight, self.convex = f, weight, f.convex

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return self.f.prox(v, (step * along(self.weight, v)).clamp_min(tiny(v) ** 0.5))

    def value(self, x: Tensor) -> Tensor:
        return self.weight * self.f.value(x)


class Blockwise(Function):
    """``Σ fⱼ(xⱼ)`` on packed variables."""

    def __init__(self, functions: Sequence[Function], packing: Packing) -> None:
        self.functions, self.packing = tuple(functions), packing
        self.convex = all(f.convex for f in functions)

    def _pairs(self, x: Tensor) -> list[tuple[Function, Tensor]]:
        return list(zip(self.functions, self.packing.split(x), strict=True))

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return self.packing.join(
            [f.prox(x, step.reshape((-1,) + (1,) * (x.ndim - 1))) for f, x in self._pairs(v)]
        )

    def value(self, x: Tensor) -> Tensor:
        return added(f.value(part) for f, part in self._pairs(x))

    def strong_convexity(self, like: Tensor) -> Tensor | None:
        least = None
        for f, part in self._pairs(like):
            modulus = f.strong_convexity(part)
            if modulus is None:
                return None
            least = modulus if least is None else least.minimum(modulus)
        return least

    def conjugate_gradient(self, w: Tensor) -> Tensor:
        return self.packing.join([f.conjugate_gradient(part) for f, part in self._pairs(w)])
