"""Functions from the user's own proximal map or denoiser."""

from collections.abc import Callable

from torch import Tensor

from ._base import Function


class Prox(Function):
    """A function given by its proximal map.

    Args:
        prox: ``prox(v, step)``, where ``step`` broadcasts against the batch ``v``.
        value: The function's value per sample, if the objective is wanted.
        convex: Whether the function is convex; convergence guarantees need it.
    """

    def __init__(
        self,
        prox: Callable[[Tensor, Tensor], Tensor],
        value: Callable[[Tensor], Tensor] | None = None,
        *,
        convex: bool = True,
    ) -> None:
        self._prox, self._value, self.convex = prox, value, convex

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return self._prox(v, step)

    def value(self, x: Tensor) -> Tensor:
        return super().value(x) if self._value is None else self._value(x)


class Denoiser(Function):
    """Any denoiser, such as an ``nn.Module``, in place of a proximal map ("plug-and-play").

    Convergence is guaranteed only if the denoiser is firmly non-expansive.

    Args:
        denoiser: Called as ``denoiser(v)``, or as ``denoiser(v, sigma)`` if ``weight`` is given.
        weight: Makes ``sigma = √(weight·step)``, the noise level that a prior of this weight sees.
    """

    convex = False

    def __init__(
        self, denoiser: Callable[..., Tensor], weight: float | Tensor | None = None
    ) -> None:
        self.denoiser, self.weight = denoiser, weight

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        if self.weight is None:
            clean = self.denoiser(v)
        else:
            clean = self.denoiser(v, (self.weight * step).sqrt())
        if clean.shape != v.shape:
            raise ValueError(
                f"denoiser returned shape {tuple(clean.shape)}; expected {tuple(v.shape)}"
            )
        return clean
