"""The TV weight that suits an image's noise."""

import torch
from torch import Tensor

from .._batch import squared_norm, tiny


def tv_weight(
    images: Tensor, kernels: Tensor | None, noise: Tensor, fidelity: str, joint: bool
) -> Tensor:
    """A good ``lam`` for each of ``(N, C, *space)``, whose NaN entries are ignored.

    With ``detail`` the mean absolute difference between neighbouring 2×2 blocks,
    ``lam = 0.55·noise·(noise/detail)^0.7·‖kernel‖^0.64``. The constants maximise the mean PSNR on
    scikit-image's photographs, under shake, Gaussian, disk and no blur, at noise 0.003 to 0.05.
    """
    blocks, axes = (
        images.detach(),
        [axis for axis in range(2, images.ndim) if images.shape[axis] > 3],
    )
    sharpness = torch.ones_like(noise)
    if kernels is not None:
        sharpness = (squared_norm(kernels.detach()).to(noise) / kernels.shape[1]).sqrt()
    channels = images.shape[1] ** 0.5 if joint else 1.0
    if fidelity == "l1":  # Outliers have no noise level; this ratio suits 10% to 50% of them.
        return 0.7 * sharpness * channels
    for axis in axes:
        blocks = blocks.unfold(axis, 2, 2).mean(-1)
    slopes = [blocks.diff(dim=axis).abs().flatten(1).nanmean(1).nan_to_num() for axis in axes]
    detail = (
        (sum(slopes, 0 * noise) / max(len(slopes), 1)).maximum(noise / 4).clamp_min(tiny(noise))
    )
    noise = noise.maximum(0.01 * detail)
    return 0.55 * noise * (noise / detail) ** 0.7 * sharpness**0.64 * channels
