"""Advice for a sparse code: a squared error through a dictionary, and an ℓ1 norm."""

import torch
from torch import Tensor

from .._batch import snap, squared_norm, tiny
from ..operators import Matrix
from ._advice import Advice, Stop
from ._fitted import MARGINS, RULES


class SparseAdvisor:
    """Called with each sample's mean weight, it gives the advice."""

    def __init__(self, A: Matrix, b: Tensor) -> None:
        self.correlation = A.adjoint(b).detach().abs().amax(1).clamp_min(tiny(b))
        self.column_energy = (A._values.sum(1) / A.matrix.shape[-1]).clamp_min(tiny(b))
        self.energy = squared_norm(b.detach())
        self.rounding = (8 * torch.finfo(b.dtype).eps) ** 2 * self.energy / self.column_energy

    def __call__(self, weight: Tensor) -> Advice:
        strength, rule = (weight / self.correlation).clamp(1e-6, 1), RULES["sparse code"]
        penalty = snap(rule.scale * self.column_energy * strength**rule.power)
        unseen = (strength - strength**2 / 2) * self.energy  # The dual value at a multiple of b.
        stop = Stop(unseen, self.rounding.unsqueeze(1), MARGINS["sparse code"], every=3)
        return Advice(penalty.unsqueeze(1), stop=stop, divisible=True)
