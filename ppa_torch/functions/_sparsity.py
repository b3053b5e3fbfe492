"""The penalties of the LASSO's variants."""

import torch
from torch import Tensor

from .._batch import Scalar, dot, safe_sqrt, total
from .._modes import differentiated
from ._base import Form, Function


def _soft(v: Tensor, threshold: Tensor) -> Tensor:
    """Soft thresholding. The quicker form has the wrong slope in a threshold of zero."""
    if v.is_complex() or differentiated(v) or differentiated(threshold):
        return (v.sgn() if v.is_complex() else v.detach().sign()) * (v.abs() - threshold).relu()
    return v - v.clamp(-threshold, threshold)


class Sparsity(Function):
    """``Σ weight·‖group‖₂ + Σ l1·|x| + Σ ridge/2·|x|²``, on ``x ≥ 0`` if ``positive``.

    ``groups`` is ``(1, n)``, and gives each entry of the last axis its group's number. Without it,
    each entry is a group. ``weight`` and ``ridge`` have one value per entry, equal within a group.
    ``l1`` goes only with ``groups``.
    """

    def __init__(
        self,
        weight: Tensor,
        ridge: Scalar = 0.0,
        positive: bool = False,
        groups: Tensor | None = None,
        l1: Tensor | None = None,
    ) -> None:
        self.l1 = l1
        self.weight, self.ridge, self.positive, self.groups = weight, ridge, positive, groups

    def _summed(self, values: Tensor) -> Tensor:
        """At each entry, the sum over its group."""
        if self.groups is None:
            return values
        return torch.zeros_like(values).index_add(-1, self.groups[0], values)[..., self.groups[0]]

    def lengths(self, x: Tensor) -> Tensor:
        """At each entry, the length of its group, or if ``positive`` of that group's positive
        part."""
        x = x.clamp_min(0) if self.positive else x
        return x.abs() if self.groups is None else safe_sqrt(self._summed((x.conj() * x).real))

    def dual_lengths(self, p: Tensor) -> Tensor:
        """Without a ridge, ``p`` is feasible in the dual if none of these exceeds the weight."""
        return self.lengths(p if self.l1 is None else _soft(p, self.l1))

    def _once(self, values: Tensor) -> Tensor:
        """Each sample's sum, in which a group counts once."""
        return total(
            values if self.groups is None else values / self._summed(torch.ones_like(values))
        )

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        threshold = step * self.weight
        v = v if self.l1 is None else _soft(v, step * self.l1)
        if self.groups is None and not v.is_complex():
            shrunk = (v - threshold).relu() if self.positive else _soft(v, threshold)
            return (
                shrunk / (1 + step * self.ridge)
                if isinstance(self.ridge, Tensor) or self.ridge
                else shrunk
            )
        length = self.lengths(v)
        kept = length > threshold
        factor = torch.where(kept, 1 - threshold / length.where(kept, 1.0), 0.0)
        return (v.clamp_min(0) if self.positive else v) * (factor / (1 + step * self.ridge))

    def value(self, x: Tensor) -> Tensor:
        value = self._once(self.weight * self.lengths(x)) + dot(x, self.ridge * x) / 2
        return value if self.l1 is None else value + total(self.l1 * x.abs())

    def conjugate(self, p: Tensor) -> Tensor:
        """``f*(p)``. It is finite only if there is a ridge."""
        return self._once((self.dual_lengths(p) - self.weight).clamp_min(0) ** 2 / (2 * self.ridge))

    def form(self) -> Form | None:
        plain = (
            not (self.positive or isinstance(self.ridge, Tensor) or self.ridge)
            and self.groups is None
        )
        return Form("absolute", None, self.weight) if plain else None

    def gap_share(self, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        value = self.value(x)
        slack = value - dot(p, x)
        return value, slack + self.conjugate(p) if isinstance(self.ridge, Tensor) else slack
