"""One resolution of blind deblurring: a cartoon of the scene and a kernel, improved in turn.

The cartoon has few and sharp edges (Xu, Zheng and Jia 2013), so all the blur that they show in the
photograph must be the kernel's.
"""

import torch
from torch import Tensor

from ..operators import Convolution, Gradient
from ..operators._fourier import fast_size, pad_end, power_of
from ._ground import Ground

_GROWTH, _LAST_PENALTY = 2.8, 8.0
_FIT_STEPS, _RIDGE, _ROUGHNESS = 14, 0.02, 0.003
_INK_COST = 1.5
_SOFTNESS = 0.3
"""Even a sharp photograph's edges are about this many pixels wide, which is no part of the blur."""


def _periodic(image: Tensor, margin: int) -> Tensor:
    """``(1, 1, H, W)`` on a larger canvas, on which each edge fades into the opposite one."""
    for axis in (2, 3):
        size = image.shape[axis]
        gap = fast_size(size + margin) - size
        share = torch.arange(1, gap + 1).to(image).view((-1, 1)[: 4 - axis]) / (gap + 1)
        bridge = torch.lerp(image.narrow(axis, size - 1, 1), image.narrow(axis, 0, 1), share)
        image = torch.cat([image, bridge], axis)
    return image


class Level:
    """A grey ``(1, 1, H, W)`` image that spans about 1, of which the ``seen`` pixels are sound.

    What is not seen, beyond the frame too, is filled in from the last cartoon. With ``ink``, a
    pixel of the cartoon also pays for being a mark on the ground, and none lies beyond it.
    """

    def __init__(self, image: Tensor, seen: Tensor, margin: int, ink: float) -> None:
        self.y, self.D = _periodic(image, margin), Gradient()
        self.ink, self.ground = ink, Ground.of(image) if ink else None
        if self.ground is not None:
            self.ground = self.ground._replace(image=_periodic(self.ground.image, margin))
        self.shape = self.y.shape[2:]
        self.seen = pad_end(seen, self.shape)
        self.slopes_seen = torch.stack([self.seen & self.seen.roll(-1, axis) for axis in (2, 3)], 1)
        self.slopes, self.laplacian = self.D(self.y), self.D.gram_spectrum(self.y)[0]
        self.softening = torch.exp(-(_SOFTNESS**2) / 2 * self.laplacian)
        self.sharp, self.stiffness = self.y, self.laplacian + ink

    def _cartoon(self, blur: Convolution, lam: float) -> Tensor:
        """The gradient of ``argmin ‖k∗x − y‖² + lam·‖∇x‖₀``, by half-quadratic splitting."""
        x = self.y.where(self.seen, blur(self.sharp))
        data, penalty = torch.fft.rfft2(x) * blur.spectrum.conj(), 2 * lam
        while True:
            edges = self.D(x)
            strength = edges[:, 0].square().addcmul_(edges[:, 1], edges[:, 1])
            edges *= strength.gt_(lam / penalty)
            if penalty > _LAST_PENALTY:
                self.sharp = x
                return edges
            pull = self.D.adjoint(edges)
            if self.ground is not None:
                ground, sign = self.ground
                marked = (ground - x).mul_(sign) > (_INK_COST * lam / (self.ink * penalty)) ** 0.5
                pull.add_(x.where(marked, ground), alpha=self.ink)
            spectrum = torch.fft.rfft2(pull).mul_(penalty).add_(data)
            spectrum *= torch.add(blur._power, self.stiffness, alpha=penalty).reciprocal_()
            x, penalty = torch.fft.irfft2(spectrum, self.shape), penalty * _GROWTH

    def improved(self, kernel: Tensor, lam: float, sparsity: float, caution: float) -> Tensor:
        """The kernel, of the same size, that best takes the cartoon's gradient to the image's.

        An entry must exceed ``sparsity`` times a typical one, plus ``caution`` times what the
        image's texture would give it by chance.
        """
        blur = Convolution(kernel, self.shape)
        edges = torch.fft.rfft2(self._cartoon(blur, lam)) * self.softening
        guessed = torch.fft.irfft2(edges * blur.spectrum, self.shape)
        slopes = torch.fft.rfft2(self.slopes.where(self.slopes_seen, guessed))
        power, products = power_of(edges).sum((0, 1, 2)), (edges.conj() * slopes).sum((0, 1, 2))
        auto, cross, left = (
            torch.fft.irfft2(each, self.shape)
            for each in (power, products, products - power * blur.spectrum)
        )
        energy = auto[0, 0].clamp_min(1e-12)
        cross = (cross - caution * left.std()) / energy - sparsity * kernel.square().sum()
        return _non_negative_fit(auto / energy, cross, kernel)


def _around_zero(table: Tensor, reach: tuple[int, ...]) -> Tensor:
    for axis, (size, far) in enumerate(zip(table.shape, reach, strict=True)):
        table = table.index_select(axis, torch.arange(-far, far + 1, device=table.device) % size)
    return table


def _non_negative_fit(auto: Tensor, cross: Tensor, start: Tensor) -> Tensor:
    """Least squares, from its correlations, by accelerated projected gradients.

    The normal matrix is Toeplitz, so a product costs only an FFT of twice the kernel's size.
    """
    height, width = start.shape
    grid = fast_size(2 * height), fast_size(2 * width)
    symbol = Convolution(_around_zero(auto, (height - 1, width - 1)), grid).spectrum.real
    symbol = symbol + _RIDGE + _ROUGHNESS * Gradient().gram_spectrum(start.new_empty(1, *grid))[0]
    step = 1 / symbol.amax()
    kept, target = 1 - step * symbol, step * _around_zero(cross, (height // 2, width // 2))
    kernel = ahead = start
    for k in range(_FIT_STEPS):
        moved = torch.fft.irfft2(torch.fft.rfft2(ahead, grid) * kept, grid)[:height, :width]
        kernel, before = (moved + target).relu_(), kernel
        ahead = torch.lerp(before, kernel, 1 + k / (k + 3))
    return kernel
