"""Triton kernels for the rest of a step: the division between two FFTs, and the residual."""

import triton
import triton.language as tl

from ..methods import _stop
from ._triton import _block

_SUMS, _PIVOT, _ROOT, _SLACK_LIMIT = map(
    tl.constexpr, (_stop.SUMS, _stop._PIVOT, _stop._ROOT, _stop._SLACK_LIMIT)
)
_STRIDES = ["WN", "ST", "SN", "SC", "BN", "BC", "ON", "OC"]


@triton.jit(
    do_not_specialize=[*_STRIDES, "terms", "plane", "size", "blocks"],
    do_not_specialize_on_alignment=["weights"],
)
def divide(
    w: tl.tensor, u: tl.tensor, weights: tl.tensor, symbols: tl.tensor, blur: tl.tensor,
    offset: tl.tensor, WN: tl.tensor, ST: tl.tensor, SN: tl.tensor, SC: tl.tensor, BN: tl.tensor,
    BC: tl.tensor, ON: tl.tensor, OC: tl.tensor, terms: tl.tensor, plane: tl.tensor,
    size: tl.tensor, blocks: tl.tensor, BLURS: tl.constexpr, OFFSET: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """In place, ``w = (offset − w − conj(blur)·u) / (symbols[0] + Σ weights·symbols[1:])`` and
    ``u = blur·w``. Complex numbers are pairs, and the capitals are strides."""
    n, index, on = _block(size, blocks, BLOCK)
    channel, place = index // plane, index % plane
    at, row = 2 * (n * size + index), symbols + n * SN + channel * SC + place
    symbol = tl.load(row, on, 0.0)
    for term in range(terms):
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


@triton.jit
def _at_least(x: tl.tensor, low: tl.tensor) -> tl.tensor:
    """Unlike ``tl.maximum``, this keeps a NaN in ``x``."""
    return tl.where(x < low, low, x)


@triton.jit(
    do_not_specialize=["PN", "AN", "RN", "terms", "size", "blocks"],
    do_not_specialize_on_alignment=["penalty", "age"],
)
def residual(
    sums: tl.tensor, penalty: tl.tensor, age: tl.tensor, rounding: tl.tensor, floor: tl.tensor,
    moved: tl.tensor, numbers: tl.tensor, out: tl.tensor, PN: tl.tensor, AN: tl.tensor,
    RN: tl.tensor, terms: tl.tensor, size: tl.tensor, blocks: tl.tensor, MOVED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """`error_parts` and `estimate`, for ``size`` samples. ``numbers`` holds the five margins, the
    share of rounding and the least objective."""
    _, n, on = _block(size, blocks, BLOCK)
    objective = tl.load(floor + n, on, 1.0)
    change, slack, value = tl.zeros_like(objective), tl.zeros_like(objective), 0 * objective
    for term in range(terms):
        row, rho = sums + (n * terms + term) * _SUMS, tl.load(penalty + n * PN + term, on, 1.0)
        noise = tl.load(rounding + n * RN + term, on, 0.0)
        noise += tl.load(numbers + 5) * tl.load(row + 2, on, 0.0)
        change += tl.load(row, on, 0.0) / rho - rho * noise
        slack += tl.load(row + 3, on, 0.0)
        value += tl.load(row + 4, on, 0.0)
    if MOVED:
        change += tl.load(moved + n, on, 0.0)
    objective += _at_least(value - slack, 0.0) + tl.load(numbers + 6)
    slack = tl.load(numbers) * _at_least(slack, 0.0) / objective
    steps = tl.minimum(tl.load(age + n * AN, on, 0.0) + tl.load(numbers + 2), tl.load(numbers + 4))
    travel = steps * (_at_least(change, 0.0) / objective + 0 * objective)
    share = _at_least(travel / (travel + tl.load(numbers + 3) * slack + 1e-30), 0.25)
    moving = tl.load(numbers + 1) * travel * share
    power = tl.exp(_ROOT * tl.log(tl.where(moving == 0, 1.0, moving / _PIVOT)))
    rooted = tl.where(moving == 0, 0.0, _PIVOT * power)
    slack = tl.where(slack > _SLACK_LIMIT * rooted, _SLACK_LIMIT * rooted, slack)
    half = slack / 2
    tl.store(out + n, _at_least(half + tl.sqrt(half * half + rooted * rooted), slack + moving), on)
