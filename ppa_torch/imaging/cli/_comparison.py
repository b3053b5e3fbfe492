"""A before-and-after picture with the kernel and the convergence curve."""

from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

_LONGEST_SIDE = 1600


def _displayed(pixels: NDArray[Any]) -> NDArray[Any]:
    """A stack's brightest values, thinned to screen size, grey unless there are three channels."""
    pixels = pixels.max(0) if pixels.ndim == 4 else pixels
    stride = -(-max(pixels.shape[:2]) // _LONGEST_SIDE)
    pixels = pixels[::stride, ::stride].astype(np.float32)
    return pixels if pixels.shape[2] == 3 else pixels.mean(2)


def write_comparison(
    file: BinaryIO,
    before: NDArray[Any],
    after: NDArray[Any],
    curves: Sequence[Sequence[float]],
    kernel: NDArray[Any] | None,
) -> None:
    """A PNG of two `Picture.pixels` on one scale, the kernel, and each tile's residuals."""
    images = [_displayed(before), _displayed(after)]
    low, high = (0, 255) if before.dtype == np.uint8 else np.nanpercentile(images[1], [0.1, 99.9])
    widths = [5, 5, *[2.5] * (kernel is not None), *[5] * bool(curves)]
    figure = Figure((sum(widths), 5), layout="constrained")
    axes = figure.subplots(1, len(widths), width_ratios=widths)
    if kernel is not None:
        axes[2].imshow(kernel.max(0) if kernel.ndim == 3 else kernel, "gray", vmin=0)
        axes[2].set_title(f"kernel, {'×'.join(map(str, kernel.shape))}")
        axes[2].set_axis_off()
    for axis, image, title in zip(axes, images, ("before", "after"), strict=False):
        axis.imshow(np.clip((image - low) / ((high - low) or 1), 0, 1), "gray", vmin=0, vmax=1)
        axis.set_title(title)
        axis.set_axis_off()
    for curve in curves:  # The first step's residual says nothing.
        axes[-1].semilogy(range(2, len(curve) + 1), np.maximum(curve[1:], 1e-12), "C0", linewidth=1)
        axes[-1].set(title="convergence", xlabel="iteration", ylabel="residual")
    figure.savefig(file, format="png", dpi=110)
