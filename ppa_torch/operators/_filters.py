"""A convolutional dictionary."""

import torch
from torch import Tensor

from .._batch import added, along
from ._base import Operator, Solver, rounded_up
from ._fourier import Convolution
from ._structure import FilterBank


class Filters(Operator):
    """``z ↦ Σₘ filtersₘ ∗ zₘ``, circularly: ``(N, M, H, W) → (N, C, H, W)``, for ``(M, C, h,
    w)``."""

    def __init__(self, filters: Tensor, shape: tuple[int, ...]) -> None:
        self.shape, self.spectra = shape, Convolution(filters, shape).spectrum.unsqueeze(0)
        by_channel = self.spectra.unbind(2)
        self.gram = torch.stack(
            [
                torch.stack([torch.linalg.vecdot(b, a, dim=1) for b in by_channel], 1)
                for a in by_channel
            ],
            1,
        )
        """``(1, C, C, ...)``: ``AAᵀ`` at each frequency."""

    def _forth(self, z: Tensor) -> Tensor:
        return torch.stack([(z * each).sum(1) for each in self.spectra.unbind(2)], 1)

    def _back(self, y: Tensor) -> Tensor:
        return added(each.conj() * y[:, c, None] for c, each in enumerate(self.spectra.unbind(2)))

    def __call__(self, x: Tensor) -> Tensor:
        return torch.fft.irfft2(self._forth(torch.fft.rfft2(x)), self.shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._synthesis(torch.fft.rfft2(y))

    def _structure(self, like: Tensor) -> FilterBank:
        return FilterBank(self.spectra, self.gram)

    def norm(self, like: Tensor) -> Tensor:
        """Gershgorin's bound, which is exact for one channel."""
        return rounded_up(self.gram.detach().abs().sum(2).flatten(1).amax(1).sqrt())

    def shifted_solver(self, weight: Tensor, shift: Tensor, like: Tensor) -> Solver:
        ridge, scale = self._ridge_solver(None, shift / weight), along(-1 / weight, like)
        return lambda rhs: ridge(scale * rhs)

    def _ridge_solver(self, target: Tensor | None, shift: Tensor) -> Solver:
        """As `Matrix._ridge_solver`, by Woodbury's formula at each frequency (Wohlberg 2016)."""
        rho = shift.view(-1, 1, 1, 1)
        known = 0.0 if target is None else rho * torch.fft.rfft2(target)

        def solve(w: Tensor) -> Tensor:
            seen = _eliminated(self.gram, rho[:, 0], self._forth(torch.fft.rfft2(w)) + known)
            return torch.addcmul(self._synthesis(seen / rho), w, -1 / rho)

        return solve

    def _synthesis(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfft2(self._back(spectrum), self.shape)


def _eliminated(gram: Tensor, shift: Tensor, rhs: Tensor) -> Tensor:
    """Solve ``(gram + shift·I) u = rhs`` at each frequency. The systems are too small for
    LAPACK."""
    count = gram.shape[1]
    rows = [
        [*(gram[:, i, j] + shift if i == j else gram[:, i, j] for j in range(count)), rhs[:, i]]
        for i in range(count)
    ]
    for k in range(count):
        pivot = 1 / rows[k][k].real
        rows[k] = [entry * pivot for entry in rows[k]]
        for i in range(count):
            if i != k:
                rows[i] = [
                    a - rows[i][k] * b if j > k else a
                    for j, (a, b) in enumerate(zip(rows[i], rows[k], strict=True))
                ]
    return torch.stack([row[-1] for row in rows], 1)
