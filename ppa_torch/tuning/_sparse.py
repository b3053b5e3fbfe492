"""Chooses the `Advice` for a sparse code: a squared error through a dictionary, and an ℓ1 norm."""

import torch
from torch import Tensor

from .._batch import snap, squared_norm, tiny, total, with_axes
from ..operators import Operator
from ..problems import Advice, Criterion
from ._constants import MARGINS, RAMPS, RULES


class SparseTuner:
    """Measures the data once. Called with the weights, it gives the advice.

    Args:
        column_energy: ``(N or 1,)``: the mean squared norm of the dictionary's columns.
        name: Of the step rule and the margins.
    """

    def __init__(
        self, A: Operator, b: Tensor, column_energy: Tensor, name: str = "sparse code"
    ) -> None:
        with torch.no_grad():
            self.correlations, self.name = A.adjoint(b).abs(), name
        self.margins = MARGINS["sparse code, few rows" if b.ndim == 2 and b.shape[1] < 32 else name]
        self.largest = self.correlations.flatten(1).amax(1).clamp_min(tiny(b))
        self.column_energy, self.energy = column_energy.clamp_min(tiny(b)), squared_norm(b.detach())
        self.rounding = (8 * torch.finfo(b.dtype).eps) ** 2 * self.energy / self.column_energy

    def __call__(self, weight: Tensor, uneven: bool = False) -> Advice:
        """The advice. Among ``uneven`` weights the large ones are ignored, as they only keep
        entries at zero.
        """
        given, rule = with_axes(weight, self.correlations.ndim), RULES[self.name]
        weight = given.detach()
        if weight.numel() == weight.shape[0]:
            mean = given.flatten()
            reach = mean.detach() / self.largest
        else:
            mean = given.flatten(1).mean(1)
            reach = (weight / self.correlations.clamp_min(tiny(weight))).flatten(1).amin(1)
            if uneven:
                active = weight < self.correlations
                count = total(active)
                mean = (total(given * active) / count.clamp_min(1)).where(count > 0, self.largest)
        strength = (mean.detach() / self.largest).clamp(1e-6, 1.0)
        penalty = snap(rule.scale * self.column_energy * strength**rule.power).unsqueeze(1)
        reach = reach.clamp(torch.finfo(weight.dtype).eps ** 1.5, 1.0)
        least = (reach - reach**2 / 2) * self.energy  # The dual value at a multiple of b.
        stop = Criterion(least, False, self.rounding.unsqueeze(1), self.margins, every=3)
        stop = stop._replace(follows=((mean, rule.power),))
        growth = torch.full_like(penalty[:1], rule.growth) if rule.growth else None
        return Advice(penalty, growth, RAMPS["squares"], "admm", 1e-3, 1e-6, stop, divisible=True)
