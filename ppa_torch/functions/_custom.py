"""Functions from the user's own proximal map or denoiser."""

from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor

from ._base import Function


class Prox(Function):
    """A function given by its proximal map.

    Args:
        prox: ``prox(v, step)``, where ``step`` broadcasts against the batch ``v``.
        value: The function's value per sample, if the objective is wanted.
        convex: Whether the function is convex; convergence guarantees need it.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> positive = ppa.functions.Prox(lambda v, step: v.relu())
        >>> positive.prox(torch.tensor([[2.0, -4.0]]), torch.ones(1, 1))
        tensor([[2., 0.]])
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

    Convergence is guaranteed only if the denoiser ``D`` is firmly non-expansive, which means that
    ``‖Du − Dv‖² ≤ ⟨Du − Dv, u − v⟩`` for all ``u`` and ``v``.

    The solver turns autocast off. The denoiser runs under the autocast in which this was made.

    Args:
        denoiser: Called as ``denoiser(v)``, or as ``denoiser(v, sigma)`` if ``weight`` is given.
            It returns a batch of the same shape.
        weight: Makes ``sigma = √(weight·step)``, the noise level that a prior of this weight sees.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> prior = ppa.functions.Denoiser(torch.nn.AvgPool2d(3, stride=1, padding=1))
        >>> prior.prox(torch.rand(2, 1, 8, 8), torch.ones(2, 1, 1, 1)).shape
        torch.Size([2, 1, 8, 8])
    """

    convex = False
    _autocast: tuple[tuple[str, torch.dtype], ...] = ()

    def __init__(
        self, denoiser: Callable[..., Tensor], weight: float | Tensor | None = None
    ) -> None:
        self.denoiser, self.weight = denoiser, weight
        devices = [device for device in ("cpu", "cuda") if torch.is_autocast_enabled(device)]
        self._autocast = tuple([(device, torch.get_autocast_dtype(device)) for device in devices])

    def _arguments(self, v: Tensor, step: Tensor) -> tuple[Tensor | float, ...]:
        return (v,) if self.weight is None else (v, (self.weight * step).sqrt())

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        dtype = dict(self._autocast).get(v.device.type)
        with nullcontext() if dtype is None else torch.autocast(v.device.type, dtype):
            clean = self.denoiser(*self._arguments(v, step))
        if clean.shape != v.shape:
            raise ValueError(
                f"denoiser returned shape {tuple(clean.shape)}; expected {tuple(v.shape)}"
            )
        return clean.to(torch.promote_types(clean.dtype, v.dtype)).contiguous()
