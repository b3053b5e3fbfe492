"""The log-sum penalty."""

import torch
from torch import Tensor

from .._batch import safe_sqrt, total
from ._entrywise import Radial
from ._kinds import squared


class LogSum(Radial):
    """``Σ weight·knee·log(1 + ‖group‖₂ / knee)`` (Candès, Wakin and Boyd 2008). Not convex.

    It is like the ℓ1 norm for lengths below ``knee``, and hardly shrinks much larger ones. `Radial`
    describes the arguments.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> penalty = ppa.functions.LogSum(weight=1.0, knee=1.0)
        >>> penalty.prox(torch.tensor([[0.5, 2.5, -9.1]]), torch.ones(1, 1))
        tensor([[ 0.0000,  2.1861, -9.0000]])
    """

    convex = False

    @staticmethod
    def length_prox(length: Tensor, step: Tensor, knee: Tensor, weight: Tensor) -> Tensor:
        """The minimum is at zero, or at the larger root of ``(t − length)(t + knee) + offset``."""
        offset, excess = step * weight * knee, length - knee
        root = safe_sqrt((length + knee) ** 2 - 4 * offset)
        # Below the knee the usual formula cancels, so the root is written as a quotient there.
        quotient = 2 * (knee * length - offset) / torch.where(excess < 0, root - excess, 1.0)
        t = torch.where(excess < 0, quotient, (excess + root) / 2).clamp_min(0)
        beats_zero = offset * (t / knee).log1p() < t * (length - t / 2)
        return torch.where((length > step * weight) | beats_zero, t, 0.0)

    def value(self, x: Tensor) -> Tensor:
        length = safe_sqrt(squared(x, self.dims))
        return total(self.weight * self.knee * (length / self.knee).log1p())
