"""Hands tensors to the kernels of the terms."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._batch import constant, dot
from ..._modes import kept
from ...methods._stop import measure_of
from ...operators import Gradient
from ...problems import Composite
from .._layout import COEFFICIENTS, SUMS, Geometry
from . import _launch, _term_kernels
from ._launch import blocks_in, strides


@kept
def _numbers(like: Tensor, *values: float) -> Tensor:
    """Filled in on the device, since a CUDA graph cannot capture a copy from the host."""
    return torch.cat([constant(value, like) for value in values])


class TV:
    def __init__(self, lam: Tensor, geometry: Geometry, like: Tensor, leads: bool) -> None:
        absent, self.rank, self.leads = (1,) * (5 - like.ndim), like.ndim, leads
        self.lam = lam.detach().view(*lam.shape[:2], *absent, *lam.shape[2:])
        self.space = (*absent, *like.shape[2:])
        self.integers = *self.space, *geometry.extent, *strides(self.lam)
        self.numbers = _numbers(like, geometry.floor, *geometry.scales)
        self.members = like.shape[1] if geometry.joint else 1
        self.size = like.numel() // len(like)
        self.blocks = blocks_in(self.size // self.members)
        self.flags = {
            "NDIM": len(geometry.scales),
            "ISOTROPIC": geometry.isotropic,
            "MEMBERS": self.members,
            "MAP": lam.numel() > len(lam),
            "LEADS": leads,
        }

    def update(
        self, x: Tensor, s: Tensor, lam: Tensor, coef: Tensor, out_s: Tensor, out_q: Tensor,
        sums: Tensor, in_run: bool = False, backward: tuple[Tensor, ...] | None = None,
    ) -> None:  # fmt: skip
        """``backward`` holds the kernel's ``grad_new``, ``grad_w``, ``x_new`` and ``out_lam``."""
        grad_new, grad_w, x_new, out_lam = backward or (s, x, x, x)
        _launch.launch(
            _term_kernels.tv_update,
            x,
            self.size // self.members,
            *(x, s, lam, coef, self.numbers, grad_new, grad_w, x_new, out_s, out_q, out_lam, sums),
            *self.integers,
            **self.flags,
            IN_RUN=in_run,
            BACKWARD=backward is not None,
        )

    def pull(self, q: Tensor, x: Tensor, coef: Tensor, out: Tensor) -> Tensor:
        given = q, x, coef, self.numbers, out, *self.space
        flags = {"NDIM": self.flags["NDIM"], "LEADS": self.leads}
        _launch.launch(_term_kernels.tv_pull, x, self.size, *given, **flags)
        return out

    def forward(self, x: Tensor, s: Tensor, coef: Tensor, reuse: bool) -> tuple[Tensor, ...]:
        new, sums = torch.empty_like(s), x.new_empty(len(x), self.blocks, SUMS)
        q = torch.empty_like(s) if self.leads else new
        self.update(x, s, self.lam, coef, new, q, sums)
        return new, self.pull(q, x, coef, torch.empty_like(x)), sums

    def backward(
        self, x: Tensor, s: Tensor, coef: Tensor, grad_new: Tensor, grad_w: Tensor, _: bool
    ) -> tuple[Tensor, ...]:
        of_s, of_g, of_x = map(torch.empty_like, (s, s, x))
        of_lam = x.new_empty(len(x), x.shape[1] // self.members, *x.shape[2:])
        sums = x.new_empty(len(x), self.blocks, COEFFICIENTS)
        self.update(x, s, self.lam, coef, of_s, of_g, sums, False, (grad_new, grad_w, x, of_lam))
        return self.pull(of_g, grad_w, coef, of_x), of_s, of_lam, sums.sum(1)


def slope_dot(D: Gradient, a: Tensor, b: Tensor) -> Tensor:
    return dot(D(a), D(b))


class Pointwise:
    def __init__(self, kind: int, data: Tensor, weight: Tensor, like: Tensor, leads: bool) -> None:
        self.kind, self.size = kind, like.numel() // len(like)
        self.parameters = [t.detach().view(len(t), -1) for t in (data, weight)]

    def _update(
        self, g: Tensor, s: Tensor, coef: Tensor, given: tuple[Tensor, Tensor] | None
    ) -> tuple[Tensor, ...]:
        backward = given is not None
        outputs = [torch.empty_like(s) if k < 2 or backward else s for k in range(4)]
        sums = g.new_empty(len(g), blocks_in(self.size), COEFFICIENTS if backward else SUMS)
        arrays = g, s, *self.parameters, coef, *(given or (s, s)), *outputs, sums
        steps = [stride for t in self.parameters for stride in strides(t)]
        _launch.launch(
            _term_kernels.pointwise_update,
            g,
            self.size,
            *arrays,
            *steps,
            KIND=self.kind,
            BACKWARD=backward,
        )
        return *outputs, sums

    def forward(self, g: Tensor, s: Tensor, coef: Tensor, reuse: bool) -> tuple[Tensor, ...]:
        s_new, q, _, _, sums = self._update(g, s, coef, None)
        return s_new, q, sums

    def backward(
        self, g: Tensor, s: Tensor, coef: Tensor, grad_new: Tensor, grad_q: Tensor, _: bool
    ) -> tuple[Tensor, ...]:
        grad_s, grad_g, grad_data, grad_weight, sums = self._update(g, s, coef, (grad_new, grad_q))
        return grad_g, grad_s, grad_data, grad_weight, sums.sum(1)


class Groups:
    def __init__(
        self, shape: tuple[int, ...], groups: tuple[int, ...], knee: Tensor, weight: Tensor,
        counted: Tensor | None, floor: float, leads: bool,
    ) -> None:  # fmt: skip
        self.shape, self.groups, self.counted = shape, groups, counted
        self.parameters = [t.detach().view(len(t), -1) for t in (knee, weight)]
        self.floor = constant(floor, weight)

    def _update(
        self, g: Tensor, s: Tensor, coef: Tensor, given: tuple[Tensor, Tensor] | None
    ) -> tuple[Tensor, ...]:
        backward, size = given is not None, self.shape[1] * self.shape[3]
        outputs = [torch.empty_like(s), torch.empty_like(s)]
        outputs += [s.new_empty(self.groups) if backward else s for _ in range(2)]
        sums = g.new_empty(len(g), blocks_in(size), COEFFICIENTS if backward else SUMS)
        arrays = g, s, *self.parameters, s if self.counted is None else self.counted, self.floor
        steps = strides(self.parameters[0])[0], *strides(self.parameters[1])
        arguments = *arrays, coef, *(given or (s, s)), *outputs, sums, *steps, *self.shape[2:]
        _launch.launch(
            _term_kernels.group_update,
            g,
            size,
            *arguments,
            MASKED=self.counted is not None,
            BACKWARD=backward,
        )
        return *outputs, sums

    forward, backward = Pointwise.forward, Pointwise.backward


def residual(problem: Composite) -> Callable[..., Tensor]:
    measure = measure_of(problem)
    return lambda rows, *rest: measure([each.sum(1) for each in rows], *rest)
