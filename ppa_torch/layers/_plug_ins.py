"""The functions and the problem that `PlugAndPlay` hands to the solver."""

from typing import Any

import torch
from torch import Tensor, nn

from .._batch import along
from ..functions import Denoiser, Function, LeastSquares
from ..methods import PDHG
from ..problems import Advice, Composite, Term
from ..solver import (
    DataStep,
)
from ._data_consistency import is_channels_last, per_sample


class NetworkStep(Denoiser):
    """One step's denoiser, which gets its input in its own precision and the data's layout."""

    def __init__(self, module: nn.Module, sigma: float | Tensor | None, y: Tensor) -> None:
        super().__init__(module)
        self.sigma, self.channels_last = sigma, is_channels_last(y)
        kinds = [parameter.dtype for parameter in module.parameters()]
        self.half = kinds[0] if kinds and kinds[0] in (torch.float16, torch.bfloat16) else None

    def _arguments(self, v: Tensor, step: Tensor) -> tuple[Tensor | float, ...]:
        sigma = self.sigma
        v = v if self.half is None or v.is_complex() else v.to(self.half)
        if self.channels_last and v.ndim == 4:
            v = v.contiguous(memory_format=torch.channels_last)
        if isinstance(sigma, Tensor):
            sigma = (along(per_sample("sigma", sigma, v, True), v) if sigma.ndim else sigma).to(
                v.real
            )
        return (v,) if sigma is None else (v, sigma)


class PreparedMisfit(Function):
    """A squared misfit whose prox is a prepared data step."""

    def __init__(self, step: DataStep) -> None:
        self.step = step

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return self.step(v, 1 / step.flatten())


class Dualised(Composite):
    """The denoiser as ``f`` and the misfit as a term, so that PDHG only multiplies by ``A``."""

    norms: Tensor

    @classmethod
    def of(
        cls,
        fit: LeastSquares,
        network: Function,
        x0: Tensor,
        rho: Tensor,
        norms: Tensor,
        shape: Any,
    ) -> "Dualised":
        """Its primal step is ``1 / rho``, so its fixed point is that of the other methods."""
        advice = Advice(PDHG()._products[0] * rho / norms)
        terms = [Term(LeastSquares(fit.target), fit.operator)]
        problem = cls(network, terms, x0, advice=advice, batch_shape=shape)
        problem.norms = norms
        return problem
