"""Blind deblurring at one resolution, by alternating between a latent image and the kernel.

The latent image has few and sharp edges (Xu, Zheng and Jia 2013), so all the blur that those edges
show in the photograph is attributed to the kernel.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F  # noqa: N812

from ...operators import Convolution, Gradient, fast_size, filtered, pad_end, power_of
from ._background import Background
from ._support import cleaned, in_window

_GROWTH, _INTENSITY_COST = 2.8, 1.5
_FIT_STEPS = 14


class Regularisation(NamedTuple):
    last_penalty: float
    """The penalty at which half-quadratic splitting ends. A lower one keeps fewer edges."""
    sparsity: float
    """The kernel's soft threshold, as a share of a typical entry."""
    path_relief: float
    """How much that threshold is lowered along the kernel's path."""
    floor: float
    """Entries under this share of a typical one are dropped."""
    ridge: float
    roughness: float
    """These two weigh the kernel's squared entries and its squared gradient."""


SEARCHING = Regularisation(8.0, 0.02, 0.0, 0.04, 0.03, 0.05)
FINISHING = Regularisation(2.0, 0.0, 13.0, 0.025, 0.01, 0.01)


def _periodic(image: Tensor, margin: int) -> Tensor:
    """Extend ``(1, 1, H, W)`` to a larger canvas, on which each edge fades into the
    opposite one."""
    for axis in (2, 3):
        size = image.shape[axis]
        gap = fast_size(size + margin) - size
        share = torch.arange(1, gap + 1, device=image.device).to(image).view(
            (-1, 1)[: 4 - axis]
        ) / (gap + 1)
        bridge = torch.lerp(image.narrow(axis, size - 1, 1), image.narrow(axis, 0, 1), share)
        image = torch.cat([image, bridge], axis)
    return image


