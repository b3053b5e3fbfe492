"""The CUDA backend: Triton kernels, and cuFFT through torch.

Nothing here reads a value on the host. Torch's allocator recycles memory, so ``reuse`` is unused.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from .._batch import constant, dot
from .._modes import kept
from .._tree import mapped, tensors
from ..methods._stop import measure_of
from ..operators import Gradient
from ..problems import Composite
from . import _torch_fourier, _triton, _triton_formulas, _triton_planes, _triton_step
from ._layout import COEFFICIENTS, SUMS, Geometry, attempt

BLOCK = 256


def _blocks(size: int) -> int:
    return -(-size // BLOCK)


def _launch(kernel: Any, like: Tensor, size: int, *arguments: Any, **constants: Any) -> None:
    """Run ``kernel`` over ``size`` entries of each sample, on ``like``'s device."""
    with torch.cuda.device(like.device) if like.is_cuda else nullcontext():
        run = kernel[len(like) * _blocks(size),]
        attempt(run, *arguments, size, _blocks(size), **constants, BLOCK=BLOCK)


def _strides(x: Tensor) -> list[int]:
    """Zero along each axis that is broadcast."""
    return [0 if size == 1 else stride for size, stride in zip(x.shape, x.stride(), strict=True)]


def _pairs(spectrum: Tensor) -> Tensor:
    return torch.view_as_real(spectrum.resolve_conj().contiguous())


@kept
def _numbers(like: Tensor, *values: float) -> Tensor:
    """Filled in on the device, since a CUDA graph cannot capture a copy from the host."""
    return torch.cat([constant(value, like) for value in values])


