"""The kernels between the two FFTs of an x-step.

Complex numbers are pairs, and the capitals are strides. Each result is divided by the ``pixels``,
which saves the inverse FFT a pass of its own.
"""

from typing import Any

import triton
import triton.language as tl

from ._launch import kernel, own_block

_FILTERS = tl.constexpr(4)
"""How many of a dictionary's filters one program takes at once. Triton lays its threads along the
filters first, so more would scatter each read: 32 take four times as long on an H100."""


@triton.jit
def _load(pairs: tl.tensor, index: tl.tensor, on: tl.tensor) -> Any:
    at = pairs + index + index
    return tl.load(at, on, 0.0), tl.load(at + 1, on, 0.0)


@triton.jit
def _store(pairs: tl.tensor, index: tl.tensor, a: tl.tensor, b: tl.tensor, on: tl.tensor) -> None:
    at = pairs + index + index
    tl.store(at, a, on)
    tl.store(at + 1, b, on)


@triton.jit
def _weighted(
    symbols: tl.tensor, ST: tl.tensor, weights: tl.tensor, on: tl.tensor, TERMS: tl.constexpr
) -> Any:
    total = tl.load(weights) * tl.load(symbols, on, 0.0)
    for term in tl.static_range(1, TERMS):
        symbols += ST
        total += tl.load(weights + term) * tl.load(symbols, on, 0.0)
    return total


@triton.jit
def _inverse(symbol: tl.tensor) -> Any:
    """The reciprocal. Where the symbol is zero the right-hand side is too, so any finite number
    does.
    """
    return 1 / tl.where(symbol == 0, 1.0, symbol)


