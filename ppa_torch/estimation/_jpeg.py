"""The quantisation that JPEG compression left in an image, found from the pixels alone."""

import math

import torch
from torch import Tensor

_LUMA = (0.299, 0.587, 0.114)
_LOWEST = ((0, 1), (1, 0), (1, 1), (0, 2), (2, 0))
"""The frequencies that a blurred image still fills."""


def cosines(size: int, like: Tensor) -> Tensor:
    """The orthonormal cosine transform, one frequency to a row."""
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    waves = torch.cos(math.pi / size * index.unsqueeze(1) * (index + 0.5))
    return waves / waves.norm(dim=1, keepdim=True)


def _block_start(luma: Tensor) -> int:
    """The offset of the blocks along the last axis. They meet where the slope differs most from the
    slopes beside it.
    """
    jumps = luma.diff(n=3).abs().clamp_max(6).mean(0)
    return (int(jumps[: len(jumps) // 8 * 8].view(-1, 8).mean(0).argmax()) + 2) % 8


def _step(coefficients: Tensor) -> float:
    """The largest whole number near whose multiples the coefficients gather, or zero."""
    steps = torch.arange(2, 100, dtype=coefficients.dtype, device=coefficients.device).unsqueeze(1)
    counted = coefficients.abs() > steps / 2
    counts = counted.sum(1).clamp_min(1)
    agreement = (torch.cos(2 * math.pi * coefficients / steps) * counted).sum(1) / counts
    sure = (agreement > 0.4) & (agreement * counts.sqrt() > 3.5)
    return float((steps[:, 0] * (sure & (agreement > 0.8 * (agreement * sure).max()))).max())


def jpeg_step(levels: Tensor) -> float:
    """The step of the lowest frequencies of ``(C, H, W)``, or zero if it was never a JPEG.

    Both are in grey levels. The image may have been cropped, flipped or turned since.
    """
    if min(levels.shape[1:]) < 32:
        return 0.0
    luma = torch.tensordot(levels.new_tensor(_LUMA), levels, 1) if len(levels) == 3 else levels[0]
    basis, best, whole = cosines(8, luma)[:3], 0.0, luma.nan_to_num()
    for top, left in {(0, 0), (_block_start(whole.T), _block_start(whole))}:
        blocks = luma[top:, left:].unfold(0, 8, 8).unfold(1, 8, 8).flatten(0, 1)
        spectra = (basis @ blocks[:: len(blocks) // 2048 + 1] @ basis.T).nan_to_num()
        steps = sorted(_step(spectra[:, down, across]) for down, across in _LOWEST)
        best = max(best, steps[2])
    return best
