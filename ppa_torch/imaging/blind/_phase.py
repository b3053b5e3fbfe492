"""Corrects the phase of a kernel that is nearly right, from the photograph that it blurred.

An error in the kernel leaves a residual along the restored edges. So does the prior's smoothing,
but that is symmetric about an edge. Only the antisymmetric part is therefore used, which is the
error in the kernel's phase. Shadows and relief make a scene antisymmetric too. So frequencies that
the blur leaves strong get little weight, and the correction must be consistent across the frame.
"""

import torch
from torch import Tensor
from torch.nn import functional as F  # noqa: N812

from ...kernels import gaussian
from ...learned import LEAST_NOISE, filled
from ...models import TVModel
from ...operators import Gradient, power_of
from ._region import best_part

_ROUNDS, _MOST_ENTRIES = 3, 1024
_WEAK = 0.03
"""A frequency is used if the blur leaves less than about this share of its power."""
_PARTS = 4
"""The frame is divided into this many parts along each side."""
_TO_START, _TO_GO_ON = 1.6, 1.1
"""The consistency that the parts must have. It is 1 by chance, and 16 if all agree."""
_ERROR, _STRAY = 0.15, 0.05
"""The error expected of a typical entry, and of an empty one beside it as a share of that."""


def _prior_variances(kernel: Tensor) -> Tensor:
    """The variance of each entry's error. It is zero away from the kernel's path."""
    typical = kernel.square().sum()
    with kernel.device:
        smoothing = gaussian(0.7, 5).to(kernel)
    soft = F.conv2d(kernel[None], smoothing[None, None], padding=2)[0].relu()
    near = F.max_pool2d(kernel[None], 3, 1, 1)[0] > 0.02 * typical
    return near * _ERROR**2 * typical * (soft + _STRAY**2 * typical)


def _parts(like: Tensor) -> Tensor:
    down, across = (
        torch.arange(size, device=like.device) * _PARTS // size for size in like.shape[-2:]
    )
    places = down.unsqueeze(1) * _PARTS + across
    return places == torch.arange(_PARTS**2, device=like.device).view(-1, 1, 1, 1)


def _newton_step(
    y: Tensor, seen: Tensor, kernel: Tensor, variances: Tensor, noise: float
) -> tuple[Tensor, float]:
    """The likeliest change to ``kernel``, and its consistency across the parts of the frame."""
    mask, lam = None if seen.all() else seen.to(y), y.new_full((1,), 1.5 * noise**1.5)
    _, blur, data, x = filled(y, kernel[None, None], mask, TVModel("open"), lam)
    D, shape, phase = Gradient(), x.shape[2:], blur.spectrum.sgn()
    laplacian, edges = D.gram_spectrum(x)[0], torch.fft.rfft2(D(x)[0, :, 0])
    # The correlation of x with the misfit is taken through x's edges, so that a cut adds none.
    misfit = torch.fft.rfft2(data - blur(x)) * (1 / laplacian).where(laplacian > 0, 0.0)
    pieces = torch.fft.rfft2(_parts(x) * D(torch.fft.irfft2(misfit, shape))[0, :, 0])
    lopsided = ((edges.conj() * pieces).sum(1, keepdim=True) * phase.conj()).imag
    lopsided = lopsided * _WEAK / (blur._power + _WEAK)
    # The restoration absorbs most of an error, and leaves this share as misfit.
    penalty = 0.015 * (noise / 0.01) ** 1.3 * (laplacian + 0.04)
    weights = power_of(torch.fft.rfft2(x)) * (laplacian > 0) * penalty / (blur._power + penalty)

    variances = variances.flatten().cpu().double()
    variances, entries = variances.topk(min(int(variances.count_nonzero()), _MOST_ENTRIES))
    height, width = kernel.shape
    rows, columns = entries // width - height // 2, entries % width - width // 2

    def at(spectrum: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        table = torch.fft.irfft2(spectrum, shape).cpu().view(-1, *shape)
        return table[:, rows % shape[0], columns % shape[1]].double()

    gradients = at(1j * lopsided * phase, rows, columns).T
    apart = at(weights, rows[:, None] - rows, columns[:, None] - columns)
    mirrored = at(weights * phase**2, rows[:, None] + rows, columns[:, None] + columns)
    steps = torch.linalg.solve((apart - mirrored)[0] / 2 + (noise**2 / variances).diag(), gradients)
    consistency = steps.sum(1) @ gradients.sum(1) / (steps * gradients).sum()
    step = steps.new_zeros(height * width).index_copy(0, entries, steps.sum(1))
    return step.to(kernel).view_as(kernel), float(consistency.nan_to_num(0.0))


@torch.no_grad()
def rephased(grey: Tensor, seen: Tensor, kernel: Tensor, noise: float) -> Tensor:
    """Correct the ``(h, w)`` blur of a ``(1, 1, H, W)`` image that spans about 1, from its ``seen``
    pixels. ``kernel`` itself is returned unless the image plainly disagrees with it.
    """
    width = max(kernel.shape)
    if width < 3 or min(grey.shape[2:]) < max(96, 3 * width):
        return kernel
    y, seen = best_part(grey.where(seen, 0.0), seen, 256 + 2 * width)
    variances = _prior_variances(kernel)
    for k in range(_ROUNDS if seen.float().mean() > 0.5 else 0):
        step, consistency = _newton_step(y, seen, kernel, variances, max(noise, LEAST_NOISE))
        if consistency < (_TO_GO_ON if k else _TO_START):
            break
        kernel = kernel + (1 - 1 / consistency) * step
        kernel = kernel / kernel.sum()
    return kernel