class TV:
    def __init__(self, lam: Tensor, geometry: Geometry, like: Tensor, leads: bool) -> None:
        absent = (1,) * (5 - like.ndim)
        self.lam = lam.detach().view(*lam.shape[:2], *absent, *lam.shape[2:])
        self.shape = (like.shape[1], *absent, *like.shape[2:])
        self.numbers = _numbers(like, geometry.floor, *geometry.scales)
        self.geometry, self.members = geometry, like.shape[1] if geometry.joint else 1
        self.size = like.numel() // len(like)

    def _update(
        self, x: Tensor, s: Tensor, coef: Tensor, given: tuple[Tensor, Tensor] | None
    ) -> tuple[Tensor, ...]:
        backward, size, ndim = given is not None, self.size // self.members, s.shape[1]
        out_s, out_q, pulled = torch.empty_like(s), torch.empty_like(s), torch.empty_like(x)
        out_lam = x.new_empty(len(x), x.shape[1] // self.members, *x.shape[2:]) if backward else x
        sums = x.new_empty(len(x), _blocks(size), COEFFICIENTS if backward else SUMS)
        _launch(
            _triton.tv_update,
            x,
            size,
            *(x, s, self.lam, coef, self.numbers, *(given or (s, x)), out_s, out_q, out_lam, sums),
            *(*self.shape, *self.geometry.extent, *_strides(self.lam)),
            NDIM=ndim,
            ISOTROPIC=self.geometry.isotropic,
            MEMBERS=self.members,
            BACKWARD=backward,
        )
        arguments = out_q, x if given is None else given[1], coef, self.numbers, pulled
        _launch(_triton.tv_pull, x, self.size, *arguments, *self.shape[1:], NDIM=ndim)
        return pulled, out_s, out_lam, sums

    def forward(self, x: Tensor, s: Tensor, coef: Tensor, reuse: bool) -> tuple[Tensor, ...]:
        w, s_new, _, sums = self._update(x, s, coef, None)
        return s_new, w, sums

    def backward(
        self, x: Tensor, s: Tensor, coef: Tensor, grad_new: Tensor, grad_w: Tensor, of_lam: bool
    ) -> tuple[Tensor, ...]:
        *grads, sums = self._update(x, s, coef, (grad_new, grad_w))
        return *grads, sums.sum(1)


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
        sums = g.new_empty(len(g), _blocks(self.size), COEFFICIENTS if backward else SUMS)
        arrays = g, s, *self.parameters, coef, *(given or (s, s)), *outputs, sums
        strides = [stride for t in self.parameters for stride in _strides(t)]
        _launch(
            _triton.pointwise_update,
            g,
            self.size,
            *arrays,
            *strides,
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
        sums = g.new_empty(len(g), _blocks(size), COEFFICIENTS if backward else SUMS)
        arrays = g, s, *self.parameters, s if self.counted is None else self.counted, self.floor
        strides = _strides(self.parameters[0])[0], *_strides(self.parameters[1])
        arguments = *arrays, coef, *(given or (s, s)), *outputs, sums, *strides, *self.shape[2:]
        _launch(
            _triton.group_update,
            g,
            size,
            *arguments,
            MASKED=self.counted is not None,
            BACKWARD=backward,
        )
        return *outputs, sums

    forward, backward = Pointwise.forward, Pointwise.backward


class Fourier(_torch_fourier.Fourier):
    def __init__(
        self, blur: Tensor | None, offset: Tensor | None, symbols: Sequence[Tensor], like: Tensor
    ) -> None:
        super().__init__(blur, offset, symbols, like)
        half = *self.shape[:-1], self.shape[-1] // 2 + 1

        def spread(table: Tensor) -> Tensor:
            return table.detach().expand(*table.shape[:2], *half)

        self.table = torch.stack(torch.broadcast_tensors(*map(spread, symbols)))
        self.pairs = [
            self.table[0] if t is None else _pairs(spread(t).to(t.dtype.to_complex()))
            for t in (blur, offset)
        ]

    def solve(
        self, w: Tensor, u: Tensor | None, weights: Tensor, with_offset: bool, reuse: bool
    ) -> tuple[Tensor, Tensor | None]:
        blurs = u is not None and self.blur is not None
        spectra = [_pairs(self.forth(t)) for t in (w, u)[: 1 + blurs] if t is not None]
        weights, size = weights.contiguous(), spectra[0][0].numel() // 2
        strides = [stride for t in self.pairs for stride in _strides(t)[:2]]
        _launch(
            _triton_step.divide,
            w,
            size,
            *(spectra[0], spectra[-1], weights, self.table, *self.pairs),
            *(_strides(weights)[0], *_strides(self.table)[:3], *strides),
            size // w.shape[1],
            TERMS=weights.shape[1],
            BLURS=blurs,
            OFFSET=with_offset and self.offset is not None,
        )
        x, *blurred = (self.back(torch.view_as_complex(t)) for t in spectra)
        return x, blurred[0] if blurs else None


tv, fourier, planes = TV, Fourier, _triton_planes


def coupled(*tables: Any) -> None:
    """cuFFT and torch's own operations take these steps."""


aliased = paired = coupled


def evaluated(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """The result of a `formula`, in one launch."""
    inputs = torch.broadcast_tensors(*map(torch.atleast_1d, tensors(arguments)))
    like, key = inputs[0], mapped(lambda _: _triton_formulas.SLOT, arguments)
    kernel, numbers, result = attempt(
        _triton_formulas.program, function, key, like.dtype, like.ndim
    )
    result = mapped(lambda _: like.new_empty(like.shape), result)
    outputs, strides = tensors(result), [stride for x in inputs for stride in x.stride()]
    given = *inputs, *outputs, *numbers, *like.shape, *strides
    _launch(kernel, outputs[0][None], like.numel(), *given)
    return result


def residual(problem: Composite) -> Callable[..., Tensor]:
    measure = measure_of(problem)
    return lambda rows, *rest: measure([each.sum(1) for each in rows], *rest)


def runs(term: Any, primal: Any) -> None:
    """Each step is launched by itself, since cuFFT comes between the kernels."""
