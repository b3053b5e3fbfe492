"""Handles pixels that the blur model cannot explain, above all highlights that were clipped."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F  # noqa: N812

from ..._batch import added, along, medians
from ...operators import Convolution, Gradient, fast_size, filtered
from ..blind import FRAME, greatest_within

_NEAR_WHITE = 0.02
"""Compression leaves a clipped area up to this share of the span below white."""
_BRIGHTER = 0.3
"""A plateau counts as blown if a plain deconvolution lifts it by this share of the span."""
_MISFIT, _RIM = 0.08, 2

Restore = Callable[[Tensor, Tensor | None], Tensor]


def clipped(y: Tensor, white: Tensor, span: Tensor) -> Tensor | None:
    """Where ``(N, C, H, W)`` images have plateaus at their greatest value, if anywhere."""
    high = y >= along(white - _NEAR_WHITE * span, y)
    if min(y.shape[2:]) < 8 or not high.any():
        return None
    at_white = F.pad(y >= along(white - 1e-4 * span, y), (1, 1, 1, 1)).view(torch.uint8)
    in_column = added(at_white.unfold(2, 3, 1).unbind(-1))
    solid = high & (added(in_column.unfold(3, 3, 1).unbind(-1)) >= 4)
    return high & greatest_within(solid, 3) if solid.any() else None


def with_rim(blown: Tensor) -> Tensor:
    """Widen a highlight. The pixels beside it are so steep that a kernel's least error
    rings there."""
    return greatest_within(blown, _RIM)


class _Wiener:
    """A quick linear deconvolution of ``y``, continued beyond its frame by its edge."""

    def __init__(self, y: Tensor, kernels: Tensor) -> None:
        (height, width), reach = y.shape[2:], max(kernels.shape[2:])
        shape = fast_size(height + 2 * reach), fast_size(width + 2 * reach)
        self.sides = reach, shape[1] - width - reach, reach, shape[0] - height - reach
        self.inside = ..., slice(reach, reach + height), slice(reach, reach + width)
        self.blur, laplacian = (
            Convolution(kernels, shape),
            Gradient().gram_spectrum(y.new_empty(1, 1, *shape)),
        )
        self.inverse = self.blur.spectrum.conj() / (self.blur._power + 0.01 * laplacian[0])

    def through(self, images: Tensor, spectrum: Tensor) -> Tensor:
        return filtered(F.pad(images, self.sides, "replicate"), spectrum, 2)[self.inside]


def _frame_lines(grey: Tensor, span: Tensor) -> Tensor:
    """The outermost rows and columns, as far as a step that runs along most of their side."""
    lines = torch.zeros_like(grey, dtype=torch.bool)
    for _ in range(4):
        steps = medians(grey[:, :, : FRAME + 1].diff(dim=2)).unsqueeze(3)
        steep = steps.abs() > along(_MISFIT * span, grey)
        lines[:, :, : steep.shape[2]] |= steep.flip(2).cumsum(2).flip(2) > 0
        grey, lines = grey.rot90(1, (2, 3)), lines.rot90(1, (2, 3))
    return lines


def sparing_sharp(
    restore: Restore, y: Tensor, mask: Tensor | None, kernels: Tensor | None, span: Tensor
) -> Tensor:
    """Run ``restore(y, mask)``, but keep the few pixels that are too sharp to have been blurred,
    such as a frame, a date stamp or a dead pixel. Without ``kernels``, only a frame is kept.
    """
    odd = _frame_lines(grey := y.detach().mean(1, keepdim=True), span)
    if kernels is not None:
        wiener = _Wiener(y, kernels)
        misfit = wiener.through(grey, 1 - wiener.inverse * wiener.blur.spectrum).abs()
        odd |= misfit > along((_MISFIT * span).maximum(12 * medians(misfit.flatten(1))), y)
    if mask is not None:
        odd &= ~with_rim(~mask.all(1, keepdim=True))
    if not 0 < odd.float().mean() < 0.08:
        return restore(y, mask)
    seen = ~with_rim(odd).expand_as(y)
    return y.where(odd, restore(y, seen if mask is None else seen & mask))


def _blown(y: Tensor, kernels: Tensor, white: Tensor, span: Tensor) -> tuple[Tensor, Tensor] | None:
    """The blown pixels, and the share of each pixel's light that falls on them.

    White paper and a drawn white shape are plateaus too, but their edges fit the kernel.
    """
    if (plateaus := clipped(y, white, span)) is None:
        return None
    wiener = _Wiener(y, kernels)
    lifted = wiener.through(y, wiener.inverse) > along(white + _BRIGHTER * span, y)
    blown = plateaus & greatest_within(lifted, max(kernels.shape[2:]))
    if not blown.any():
        return None
    return blown, wiener.through(blown.to(y), wiener.blur.spectrum.conj())


def sparing_highlights(
    restore: Restore, y: Tensor, kernels: Tensor, white: Tensor, span: Tensor
) -> Tensor:
    """Run ``restore(y, mask)`` with the highlights masked, and then paint them back in.

    A pixel counts as a light source if nearly all of its light lands on blown pixels, so a clipped
    streak shrinks to the point that drew it.
    """
    found = _blown(y.detach(), kernels.detach(), white, span)
    if found is None:
        return restore(y, None)
    blown, landed = found
    x, reach = restore(y, ~with_rim(blown)), max(kernels.shape[2:]) // 2
    # Where only part of a streak is clipped, the lamp is where most of the light lands.
    most = greatest_within(landed, reach).clamp_min(0.3)
    lamp = ((landed / most - 0.7) / 0.2).clamp(0, 1)
    x = x.where(~greatest_within(blown, reach), x.minimum(along(white, x)))
    return torch.lerp(x, along(white, x), lamp)
