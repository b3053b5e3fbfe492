"""The Triton kernel for a term with a pointwise or a radial prox, beside any operator.

It follows `cpu/_prox.py`, name for name. One lane takes one group.
"""

import functools
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .._layout import COEFFICIENTS, SUMS, Groups
from .._tracing import Rule, defined, rule_of
from . import _launch
from ._formulas import PRELUDE, SCOPE
from ._launch import blocks_in, kernel, own_block, strides
from ._tv_kernels import coefficients, store_sums


@functools.cache
def _compiled(rule: Rule) -> Any:
    numbers = [
        f'c{k} = zero + xp.full([], float("{c}"), x0.dtype)' for k, c in enumerate(rule.numbers)
    ]
    outputs = ", ".join(f"{name} + zero" for name in rule.outputs)
    lines = [*PRELUDE, *numbers, *rule.lines, f"return {outputs}"]
    return triton.jit(defined("x0, x1, x2, x3, x4", lines, SCOPE))


@kernel("AN", "AI", "BN", "BI", "members", "inner")
def prox_update(
    g: tl.tensor, s: tl.tensor, first: tl.tensor, second: tl.tensor, counted: tl.tensor,
    coef: tl.tensor, grad_new: tl.tensor, grad_q: tl.tensor, out_s: tl.tensor, out_q: tl.tensor,
    out_first: tl.tensor, out_second: tl.tensor, sums: tl.tensor, AN: tl.tensor, AI: tl.tensor,
    BN: tl.tensor, BI: tl.tensor, members: tl.tensor, inner: tl.tensor, size: tl.tensor,
    blocks: tl.tensor, RULE: tl.constexpr, RADIAL: tl.constexpr, MASKED: tl.constexpr,
    BACKWARD: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Outputs as in `tv_update`. ``A*`` and ``B*`` are the strides of the two parameters."""
    n, index, on = own_block(size, blocks, BLOCK)
    before, sigma, gamma, after, lead = coefficients(coef, n)
    place = (index // inner * inner).to(tl.int64) * members + index % inner if RADIAL else index
    sample, inner = n * size * members, inner.to(tl.int64)
    x3 = tl.load(first + n * AN + index * AI, on, 1.0)
    x4 = tl.load(second + n * BN + index * BI, on, 1.0)
    zero = tl.zeros_like(x3)
    argument, other, m = zero, zero, 0
    while m < members:
        at = sample + place + m * inner
        counts = tl.load(counted + place + m * inner, on, 0.0) if MASKED else zero + 1
        image = tl.load(g + at, on, 0.0)
        t = counts * (tl.load(s + at, on, 0.0) + (before + sigma) * image)
        argument += t * t if RADIAL else t
        if BACKWARD:
            given = tl.load(grad_q + at, on, 0.0)
            grad_r = gamma * (tl.load(grad_new + at, on, 0.0) + given) + lead * given
            other += grad_r * t if RADIAL else grad_r
        else:
            other += counts * image * image if RADIAL else image
        m += 1
    if BACKWARD:
        result, slope, b, grad_first, grad_second = RULE(argument, other, sigma + zero, x3, x4)
        tl.store(out_first + n * size + index, grad_first, on)
        tl.store(out_second + n * size + index, grad_second, on)
        a, c, d, e = zero, zero, zero, zero
    else:
        result, e, d = RULE(argument, other, sigma + zero, x3, x4)
        a, b, c = zero, zero, zero
    m = 0
    while m < members:
        at = sample + place + m * inner
        counts = tl.load(counted + place + m * inner, on, 0.0) if MASKED else zero + 1
        image = tl.load(g + at, on, 0.0)
        p = tl.load(s + at, on, 0.0) + before * image
        t = counts * (p + sigma * image)
        r = result * t if RADIAL else result
        if BACKWARD:
            given = tl.load(grad_q + at, on, 0.0)
            both = tl.load(grad_new + at, on, 0.0) + given
            grad_r = gamma * both + lead * given
            grad_t = counts * (result * grad_r + 2 * t * slope) if RADIAL else slope
            grad_p = both - grad_r + grad_t
            tl.store(out_s + at, grad_p, on)
            tl.store(out_q + at, before * grad_p + sigma * grad_t - after * both, on)
            a, b, c = a + grad_p * image, b + grad_t * image, c + both * (r - p)
            d, e = d - both * image, e + given * (r - p)
        else:
            new = p + gamma * (r - p) - after * image
            tl.store(out_s + at, new, on)
            tl.store(out_q + at, new + lead * (r - p), on)
            a, b, c = a + (r - p) * (r - p), b + r * r, c + image * image
            if RADIAL:
                d -= r * image
        m += 1
    a, b, c = tl.where(on, a, 0.0), tl.where(on, b, 0.0), tl.where(on, c, 0.0)
    store_sums(sums, a, b, c, tl.where(on, d, 0.0), tl.where(on, e, 0.0), zero, BACKWARD)


class Prox:
    """Hands tensors to that kernel."""

    def __init__(self, groups: Groups, extrapolates: bool) -> None:
        self.shape, parameters, self.counted, self.kind = groups
        self.parameters = [t.detach().flatten(1) for t in parameters]
        self.integers = [*(k for t in self.parameters for k in strides(t)), *self.shape[2:]]
        self.rules: dict[bool, Any] = {}

    def _update(self, g: Tensor, s: Tensor, coef: Tensor, *given: Tensor) -> tuple[Tensor, ...]:
        back, size = bool(given), self.shape[1] * self.shape[3]
        if back not in self.rules:
            self.rules[back] = _compiled(rule_of(self.kind, g.dtype, back))
        outputs = [torch.empty_like(s), torch.empty_like(s)]
        outputs += [s.new_empty(len(s), *self.shape[1::2]) if back else s for _ in range(2)]
        sums = g.new_empty(len(g), blocks_in(size), COEFFICIENTS if back else SUMS)
        inputs = g, s, *self.parameters, s if self.counted is None else self.counted, coef
        _launch.launch(
            prox_update,
            g,
            size,
            *(*inputs, *(given or (s, s)), *outputs, sums, *self.integers),
            RULE=self.rules[back],
            RADIAL=self.kind.radial,
            MASKED=self.counted is not None,
            BACKWARD=back,
        )
        return *outputs, sums

    def forward(self, g: Tensor, s: Tensor, coef: Tensor, reuse: bool) -> tuple[Tensor, ...]:
        s_new, q, _, _, sums = self._update(g, s, coef)
        return s_new, q, sums

    def backward(
        self, g: Tensor, s: Tensor, coef: Tensor, grad_new: Tensor, grad_q: Tensor, _: Any
    ) -> tuple[Tensor, ...]:
        grad_s, grad_g, *grads, sums = self._update(g, s, coef, grad_new, grad_q)
        return grad_g, grad_s, *grads, sums.sum(1)
