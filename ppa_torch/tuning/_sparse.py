"""Chooses the `Advice` for a sparse code: a squared error through a dictionary, and an ℓ1 norm."""

import torch
from torch import Tensor

from .._batch import medians, snap, squared_norm, tiny, total, with_axes
from ..operators import Matrix, Operator
from ..problems import Advice, Criterion
from ._constants import MARGINS, MASKED_CODE, RAMPS, RULES

_CAP = 10.0
"""Eigenvalues count for at most this many times the middle one."""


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
        few = b.shape[1:].numel() < (32 if b.ndim == 2 else 256)
        self.margins = MARGINS[f"{name}, few rows" if few else name]
        self.largest = self.correlations.flatten(1).amax(1).clamp_min(tiny(b))
        self.column_energy, self.energy = column_energy.clamp_min(tiny(b)), squared_norm(b.detach())
        self.rounding = (8 * torch.finfo(b.dtype).eps) ** 2 * self.energy / self.column_energy
        self.curvature, self.push = self.column_energy, self.largest

    def damp(self, A: Matrix, b: Tensor) -> None:
        """Measure an ill-conditioned matrix with its large eigenvalues brought down. They come of
        correlated columns, and say little of the curvature that the steps meet."""
        with torch.no_grad():
            values = A._values
            cap = _CAP * medians(values.where(values > 1e-12 * values[:, -1:], torch.nan))
            cap = cap.nan_to_num(1.0).unsqueeze(1)
            pushes = A._ridge_solver(b, cap[:, 0])(torch.zeros_like(A.adjoint(b))) * cap
        self.push = pushes.abs().amax(1).clamp_min(tiny(b))
        self.curvature = (values * cap / (values + cap)).sum(1) / pushes.shape[1] + tiny(b)

    def __call__(
        self, weight: Tensor, uneven: bool = False, positive: bool = False, ridge: float = 0.0
    ) -> Advice:
        """The advice. Among ``uneven`` weights the large ones are ignored, as they only keep
        entries at zero. A sign constraint or a ridge needs a fair penalty at any weight.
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
        strength = (mean.detach() / self.push).clamp(0.01 if positive else 1e-6, 1.0)
        penalty = rule.scale * self.curvature * strength**rule.power
        if ridge:
            penalty = penalty.maximum((ridge * (self.curvature + ridge)).sqrt())
        penalty = snap(penalty).unsqueeze(1)
        reach = reach.clamp(torch.finfo(weight.dtype).eps ** 1.5, 1.0)
        least = (reach - reach**2 / 2) * self.energy  # The dual value at a multiple of b.
        stop = Criterion(least, False, self.rounding.unsqueeze(1), self.margins, every=3)
        stop = stop._replace(follows=((mean, rule.power),))
        growth = torch.full_like(penalty[:1], rule.growth) if rule.growth else None
        return Advice(penalty, growth, RAMPS["squares"], "admm", 1e-3, 1e-6, stop, divisible=True)


def masked_code_advice(advice: Advice, level: Tensor) -> Advice:
    """The advice once a convolutional code's misfit is a second term, with weights up to
    ``level``."""
    assert advice.penalties is not None
    assert advice.growth is not None
    assert advice.stop is not None
    code, (factor, of_fit) = RULES["convolutional code"], MASKED_CODE
    level, stop = level.unsqueeze(1), advice.stop
    first = snap(factor * advice.penalties * level ** (1 - code.power))
    return advice._replace(
        penalties=torch.cat([first, snap(of_fit * level).expand_as(first)], 1),
        growth=torch.cat([advice.growth, 0 * advice.growth], 1),
        stop=stop._replace(floor=0 * stop.floor, follows=(), margins=MARGINS["masked code"]),
    )
