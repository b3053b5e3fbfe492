"""Total variation as a layer on feature maps."""

import torch
from torch import Tensor, nn

from .. import _checks
from ..backends import Accuracy, tv_prox
from ._base import working
from ._constraints import positive, raw_positive
from ._weighted import stored

_EXACT = Accuracy(1e-6, 0.0, 20_000)
"""The accuracy for 1-D signals, where no kernel solves them directly."""


class FeatureTV(nn.Module):
    """TV smoothing or sharpening of each channel, by a learned weight (Yeh et al., CVPR 2022).

    Smoothing gives ``argmin ½‖x − features‖² + lam·TV(x)``, as `TVDenoise` does. Each plane is
    solved on its own, and the gradient is that of the solution, so memory does not grow with the
    steps. In one dimension both are exact.

    Args:
        channels: The number of channels, each with its own ``lam``.
        lam: The starting weight: a number, or one per channel.
        isotropic: Measure each pixel's gradient by its Euclidean norm, not its ℓ1 norm.
        ndim: The number of spatial axes: 1, 2 or 3.
        mode: ``"smooth"``, or ``"sharpen"`` for twice the input less the smoothed map.
        tol: A plane stops once its duality gap proves it this near the solution, as a share of its
            standard deviation. The true distance is smaller.
        max_iter: The most steps to take for a plane. Stopping there warns, unless ``tol`` is 0.

    Shape:
        ``(N, C, *space)`` or ``(C, *space)`` in, and the same out.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.FeatureTV(1, lam=0.5, ndim=1)(torch.tensor([[0.0, 0.0, 2.0, 2.0]])).detach()
        tensor([[0.2500, 0.2500, 1.7500, 1.7500]])
    """

    def __init__(
        self,
        channels: int,
        lam: float | Tensor = 0.05,
        *,
        isotropic: bool = False,
        ndim: int = 2,
        mode: str = "smooth",
        tol: float = 8e-3,
        max_iter: int = 5000,
    ) -> None:
        super().__init__()
        _checks.integer("channels", channels)
        _checks.one_of("isotropic", isotropic, (True, False))
        _checks.one_of("ndim", ndim, (1, 2, 3))
        _checks.one_of("mode", mode, ("smooth", "sharpen"))
        _checks.number("tol", tol, closed=True)
        _checks.integer("max_iter", max_iter)
        if isinstance(lam, (int, float)):
            _checks.number("lam", lam, closed=True)
            lam = torch.tensor(float(lam))
        weights = stored("lam", lam).detach().flatten()
        if len(weights) not in (1, channels):
            raise ValueError(f"lam has {len(weights)} entries; expected 1, or channels={channels}")
        self.channels, self.isotropic, self.ndim, self.mode = channels, isotropic, ndim, mode
        self.tol, self.max_iter = tol, max_iter
        _checks.non_negative("lam", weights)
        self.raw_lam = nn.Parameter(
            raw_positive("lam", weights, or_zero=True).expand(channels).clone()
        )

    @property
    def lam(self) -> Tensor:
        """Each channel's weight."""
        return positive(self.raw_lam)

    def forward(self, features: Tensor) -> Tensor:
        """The smoothed or sharpened maps."""
        _checks.floating("features", features)
        _checks.same_device("lam", self.raw_lam, "features", features)
        lead = features.shape[: -self.ndim]
        if len(lead) not in (1, 2) or lead[-1] != self.channels:
            raise ValueError(
                f"features has shape {tuple(features.shape)}; expected (N, {self.channels}) and "
                f"then ndim={self.ndim} spatial axes"
            )
        y = working(features)
        accuracy = _EXACT if self.ndim == 1 else Accuracy(self.tol, 0.0, self.max_iter)
        if y.numel() == 0:
            return features + 0 * self.lam.sum().to(features.dtype)
        x = tv_prox(y, self.lam.to(y.dtype), self.ndim, self.isotropic, accuracy)[0]
        return (x if self.mode == "smooth" else 2 * y - x).to(features.dtype)

    def extra_repr(self) -> str:
        return f"{self.channels}, isotropic={self.isotropic}, ndim={self.ndim}, mode={self.mode!r}"
