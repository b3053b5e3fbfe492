"""The x-steps: one kernel between two FFTs."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import triton
from torch import Tensor

from .. import _torch_fourier
from . import _launch, _x_step_kernels
from ._launch import strides

Step = Callable[[Tensor, Tensor, bool], Tensor]
"""``(w, weights, reuse) ↦ x``."""


def _pairs(spectrum: Tensor) -> Tensor:
    return torch.view_as_real(spectrum.resolve_conj().contiguous())


def _back(pairs: Tensor, shape: Sequence[int]) -> Tensor:
    """The inverse FFT, without the division by the pixels that the kernel has done."""
    return torch.fft.irfftn(torch.view_as_complex(pairs), shape, norm="forward").contiguous()


def _stacked(tables: Sequence[Tensor], like: Tensor) -> Tensor:
    """Real half-spectra, as ``(tables, N or 1, C or 1, ...)``."""
    half = torch.Size([1, 1, *like.shape[2:-1], like.shape[-1] // 2 + 1])
    shape = torch.broadcast_shapes(half, *(t.shape for t in tables))
    return torch.stack([t.detach().expand(shape) for t in tables])


class Fourier(_torch_fourier.Fourier):
    def __init__(
        self, blur: Tensor | None, offset: Tensor | None, symbols: Sequence[Tensor], like: Tensor
    ) -> None:
        super().__init__(blur, offset, symbols, like)
        self.table = _stacked(symbols, like)
        half = self.table.shape[3:]
        self.pairs = [
            self.table[0]
            if t is None
            else _pairs(t.detach().expand(*t.shape[:2], *half).to(t.dtype.to_complex()))
            for t in (blur, offset)
        ]
        self.size = like.shape[1] * half.numel()
        self.integers = [*strides(self.table)[:3], *(k for t in self.pairs for k in strides(t)[:2])]
        self.integers += [half.numel(), math.prod(self.shape)]

    def solve(
        self, w: Tensor, u: Tensor | None, weights: Tensor, with_offset: bool, reuse: bool
    ) -> tuple[Tensor, Tensor | None]:
        blurs, weights = u is not None and self.blur is not None, weights.contiguous()
        own = _pairs(self.forth(w))
        other = _pairs(self.forth(u)) if blurs and u is not None else own
        _launch.launch(
            _x_step_kernels.divide,
            w,
            self.size,
            *(own, other, weights, self.table, *self.pairs, strides(weights)[0], *self.integers),
            TERMS=weights.shape[1],
            BLURS=blurs,
            OFFSET=with_offset and self.offset is not None,
        )
        return _back(own, self.shape), _back(other, self.shape) if blurs else None


def paired(symbols: list[Tensor], like: Tensor, offset: Tensor) -> Step:
    """The step for a complex image whose spectrum is sampled. The first half of the channels holds
    the real parts, and the first two ``symbols`` are those at a frequency and at its opposite."""
    table, known = _stacked(symbols, like), _pairs(offset)
    plane, pixels = table.shape[3:].numel(), like.shape[2:].numel()

    def step(w: Tensor, weights: Tensor, reuse: bool) -> Tensor:
        spectrum, weights = _pairs(torch.fft.rfft2(w)), weights.contiguous()
        integers = strides(weights)[0], *strides(table)[:3], plane, pixels
        _launch.launch(
            _x_step_kernels.divide_pairs,
            w,
            w.shape[1] // 2 * plane,
            *(spectrum, weights, table, known, *integers),
            TERMS=weights.shape[1],
        )
        return _back(spectrum, w.shape[2:])

    return step


def aliased(
    aliases: Any, gains: Tensor, symbols: Sequence[Tensor], like: Tensor, offset: Tensor
) -> Step:
    """The step for `Downsampling`. The ``symbols`` are the same for all planes."""
    count, coarse = aliases.grouped
    gains, known = (_pairs(aliases.gather(t)) for t in (gains.detach().to(offset), offset))
    table = aliases.gather(torch.stack([s.expand(aliases.half) for s in symbols]))
    places = aliases.sources, aliases.source_signs, aliases.targets

    def step(w: Tensor, weights: Tensor, reuse: bool) -> Tensor:
        spectrum, weights = _pairs(torch.fft.rfft2(w)), weights.contiguous()
        out, sizes = torch.empty_like(spectrum), (math.prod(aliases.half), w.shape[2:].numel())
        _launch.launch(
            _x_step_kernels.eliminate,
            w,
            w.shape[1] * coarse,
            *(spectrum, weights, table, gains, known, *places, out),
            *(strides(weights)[0], *strides(gains)[:2], coarse, *sizes),
            TERMS=weights.shape[1],
            COUNT=count,
            BLOCK=128,
        )
        return _back(out, w.shape[2:])

    return step


def couples(channels: int, like: Tensor) -> bool:
    """Whether these steps can take such images. Each channel needs registers in `coupled`."""
    return channels <= 4


def coupled(spectra: Tensor, gram: Tensor, like: Tensor, target: Tensor) -> Step:
    """The step for a convolutional dictionary."""
    tables, channels = [_pairs(each.detach()) for each in (spectra, gram, target)], gram.shape[1]

    def step(w: Tensor, weights: Tensor, reuse: bool) -> Tensor:
        spectrum, weights = _pairs(torch.fft.rfft2(w)), weights.contiguous()
        _launch.launch(
            _x_step_kernels.couple,
            w,
            gram.shape[3:].numel(),
            *(spectrum, weights, *tables, strides(weights)[0], w.shape[1], w.shape[2:].numel()),
            TERMS=weights.shape[1],
            CHANNELS=channels,
            ROWS=triton.next_power_of_2(channels),
            BLOCK=32,
        )
        return _back(spectrum, w.shape[2:])

    return step