class Level:
    """One level of the pyramid: a grey ``(1, 1, H, W)`` image that spans about 1.

    Pixels that are not ``seen``, or lie beyond the frame, are filled in from the last latent image.
    An ``intensity_weight`` also penalises each latent pixel that differs from the background, and
    none may pass beyond the background's level.
    """

    def __init__(
        self,
        image: Tensor,
        seen: Tensor,
        margin: int,
        intensity_weight: float,
        regularisation: Regularisation,
    ) -> None:
        self.y, self.D, self.regularisation = _periodic(image, margin), Gradient(), regularisation
        self.intensity_weight, self.background = (
            intensity_weight,
            Background.of(image) if intensity_weight else None,
        )
        if self.background is not None:
            self.background = self.background._replace(
                image=_periodic(self.background.image, margin)
            )
        self.shape = self.y.shape[2:]
        self.seen = pad_end(seen, self.shape)
        self.slopes_seen = torch.stack([self.seen & self.seen.roll(-1, axis) for axis in (2, 3)], 1)
        self.slopes, self.laplacian = self.D(self.y), self.D.gram_spectrum(self.y)[0]
        self.sharp, self.stiffness = self.y, self.laplacian + intensity_weight

    def _latent(self, blur: Convolution, lam: float) -> Tensor:
        """The gradient of ``argmin ‖k∗x − y‖² + lam·‖∇x‖₀``, by half-quadratic splitting."""
        x = self.y.where(self.seen, blur(self.sharp))
        data, penalty = torch.fft.rfft2(x) * blur.spectrum.conj(), 2 * lam
        while True:
            edges = self.D(x)
            strength = edges[:, 0].square().addcmul_(edges[:, 1], edges[:, 1])
            edges *= strength.gt_(lam / penalty)
            if penalty > self.regularisation.last_penalty:
                self.sharp = x
                return edges
            rhs = self.D.adjoint(edges)
            if self.background is not None:
                background, sign = self.background
                foreground = (background - x).mul_(sign) > (
                    _INTENSITY_COST * lam / (self.intensity_weight * penalty)
                ) ** 0.5
                rhs.add_(x.where(foreground, background), alpha=self.intensity_weight)
            spectrum = torch.fft.rfft2(rhs).mul_(penalty).add_(data)
            spectrum *= torch.add(blur._power, self.stiffness, alpha=penalty).reciprocal_()
            x, penalty = torch.fft.irfft2(spectrum, self.shape), penalty * _GROWTH

    def contrast(self, kernel: Tensor) -> float:
        """How steep the scene's stronger edges are, where 1 is usual. It scales the L0 weight, so
        that a soft scene keeps enough edges and a detailed one does not keep all.
        """
        blur = Convolution(kernel, self.shape)
        x = filtered(self.y, blur.spectrum.conj() / (blur._power + 0.02 * self.laplacian), 2)
        squares = (self.D(x).square() * self.slopes_seen).sum(1).flatten()[::3]
        steep = float(squares.cpu().kthvalue(int(0.95 * len(squares))).values)
        return min(max((steep / 0.01) ** 0.7, 0.25), 3.0)

    def _whitening(self, misfit: Tensor, kernel: Tensor) -> Tensor:
        """A weight for each frequency. It is low where the latent image fits badly, such as at the
        spacing of lines of print, since the photograph says little about the kernel there.
        """
        down, across = (
            (
                1 - torch.fft.fftfreq(size, 1 / size, device=kernel.device).abs().to(kernel) / reach
            ).relu_()
            for size, reach in zip(self.shape, kernel.shape, strict=True)
        )
        auto = torch.fft.irfft2(power_of(misfit).sum((0, 1, 2)), self.shape)
        smooth = torch.fft.rfft2(auto * down.outer(across)).real.relu() / (auto[0, 0] + 1e-20)
        return smooth.add_(0.2) ** -1.2

    def improved(self, kernel: Tensor, lam: float, significance: float) -> Tensor:
        """The kernel of the same size that best maps the latent image's gradient to the image's.

        An entry must exceed ``significance`` times what the texture would give it by chance.
        """
        blur = Convolution(kernel, self.shape)
        edges = torch.fft.rfft2(self._latent(blur, lam))
        guessed = torch.fft.irfft2(edges * blur.spectrum, self.shape)
        misfit = torch.fft.rfft2((self.slopes - guessed).mul_(self.slopes_seen))
        weights = self._whitening(misfit, kernel)
        power = weights * power_of(edges).sum((0, 1, 2))
        left = weights * (edges.conj() * misfit).sum((0, 1, 2))
        auto, cross, left = (
            torch.fft.irfft2(each, self.shape)
            for each in (power, left + power * blur.spectrum, left)
        )
        energy, typical = auto[0, 0].clamp_min(1e-12), kernel.square().sum()
        threshold = significance * left.std() / energy + self.regularisation.sparsity * typical
        threshold = threshold / (
            1 + self.regularisation.path_relief * F.avg_pool2d(kernel[None], 3, 1, 1)[0] / typical
        )
        cross = _around_zero(cross, tuple(size // 2 for size in kernel.shape)) / energy - threshold
        fit = _non_negative_fit(auto / energy, cross, kernel, self.regularisation)
        return in_window(cleaned(fit, self.regularisation.floor), fit.shape)


def _around_zero(table: Tensor, reach: tuple[int, ...]) -> Tensor:
    for axis, (size, far) in enumerate(zip(table.shape, reach, strict=True)):
        table = table.index_select(axis, torch.arange(-far, far + 1, device=table.device) % size)
    return table


def _non_negative_fit(
    auto: Tensor, cross: Tensor, start: Tensor, regularisation: Regularisation
) -> Tensor:
    """Solve non-negative least squares from its correlations, by accelerated projected gradients.

    The normal matrix is Toeplitz, so a product costs only an FFT of twice the kernel's size.
    """
    height, width = start.shape
    grid = fast_size(2 * height), fast_size(2 * width)
    symbol = Convolution(_around_zero(auto, (height - 1, width - 1)), grid).spectrum.real
    laplacian = Gradient().gram_spectrum(start.new_empty(1, *grid))[0]
    symbol = symbol + regularisation.ridge + regularisation.roughness * laplacian
    step = 1 / symbol.amax()
    decay, target = 1 - step * symbol, step * cross
    kernel = ahead = start
    for k in range(_FIT_STEPS):
        moved = torch.fft.irfft2(torch.fft.rfft2(ahead, grid) * decay, grid)[:height, :width]
        kernel, before = (moved + target).relu_(), kernel
        ahead = torch.lerp(before, kernel, 1 + k / (k + 3))
    return kernel
