"""Hands tensors to the TV kernels."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._batch import dot
from ...operators import Gradient
from ...problems import Composite
from ...tuning import measure_of
from .._layout import COEFFICIENTS, SUMS, Stencil
from . import _launch, _tv_kernels
from ._launch import blocks_in, numbers, strides


class TV:
    def __init__(self, stencil: Stencil, like: Tensor, extrapolates: bool) -> None:
        lam = stencil.lam
        absent, self.extrapolates = (1,) * (5 - like.ndim), extrapolates
        self.lam = lam.detach().view(*lam.shape[:2], *absent, *lam.shape[2:])
        self.space = (*absent, *like.shape[2:])
        self.integers = *self.space, *stencil.extent, *strides(self.lam)
        self.numbers = numbers(like, stencil.floor, *stencil.scales)
        self.members = like.shape[1] if stencil.joint else 1
        self.size = like.numel() // len(like)
        self.blocks = blocks_in(self.size // self.members)
        self.directed = stencil.directed
        self.flags = {
            "NDIM": len(stencil.scales),
            "ISOTROPIC": stencil.isotropic,
            "MEMBERS": self.members,
            "MAP": lam.numel() > len(lam),
            "EXTRAPOLATES": extrapolates,
        }

    def update(
        self, x: Tensor, s: Tensor, lam: Tensor, coef: Tensor, out_s: Tensor, out_q: Tensor,
        sums: Tensor, in_run: bool = False, backward: tuple[Tensor, ...] | None = None,
    ) -> None:  # fmt: skip
        """``backward`` holds the kernel's ``grad_new``, ``grad_w``, ``x_new`` and ``out_lam``."""
        grad_new, grad_w, x_new, out_lam = backward or (s, x, x, x)
        _launch.launch(
            _tv_kernels.tv_update,
            x,
            self.size // self.members,
            *(x, s, lam, coef, self.numbers, grad_new, grad_w, x_new, out_s, out_q, out_lam, sums),
            *self.integers,
            **self.flags,
            IN_RUN=in_run,
            BACKWARD=backward is not None,
            DIRECTED=self.directed,
        )

    def adjoint(self, q: Tensor, x: Tensor, coef: Tensor, out: Tensor) -> Tensor:
        given = q, x, coef, self.numbers, out, *self.space
        flags = {"NDIM": self.flags["NDIM"], "EXTRAPOLATES": self.extrapolates}
        _launch.launch(_tv_kernels.tv_adjoint, x, self.size, *given, **flags)
        return out

    def forward(self, x: Tensor, s: Tensor, coef: Tensor, reuse: bool) -> tuple[Tensor, ...]:
        new, sums = torch.empty_like(s), x.new_empty(len(x), self.blocks, SUMS)
        q = torch.empty_like(s) if self.extrapolates else new
        self.update(x, s, self.lam, coef, new, q, sums)
        return new, self.adjoint(q, x, coef, torch.empty_like(x)), sums

    def backward(
        self, x: Tensor, s: Tensor, coef: Tensor, grad_new: Tensor, grad_w: Tensor, _: Any
    ) -> tuple[Tensor, ...]:
        grad_s, grad_g, grad_x = map(torch.empty_like, (s, s, x))
        maps = max(x.shape[1] // self.members, self.lam.shape[1])
        grad_lam = x.new_empty(len(x), maps, *x.shape[2:])
        sums = x.new_empty(len(x), self.blocks, COEFFICIENTS)
        self.update(
            x, s, self.lam, coef, grad_s, grad_g, sums, False, (grad_new, grad_w, x, grad_lam)
        )
        return self.adjoint(grad_g, grad_w, coef, grad_x), grad_s, grad_lam, sums.sum(1)


def slope_dot(D: Gradient, a: Tensor, b: Tensor) -> Tensor:
    return dot(D(a), D(b))


def residual(problem: Composite) -> Callable[..., Tensor]:
    measure = measure_of(problem)
    return lambda rows, *rest: measure([each.sum(1) for each in rows], *rest)
