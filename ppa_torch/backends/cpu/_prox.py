"""The CPU kernel for a term with a pointwise or a radial prox, beside any operator.

`Groups` gives the shapes. One row of work is up to ``ROW`` groups. The kernel fills the first five
rows of its scratch with the inputs of a `Rule`, calls the rule by its address, and reads the rule's
outputs from the next five. So the kernel compiles once, and a new prox compiles only its rule.
"""

import functools
import math
from types import ModuleType
from typing import Any

import numpy as np
import torch
from numba import from_dtype, types
from torch import Tensor

from .._layout import AFTER, BEFORE, COEFFICIENTS, GAMMA, LEAD, SIGMA, Groups, attempt
from .._tracing import Rule, defined, rule_of
from ._memory import invoke, pointer
from ._numba import as_array, body, callback, inner, kernel
from ._terms import Outputs
from ._threads import launch, spread

Array = Any
ROW = 512
ARGUMENT, OTHER, STEP, FIRST, SECOND, RESULT = range(6)
VALUE, SLACK = range(RESULT + 1, RESULT + 3)
GRAD_ARGUMENT, GRAD_STEP, GRAD_FIRST, GRAD_SECOND, COUNTED, ROWS = range(RESULT + 1, RESULT + 7)


@inner
def _where(condition: bool, then: Any, otherwise: Any) -> Any:
    return then if condition else otherwise


@functools.cache
def _compiled(rule: Rule, dtype: Any) -> Any:
    xp = ModuleType("xp")
    vars(xp).update(vars(np), where=_where)
    numbers = {"zero": 0, "one": 1} | {f"c{k}": c for k, c in enumerate(rule.numbers)}
    loop = [
        *(f"x{k} = rows[i + {k * ROW}]" for k in range(RESULT)),
        *rule.lines,
        *(f"rows[i + {k * ROW}] = {name}" for k, name in enumerate(rule.outputs, RESULT)),
    ]
    lines = [f"{name} = number({value!r})" for name, value in numbers.items()]
    lines += ["for i in range(count):", *(f"    {line}" for line in loop)]
    scope = {"xp": xp, "log1p": np.log1p, "number": dtype.type, "inf": math.inf}
    function = defined("rows, count", lines, scope, __file__)
    signature = types.void(types.CPointer(from_dtype(dtype)), types.int64)
    return attempt(callback, function, f"{function.__name__}_{dtype}", signature)