@kernel("WN", "ST", "SN", "SC", "BN", "BC", "ON", "OC", "plane", "pixels")
def divide(
    w: tl.tensor, u: tl.tensor, weights: tl.tensor, symbols: tl.tensor, blur: tl.tensor,
    offset: tl.tensor, WN: tl.tensor, ST: tl.tensor, SN: tl.tensor, SC: tl.tensor, BN: tl.tensor,
    BC: tl.tensor, ON: tl.tensor, OC: tl.tensor, plane: tl.tensor, pixels: tl.tensor,
    size: tl.tensor, blocks: tl.tensor, TERMS: tl.constexpr, BLURS: tl.constexpr,
    OFFSET: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """In place, ``w = (offset − w − conj(blur)·u) / (symbols[0] + Σ weights·symbols[1:])`` and
    ``u = blur·w``."""
    n, index, on = own_block(size, blocks, BLOCK)
    channel, place = (index // plane).to(tl.int64), index % plane
    w, u, row = w + 2 * n * size, u + 2 * n * size, symbols + n * SN + channel * SC + place
    symbol = tl.load(row, on, 0.0) + _weighted(row + ST, ST, weights + n * WN, on, TERMS)
    real, imaginary = _load(w, index, on)
    if OFFSET:
        a, b = _load(offset + n * ON + channel * OC, place, on)
        real, imaginary = real - a, imaginary - b
    if BLURS:
        a, b = _load(blur + n * BN + channel * BC, place, on)
        c, d = _load(u, index, on)
        real, imaginary = real + (a * c + b * d), imaginary + (a * d - b * c)
    factor = -_inverse(symbol) / pixels
    real, imaginary = real * factor, imaginary * factor
    _store(w, index, real, imaginary, on)
    if BLURS:
        _store(u, index, a * real - b * imaginary, a * imaginary + b * real, on)


@kernel("WN", "ST", "SN", "SC", "plane", "pixels")
def divide_pairs(
    w: tl.tensor, weights: tl.tensor, symbols: tl.tensor, offset: tl.tensor, WN: tl.tensor,
    ST: tl.tensor, SN: tl.tensor, SC: tl.tensor, plane: tl.tensor, pixels: tl.tensor,
    size: tl.tensor, blocks: tl.tensor, TERMS: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """With ``R`` and ``I`` the spectra of an image's two parts, ``R + iI`` is its own spectrum at a
    frequency, and ``R − iI`` the conjugate of that at the opposite one."""
    n, index, on = own_block(size, blocks, BLOCK)
    row = symbols + n * SN + (index // plane).to(tl.int64) * SC + index % plane
    shift = _weighted(row + ST + ST, ST, weights + n * WN, on, TERMS)
    here = _inverse(tl.load(row, on, 0.0) + shift) / pixels / 2
    opposite = _inverse(tl.load(row + ST, on, 0.0) + shift) / pixels / 2
    real, imaginary = 4 * n * size, (4 * n + 2) * size
    a, b = _difference(offset + real, w + real, index, on)
    c, d = _difference(offset + imaginary, w + imaginary, index, on)
    p, q, r, s = (a - d) * here, (b + c) * here, (a + d) * opposite, (b - c) * opposite
    _store(w + real, index, p + r, q + s, on)
    _store(w + imaginary, index, q - s, r - p, on)


@triton.jit
def _difference(first: tl.tensor, second: tl.tensor, index: tl.tensor, on: tl.tensor) -> Any:
    a, b = _load(first, index, on)
    c, d = _load(second, index, on)
    return a - c, b - d


@triton.jit
def _alias(
    at: tl.tensor, w: tl.tensor, weights: tl.tensor, symbols: tl.tensor, ST: tl.tensor,
    gains: tl.tensor, offset: tl.tensor, sources: tl.tensor, signs: tl.tensor, on: tl.tensor,
    TERMS: tl.constexpr,
) -> Any:  # fmt: skip
    """One alias's right-hand side, its gain and its circulant."""
    a, b = _load(w, tl.load(sources + at, on, 0), on)
    c, d = _load(offset, at, on)
    k, m = _load(gains, at, on)
    circulant = _weighted(symbols + at, ST, weights, on, TERMS)
    return c - a, d - b * tl.load(signs + at + at + 1, on, 0.0), k, m, circulant


@kernel("WN", "GN", "GC", "coarse", "plane", "pixels")
def eliminate(
    w: tl.tensor, weights: tl.tensor, symbols: tl.tensor, gains: tl.tensor, offset: tl.tensor,
    sources: tl.tensor, signs: tl.tensor, targets: tl.tensor, out: tl.tensor, WN: tl.tensor,
    GN: tl.tensor, GC: tl.tensor, coarse: tl.tensor, plane: tl.tensor, pixels: tl.tensor,
    size: tl.tensor, blocks: tl.tensor, TERMS: tl.constexpr, COUNT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """One lane takes the ``COUNT`` aliases of a coarse frequency, as in
    `Downsampling.circulant_solver`. The tables are grouped as by `Aliases`."""
    n, index, on = own_block(size, blocks, BLOCK)
    channel, first, ST = (index // coarse).to(tl.int64), index % coarse, COUNT * coarse
    image = n * (size // coarse) + channel
    w, out, offset = w + 2 * image * plane, out + 2 * image * plane, offset + 2 * image * ST
    weights, gains = weights + n * WN, gains + n * GN + channel * GC
    a0, b0, k0, m0, c0 = _alias(
        first, w, weights, symbols, ST, gains, offset, sources, signs, on, TERMS
    )
    p, q, give = tl.zeros_like(a0), tl.zeros_like(a0), tl.zeros_like(a0) + COUNT
    for j in range(1, COUNT):
        at = first + j * coarse
        a, b, k, m, c = _alias(
            at, w, weights, symbols, ST, gains, offset, sources, signs, on, TERMS
        )
        c = _inverse(c)
        p, q, give = p + (k * a - m * b) * c, q + (k * b + m * a) * c, give + (k * k + m * m) * c
    pivot = _inverse(c0 + (k0 * k0 + m0 * m0) / give)
    a0, b0 = (a0 - (k0 * p + m0 * q) / give) * pivot, (b0 - (k0 * q - m0 * p) / give) * pivot
    p, q = (p + k0 * a0 - m0 * b0) / give, (q + k0 * b0 + m0 * a0) / give
    _scatter(first, a0 / pixels, b0 / pixels, out, sources, signs, targets, on)
    for j in range(1, COUNT):
        at = first + j * coarse
        a, b, k, m, c = _alias(
            at, w, weights, symbols, ST, gains, offset, sources, signs, on, TERMS
        )
        c = _inverse(c) / pixels
        a, b = (a - (k * p + m * q)) * c, (b - (k * q - m * p)) * c
        _scatter(at, a, b, out, sources, signs, targets, on)


@triton.jit
def _scatter(
    at: tl.tensor, a: tl.tensor, b: tl.tensor, out: tl.tensor, sources: tl.tensor, signs: tl.tensor,
    targets: tl.tensor, on: tl.tensor,
) -> None:  # fmt: skip
    """Two groups may share a frequency, and then only one of them writes it."""
    place = tl.load(sources + at, on, 0)
    owns = on & (tl.load(targets + place, on, 0) == at)
    _store(out, place, a, b * tl.load(signs + at + at + 1, on, 0.0), owns)


@kernel("WN", "filters", "pixels")
def couple(
    w: tl.tensor, weights: tl.tensor, spectra: tl.tensor, gram: tl.tensor, target: tl.tensor,
    WN: tl.tensor, filters: tl.tensor, pixels: tl.tensor, size: tl.tensor, blocks: tl.tensor,
    TERMS: tl.constexpr, CHANNELS: tl.constexpr, ROWS: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """In place, by Woodbury's formula at each frequency, as `Filters._ridge_solver`. ``p`` and
    ``q`` have a row for each channel, and are padded to ``ROWS``."""
    n, index, on = own_block(size, blocks, BLOCK)
    rho, w = tl.load(weights + n * WN), w + 2 * n * filters * size
    for term in tl.static_range(1, TERMS):
        rho += tl.load(weights + n * WN + term)
    channel, rows = tl.arange(0, ROWS)[:, None], tl.arange(0, _FILTERS)[:, None].to(tl.int64)
    index, on = index[None, :], on[None, :]
    p, q = _load(target, (n * CHANNELS + channel) * size + index, (channel < CHANNELS) & on)
    p, q, done = rho * p, rho * q, 0
    while done < filters:
        there = (done + rows < filters) & on
        a, b = _load(w, (done + rows) * size + index, there)
        for c in tl.static_range(CHANNELS):
            k, m = _load(spectra, ((done + rows) * CHANNELS + c) * size + index, there)
            p += tl.where(channel == c, tl.sum(k * a - m * b, 0)[None, :], 0.0)
            q += tl.where(channel == c, tl.sum(k * b + m * a, 0)[None, :], 0.0)
        done += _FILTERS
    p, q = _eliminated(gram, rho, p, q, index, on, size, CHANNELS, ROWS)
    scale, done = 1 / rho / pixels, 0
    while done < filters:
        at, there = (done + rows) * size + index, (done + rows < filters) & on
        a, b = _load(w, at, there)
        a, b = -a, -b
        for c in tl.static_range(CHANNELS):
            k, m = _load(spectra, ((done + rows) * CHANNELS + c) * size + index, there)
            seen, turned = _pick(p, channel == c, 0), _pick(q, channel == c, 0)
            a, b = a + k * seen + m * turned, b + k * turned - m * seen
        _store(w, at, a * scale, b * scale, there)
        done += _FILTERS


@triton.jit
def _pick(table: tl.tensor, chosen: tl.tensor, AXIS: tl.constexpr) -> Any:
    """The one ``chosen`` slice along an axis, which is kept."""
    return tl.sum(tl.where(chosen, table, 0.0), AXIS, keep_dims=True)


@triton.jit
def _eliminated(
    gram: tl.tensor, rho: tl.tensor, p: tl.tensor, q: tl.tensor, index: tl.tensor, on: tl.tensor,
    size: tl.tensor, CHANNELS: tl.constexpr, ROWS: tl.constexpr,
) -> Any:  # fmt: skip
    """Solve ``(gram + rho·I) u = p + iq`` by Gauss and Jordan's method."""
    i, j = tl.arange(0, ROWS)[:, None, None], tl.arange(0, ROWS)[None, :, None]
    there = (i < CHANNELS) & (j < CHANNELS) & on[None, :, :]
    a, b = _load(gram, (i * CHANNELS + j) * size + index[None, :, :], there)
    a, p, q = tl.where(i == j, a + rho, a), p[:, None, :], q[:, None, :]
    for k in tl.static_range(CHANNELS):
        e, f = _pick(a, j == k, 1), _pick(b, j == k, 1)
        pivot = _pick(e, i == k, 0)
        e, f = e / pivot, f / pivot
        c, d = _pick(a, i == k, 0), _pick(b, i == k, 0)
        r, s = _pick(p, i == k, 0), _pick(q, i == k, 0)
        a = tl.where(i == k, c / pivot, a - e * c + f * d)
        b = tl.where(i == k, d / pivot, b - e * d - f * c)
        p = tl.where(i == k, r / pivot, p - e * r + f * s)
        q = tl.where(i == k, s / pivot, q - e * s - f * r)
    return tl.sum(p, 1), tl.sum(q, 1)
