"""A term's update, as `_layout` defines it, as one differentiable operation."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._batch import along, constant, least_square, with_axes
from .._modes import batched
from .._tree import changed
from ..functions import L1, Box, Form, Function, Huber, Poisson, Shifted, TVNorm, WeightedSquares
from ..methods._stacked import Stack
from ..methods._stop import term_sums
from ..operators import Gradient
from ..problems import Term
from ._layout import CARRY, KINDS, Geometry


class Update(NamedTuple):
    run: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
    """``(g, s, coefficients) ↦ (s', q, sums)``, with partial sums of shape ``(N, any, SUMS)``."""
    applies: bool = False
    """Whether the kernel applies the operator too: it takes ``x``, and gives ``Aᵀq + carry·x``."""


_LEAST_ROW = 4
"""The kernel for groups works along the axes after theirs, so those must hold some entries."""

_POINTWISE: dict[str, Callable[[Tensor, Tensor], Function]] = {
    "squares": WeightedSquares,
    "absolute": lambda data, weight: Shifted(L1(weight), data),
    "poisson": Poisson,
    "box": Box,
}


def tracked(*tensors: Tensor | None) -> bool:
    for tensor in tensors:  # A generator would take three times as long, twice in each step.
        if tensor is not None and tensor.requires_grad:
            return torch.is_grad_enabled()
    return False


def dense(grad: Tensor) -> Tensor:
    """With its values in memory, in order. Autograd may hand on a lazy zero or a lazy negation."""
    return grad.resolve_neg().contiguous() if grad.data_ptr() else grad.clone().contiguous()


def plain_update(h: Function, g: Tensor, s: Tensor, coef: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The update in torch operations: for functions with no kernel, and second derivatives."""
    before, sigma, gamma, after, lead = (along(column, g) for column in coef.unbind(1)[:CARRY])
    p = s + before * g
    r = h.prox_conjugate(p + sigma * g, sigma)
    change = r - p
    s_new = p + gamma * change - after * g
    with torch.no_grad():
        sums = term_sums([Term(h)], Stack([change]), Stack([r]), Stack([g]))
    return s_new, s_new + lead * change, sums


def plain_gradients(plain: Any, inputs: Sequence[Tensor], given: tuple[Tensor, Tensor]) -> Any:
    """A backward pass that can be differentiated or batched, from ``plain``'s first two results."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views keep a gradient from also flowing from one input to another that it came from.
        inputs = [t.view_as(t) if t.requires_grad else t.detach().requires_grad_() for t in inputs]
        outputs = plain(*inputs)[:2]
    return torch.autograd.grad(outputs, inputs, given, create_graph=again, allow_unused=True)


class _Update(torch.autograd.Function):
    """Inputs: the kernel, its definition in torch, ``g``, ``s``, the parameters, coefficients."""

    @staticmethod
    def forward(ctx: Any, kernel: Any, plain: Any, *inputs: Tensor) -> Any:
        ctx.save_for_backward(*inputs)
        ctx.kernel, ctx.plain = kernel, plain
        outputs = kernel.forward(inputs[0], inputs[1], inputs[-1], False)
        ctx.mark_non_differentiable(outputs[2])
        return outputs

    @staticmethod
    def backward(ctx: Any, grad_new: Tensor, grad_q: Tensor, _: Tensor) -> Any:
        inputs, wanted = ctx.saved_tensors, ctx.needs_input_grad[2:]
        if torch.is_grad_enabled() or batched(grad_new, grad_q):
            grads = plain_gradients(ctx.plain, inputs, (grad_new, grad_q))
        else:
            given = dense(grad_new), dense(grad_q)
            # A hook on saved tensors may give them back with other strides.
            saved = (inputs[k].contiguous() for k in (0, 1, -1))
            grads = ctx.kernel.backward(*saved, *given, wanted[2])
        return (
            None,
            None,
            *(grad if keep else None for grad, keep in zip(grads, wanted, strict=True)),
        )


class ByKernel(NamedTuple):
    """An `Update.run`. ``plain`` is the kernel's definition, and takes the ``parameters`` too."""

    kernel: Any
    plain: Any
    parameters: tuple[Tensor, ...]
    reuse: bool

    def __call__(self, g: Tensor, s: Tensor, coef: Tensor) -> Any:
        g, s = g.contiguous(), s.contiguous()
        if tracked(g, s, coef, *self.parameters):
            return _Update.apply(self.kernel, self.plain, g, s, *self.parameters, coef)
        return self.kernel.forward(g, s, coef, self.reuse)


def has_kernel(term: Term, like: Tensor) -> bool:
    form = term.h.form()
    return _is_tv(term, like) or (
        form is not None and (form.kind in KINDS or form.dims is not None)
    )


def term_update(backend: ModuleType, term: Term, like: Tensor, leads: bool, reuse: bool) -> Update:
    (h, A), form = term, term.h.form()
    if _is_tv(term, like):
        return Update(_tv_update(backend, h, A, like, leads, reuse), applies=True)
    run = None
    if form is not None and has_kernel(term, like):
        image = A._blank_image(like)
        if image.dtype == like.dtype:
            build = _pointwise_update if form.kind in KINDS else _group_update
            run = build(backend, form, image, leads, reuse)
    return Update(run or partial(plain_update, h))


def _is_tv(term: Term, like: Tensor) -> bool:
    """The kernels see five axes, and one weight to a group."""
    h, D = term
    if type(h) is not TVNorm or type(D) is not Gradient or not D.ndim < like.ndim <= 5:
        return False
    weight = constant(h.weight, like)
    if weight.ndim > like.ndim or (h.extent is not None and len(h.extent) != D.ndim):
        return False
    return not h.joint or (like.ndim > D.ndim + 1 and with_axes(weight, like.ndim).shape[1] == 1)


def _tv_update(backend: ModuleType, h: Any, D: Any, like: Tensor, leads: bool, reuse: bool) -> Any:
    lam = with_axes(constant(h.weight, like), like.ndim).contiguous()
    bare = like.ndim == D.ndim + 1
    if bare:  # It has no axis of channels.
        lam, like = lam.unsqueeze(1), like.unsqueeze(1)
    limits = h.extent or tuple(size + 1 for size in like.shape[-D.ndim :])
    extent = ((1, 1) + tuple(like.shape[2 : -D.ndim]) + limits)[-3:]
    geometry = Geometry(extent, D.scales, h.isotropic, h.joint, least_square(like))

    def plain(x: Tensor, s: Tensor, lam: Tensor, coef: Tensor) -> tuple[Tensor, Tensor]:
        s_new, q, _ = plain_update(changed(h, weight=lam), D(x), s, coef)
        return s_new, D.adjoint(q) + along(coef[:, CARRY], x) * x

    update = ByKernel(backend.tv(lam, geometry, like, leads), plain, (lam,), reuse)

    def without_channels(x: Tensor, s: Tensor, coef: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        s_new, w, sums = update(x.unsqueeze(1), s.unsqueeze(2), coef)
        return s_new.squeeze(2), w.squeeze(1), sums

    return without_channels if bare else update


def _pointwise_update(
    backend: ModuleType, form: Form, like: Tensor, leads: bool, reuse: bool
) -> Any:
    def laid_out(value: Any) -> Tensor:
        """One number per sample, or one per entry."""
        tensor = with_axes(constant(0.0 if value is None else value, like), like.ndim)
        single = tensor.numel() == len(tensor)
        return (tensor if single else tensor.expand(-1, *like.shape[1:])).contiguous()

    data, weight = laid_out(form.data), laid_out(form.weight)

    def plain(g: Tensor, s: Tensor, data: Tensor, weight: Tensor, coef: Tensor) -> Any:
        return plain_update(_POINTWISE[form.kind](data, weight), g, s, coef)

    kernel = backend.Pointwise(KINDS.index(form.kind), data, weight, like, leads)
    return ByKernel(kernel, plain, (data, weight), reuse)


def _group_update(backend: ModuleType, form: Form, like: Tensor, leads: bool, reuse: bool) -> Any:
    """The kernel takes groups along neighbouring axes, with one weight each and one knee."""
    assert form.dims is not None
    dims = sorted(dim % like.ndim for dim in form.dims)
    first, end = (dims[0], dims[-1] + 1) if dims else (1, 1)
    weight, knee = (with_axes(constant(t, like), like.ndim) for t in (form.weight, form.knee))
    if not first or end - first != len(dims) or knee.numel() != len(knee):
        return None
    if math.prod(weight.shape[first:end]) > 1 or math.prod(like.shape[end:]) < _LEAST_ROW:
        return None
    if weight.numel() != len(weight):
        weight = weight.expand(
            -1, *like.shape[1:first], *weight.shape[first:end], *like.shape[end:]
        )
    counted = form.counted
    if counted is not None:
        counted = with_axes(counted.to(like.dtype), like.ndim)
        if len(counted) > 1 or counted.requires_grad:
            return None
        counted = counted.expand(1, *like.shape[1:]).contiguous()
    weight, knee = weight.contiguous(), knee.contiguous()

    def plain(g: Tensor, s: Tensor, knee: Tensor, weight: Tensor, coef: Tensor) -> Any:
        return plain_update(Huber(weight, knee, dims, counted), g, s, coef)

    shape = (
        len(like),
        *(
            math.prod(part)
            for part in (like.shape[1:first], like.shape[first:end], like.shape[end:])
        ),
    )
    groups = tuple(1 if first <= axis < end else size for axis, size in enumerate(like.shape))
    kernel = backend.Groups(shape, groups, knee, weight, counted, least_square(like), leads)
    return ByKernel(kernel, plain, (knee, weight), reuse)
