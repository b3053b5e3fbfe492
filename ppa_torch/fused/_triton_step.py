"""The Triton kernel of the primal step: the division between two FFTs."""

import triton
import triton.language as tl

from ._triton import _block

_STRIDES = ["WN", "ST", "SN", "SC", "BN", "BC", "ON", "OC"]


@triton.jit(
    do_not_specialize=[*_STRIDES, "plane", "size", "blocks"],
    do_not_specialize_on_alignment=["weights"],
)
def divide(
    w: tl.tensor, u: tl.tensor, weights: tl.tensor, symbols: tl.tensor, blur: tl.tensor,
    offset: tl.tensor, WN: tl.tensor, ST: tl.tensor, SN: tl.tensor, SC: tl.tensor, BN: tl.tensor,
    BC: tl.tensor, ON: tl.tensor, OC: tl.tensor, plane: tl.tensor,
    size: tl.tensor, blocks: tl.tensor, TERMS: tl.constexpr, BLURS: tl.constexpr, OFFSET: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """In place, ``w = (offset − w − conj(blur)·u) / (symbols[0] + Σ weights·symbols[1:])`` and
    ``u = blur·w``. Complex numbers are pairs, and the capitals are strides."""
    n, index, on = _block(size, blocks, BLOCK)
    channel, place = index // plane, index % plane
    at, row = 2 * (n * size + index), symbols + n * SN + channel * SC + place
    symbol = tl.load(row, on, 0.0)
    for term in tl.static_range(TERMS):
        row += ST
        symbol += tl.load(weights + n * WN + term) * tl.load(row, on, 0.0)
    real, imaginary = -tl.load(w + at, on, 0.0), -tl.load(w + at + 1, on, 0.0)
    if OFFSET:
        given = offset + n * ON + channel * OC + 2 * place
        real, imaginary = real + tl.load(given, on, 0.0), imaginary + tl.load(given + 1, on, 0.0)
    if BLURS:
        gain = blur + n * BN + channel * BC + 2 * place
        a, b = tl.load(gain, on, 0.0), tl.load(gain + 1, on, 0.0)
        c, d = tl.load(u + at, on, 0.0), tl.load(u + at + 1, on, 0.0)
        real, imaginary = real - (a * c + b * d), imaginary - (a * d - b * c)
    symbol = tl.where(symbol == 0, 1.0, symbol)
    real, imaginary = real / symbol, imaginary / symbol
    tl.store(w + at, real, on)
    tl.store(w + at + 1, imaginary, on)
    if BLURS:
        tl.store(u + at, a * real - b * imaginary, on)
        tl.store(u + at + 1, a * imaginary + b * real, on)
