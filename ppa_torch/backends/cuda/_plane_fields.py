"""What both forms of the TV prox do to a field, whose three directions are separate values."""

from typing import Any

import triton
import triton.language as tl

from .. import _layout

TESTS, OVERRUN = tl.constexpr(_layout.PLANE_TESTS), tl.constexpr(_layout.PLANE_OVERRUN)
ADJOINT_TESTS = tl.constexpr(_layout.ADJOINT_TESTS)


@triton.jit
def lengths(a: tl.tensor, b: tl.tensor, c: tl.tensor, ISOTROPIC: tl.constexpr) -> Any:
    if ISOTROPIC:
        length = tl.sqrt(a * a + b * b + c * c)
        return length, length, length
    else:  # noqa: RET505
        return tl.abs(a), tl.abs(b), tl.abs(c)


@triton.jit
def tangential(
    a: tl.tensor, b: tl.tensor, c: tl.tensor, na: tl.tensor, nb: tl.tensor, nc: tl.tensor,
    ISOTROPIC: tl.constexpr,
) -> Any:  # fmt: skip
    ra, rb, rc = na * a, nb * b, nc * c
    if ISOTROPIC:
        ra = ra + rb + rc
        rb, rc = ra, ra
    return a - na * ra, b - nb * rb, c - nc * rc