@inner
def _begin(
    row: int, fresh: bool, g: Array, first: Array, second: Array, coef: Array, z: Array
) -> Any:
    """Fill in the step and the parameters, and say where the row is. Unless the scratch is
    ``fresh``, it still holds the numbers of the row before."""
    plane, piece = divmod(row, (g.shape[3] + ROW - 1) // ROW)
    (n, k), start = divmod(plane, g.shape[1]), piece * ROW
    count = min(ROW, g.shape[3] - start)
    for table, out in (first, z[FIRST]), (second, z[SECOND]):
        line = table[min(n, len(table) - 1), min(k, table.shape[1] - 1)]
        if len(line) > 1:
            line = line[start:]
            for i in range(count):
                out[i] = line[i]
        elif fresh or piece == 0:
            out[:] = line[0]
    if fresh or piece == 0:
        z[STEP] = coef[n, SIGMA]
    return n, k, start, count


@inner
def _counted(counted: Array, place: Any, m: int, z: Array) -> Any:
    """Points to ones and zeros, which say whether each of the row's entries counts."""
    (_, k, start, _), (_, members, groups) = place, counted.shape
    if len(counted):
        return pointer(counted, (k * members + m) * groups + start)
    return pointer(z, COUNTED * ROW)


@inner
def _forward_row(
    place: Any, rule: int, radial: bool, g: Array, s: Array, counted: Array, coef: Array, z: Array,
    s_new: Array, q: Array, sums: Array,
) -> None:  # fmt: skip
    (n, k, start, count), argument, other, result = place, z[ARGUMENT], z[OTHER], z[RESULT]
    before, sigma, gamma = coef[n, BEFORE], coef[n, SIGMA], coef[n, GAMMA]
    after, lead, zero, one = coef[n, AFTER], coef[n, LEAD], g.dtype.type(0), g.dtype.type(1)
    for m in range(g.shape[2]):
        g_row, s_row, on = g[n, k, m, start:], s[n, k, m, start:], _counted(counted, place, m, z)
        for i in range(count):
            t, image = on[i] * (s_row[i] + (before + sigma) * g_row[i]), on[i] * g_row[i]
            argument[i] = (argument[i] if m else zero) + t * (t if radial else one)
            other[i] = (other[i] if m else zero) + image * (image if radial else one)
    invoke(rule, (pointer(z, 0), count))
    changes = duals = images = pairing = value = slack = zero
    for m in range(g.shape[2]):
        g_row, s_row, on = g[n, k, m, start:], s[n, k, m, start:], _counted(counted, place, m, z)
        for i in range(count):  # The new s waits in scratch, since it may replace the old one.
            p = s_row[i] + before * g_row[i]
            r = result[i] * (on[i] * (p + sigma * g_row[i]) if radial else one)
            changes, duals = changes + (r - p) * (r - p), duals + r * r
            images, pairing = images + g_row[i] * g_row[i], pairing + r * g_row[i]
            argument[i], other[i] = p + gamma * (r - p) - after * g_row[i], lead * (r - p)
        out = s_new[n, k, m, start:]
        for i in range(count):
            out[i] = argument[i]
        if len(q):
            out = q[n, k, m, start:]
            for i in range(count):
                out[i] = argument[i] + other[i]
    values, slacks = z[VALUE], z[SLACK]
    for i in range(count):
        value, slack = value + values[i], slack + slacks[i]
    for j, found in enumerate(
        (changes, duals, images, slack - pairing if radial else slack, value)
    ):
        sums[j] = found


@body
def update(
    begin: int, end: int, rule: int, radial: bool, g: Array, s: Array, first: Array, second: Array,
    counted: Array, coef: Array, s_new: Array, q: Array, sums: Array,
) -> None:  # fmt: skip
    """``s_new`` may be ``s``. ``q`` is written only if it has rows; otherwise it is ``s_new``."""
    z = np.ones((ROWS, ROW), g.dtype)
    for row in range(begin, end):
        place = _begin(row, row == begin, g, first, second, coef, z)
        _forward_row(place, rule, radial, g, s, counted, coef, z, s_new, q, sums[row])


@inner
def _backward_row(
    place: Any, rule: int, radial: bool, g: Array, s: Array, counted: Array, coef: Array, z: Array,
    grad_new: Array, grad_q: Array, grad_g: Array, grad_s: Array, sums: Array,
) -> None:  # fmt: skip
    (n, k, start, count), argument, other, result = place, z[ARGUMENT], z[OTHER], z[RESULT]
    before, sigma, gamma = coef[n, BEFORE], coef[n, SIGMA], coef[n, GAMMA]
    after, lead, zero, one = coef[n, AFTER], coef[n, LEAD], g.dtype.type(0), g.dtype.type(1)
    for m in range(g.shape[2]):
        g_row, s_row, on = g[n, k, m, start:], s[n, k, m, start:], _counted(counted, place, m, z)
        new_row, q_row = grad_new[n, k, m, start:], grad_q[n, k, m, start:]
        for i in range(count):
            t = on[i] * (s_row[i] + (before + sigma) * g_row[i])
            argument[i] = (argument[i] if m else zero) + t * (t if radial else one)
            grad_r = gamma * (new_row[i] + q_row[i]) + lead * q_row[i]
            other[i] = (other[i] if m else zero) + grad_r * (t if radial else one)
    invoke(rule, (pointer(z, 0), count))
    grad_before = grad_sigma = grad_gamma = grad_after = grad_lead = zero
    slope, by_step = z[GRAD_ARGUMENT], z[GRAD_STEP]
    for m in range(g.shape[2]):
        g_row, s_row, on = g[n, k, m, start:], s[n, k, m, start:], _counted(counted, place, m, z)
        new_row, q_row = grad_new[n, k, m, start:], grad_q[n, k, m, start:]
        for i in range(count):
            image, both = g_row[i], new_row[i] + q_row[i]
            p, grad_r = s_row[i] + before * image, gamma * both + lead * q_row[i]
            t = on[i] * (p + sigma * image)
            grad_t = on[i] * (result[i] * grad_r + (t + t) * slope[i]) if radial else slope[i]
            grad_p, change = both - grad_r + grad_t, result[i] * (t if radial else one) - p
            grad_before, grad_sigma = grad_before + grad_p * image, grad_sigma + grad_t * image
            grad_gamma, grad_after = grad_gamma + both * change, grad_after - both * image
            grad_lead += q_row[i] * change
            argument[i], other[i] = before * grad_p + sigma * grad_t - after * both, grad_p
        g_out, s_out = grad_g[n, k, m, start:], grad_s[n, k, m, start:]
        for i in range(count):
            g_out[i], s_out[i] = argument[i], other[i]
    for i in range(count):
        grad_sigma += by_step[i]
    for j, found in enumerate((grad_before, grad_sigma, grad_gamma, grad_after, grad_lead, zero)):
        sums[j] = found


@body
def update_backward(
    begin: int, end: int, rule: int, radial: bool, g: Array, s: Array, first: Array, second: Array,
    counted: Array, coef: Array, grad_new: Array, grad_q: Array, grad_g: Array, grad_s: Array,
    grad_first: Array, grad_second: Array, sums: Array,
) -> None:  # fmt: skip
    """The parameters' gradients are added up for each group, if they have rows."""
    z = np.ones((ROWS, ROW), g.dtype)
    for row in range(begin, end):
        n, k, start, count = place = _begin(row, row == begin, g, first, second, coef, z)
        given = grad_new, grad_q, grad_g, grad_s, sums[row]
        _backward_row(place, rule, radial, g, s, counted, coef, z, *given)
        for table, found in (grad_first, z[GRAD_FIRST]), (grad_second, z[GRAD_SECOND]):
            if len(table):
                out = table[n, k, start:]
                for i in range(count):
                    out[i] += found[i]


@kernel
def forward(job: Any, *arguments: Any) -> int:
    return spread(update, job, arguments)


@kernel
def backward(job: Any, *arguments: Any) -> int:
    return spread(update_backward, job, arguments)


class Prox:
    """Hands tensors to those kernels."""

    def __init__(self, groups: Groups, extrapolates: bool) -> None:
        self.shape, parameters, counted, self.kind = groups
        self.extrapolates, self.size = extrapolates, math.prod(self.shape)
        self.rows = self.shape[0] * self.shape[1] * -(-self.shape[3] // ROW)
        counted = parameters[0].new_empty(0, 0, 0) if counted is None else counted
        self.tables = [as_array(t) for t in (*parameters, counted)]
        self.dtype = parameters[0].dtype
        self.addresses: dict[bool, int] = {}
        self.last: Outputs | None = None

    def rule(self, back: bool) -> tuple[int, bool]:
        """The address of the compiled rule, and whether it is radial."""
        if back not in self.addresses:
            rule = rule_of(self.kind, self.dtype, back)
            self.addresses[back] = _compiled(rule, self.tables[0].dtype).address
        return self.addresses[back], self.kind.radial

    def blank_gradients(self, g: Tensor, wanted: Any) -> tuple[Tensor, ...]:
        """Zeros for each parameter, with no rows unless its gradient is ``wanted``."""
        return tuple(g.new_zeros(len(g) * keep, *self.shape[1::2]) for keep in wanted)

    def _inputs(self, g: Tensor, s: Tensor, coef: Tensor, back: bool) -> tuple[Any, ...]:
        fields = as_array(g).reshape(self.shape), as_array(s).reshape(self.shape)
        return *self.rule(back), *fields, *self.tables, as_array(coef)

    def forward(self, g: Tensor, s: Tensor, coef: Tensor, reuse: bool) -> tuple[Tensor, ...]:
        distinct = self.extrapolates or not reuse  # Autograd needs two distinct outputs.
        out = (reuse and self.last) or Outputs(s, self.shape, self.rows, distinct)
        self.last = out if reuse else None
        launch(forward, self.rows, self.size, *self._inputs(g, s, coef, False), *out.arrays)
        return out.s, out.q, out.sums

    def backward(
        self, g: Tensor, s: Tensor, coef: Tensor, grad_new: Tensor, grad_q: Tensor, wanted: Any
    ) -> tuple[Tensor, ...]:
        grads, sums = (
            [torch.empty_like(g), torch.empty_like(s)],
            g.new_empty(self.rows, COEFFICIENTS),
        )
        tables = self.blank_gradients(g, wanted)
        fields = [as_array(t).reshape(self.shape) for t in (grad_new, grad_q, *grads)]
        outputs = [t.numpy() for t in (*tables, sums)]
        launch(
            backward, self.rows, 2 * self.size, *self._inputs(g, s, coef, True), *fields, *outputs
        )
        return *grads, *tables, sums.view(len(g), -1, COEFFICIENTS).sum(1)
