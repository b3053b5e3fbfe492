"""The x-step through torch's FFT. It serves the shapes that our CPU kernel declines, and CUDA."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._batch import added, along


class Fourier:
    def __init__(
        self, blur: Tensor | None, offset: Tensor | None, symbols: Sequence[Tensor], like: Tensor
    ) -> None:
        self.blur, self.offset, self.symbols = blur, offset, symbols
        self.shape, self.axes = like.shape[2:], tuple(range(2, like.ndim))

    def forth(self, x: Tensor) -> Tensor:
        return torch.fft.rfftn(x, dim=self.axes)

    def back(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, self.shape, self.axes)

    def solve(
        self, w: Tensor, u: Tensor | None, weights: Tensor, with_offset: bool, reuse: bool
    ) -> tuple[Tensor, Tensor | None]:
        pairs = zip(weights.unbind(1), self.symbols[1:], strict=True)
        symbol = added([self.symbols[0], *(along(rho, w) * part for rho, part in pairs)])
        spectrum = self.forth(w)
        if u is not None and self.blur is not None:
            spectrum = spectrum.addcmul(self.blur.conj(), self.forth(u))
        if with_offset and self.offset is not None:
            spectrum.sub_(self.offset)
        torch.view_as_real(spectrum).mul_((-1 / (symbol + (symbol == 0))).unsqueeze(-1))
        blurred = None if u is None or self.blur is None else self.back(spectrum * self.blur)
        return self.back(spectrum), blurred
