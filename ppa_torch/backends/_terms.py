"""The update of one term, which `methods/_fusion.py` defines, as one differentiable operation."""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._batch import along, constant, least_square, with_axes
from ..functions import KINDS, Form, Function, TVNorm, squared
from ..operators import Differences, Operator, TGVOrder
from ..problems import Stack, Term
from ..tuning import term_sums
from ._autograd import dense, needs_torch, only, torch_gradients, tracked
from ._layout import CARRY, Groups, Stencil
from ._tracing import UntraceableError, rule_of

Update = Any
"""``(g, s, coefficients) ↦ (s', q, sums)``, with partial sums of shape ``(N, any, SUMS)``."""

_LEAST_ROW = 4
"""The kernel for groups works along the axes after theirs, so those must hold some entries."""


class TermKernel(NamedTuple):
    """The planner's choice for one term."""

    name: str
    build: Callable[[bool, bool], Update]
    """Makes the `Update`, given `Fusion.extrapolates` and whether it may overwrite its last
    results.
    """
    why: str = ""
    """Why the term has no kernel, or ``""`` if it has one."""
    stencil: Stencil | None = None
    """If there is one, the kernel applies the operator too: it takes ``x``, and it gives
    ``Aᵀq + carry·x``."""
    pointwise: bool = False
    operator: Operator | None = None
    """The term's operator on a kernel of its own, if it has one."""


def term_kernel(backend: ModuleType, term: Term, form: Form | None, like: Tensor) -> TermKernel:
    if (stencil := _stencil(term, like)) is not None:
        return TermKernel(
            "TV kernel", partial(_tv_update, backend, term, stencil, like), "", stencil
        )
    if form is None:
        found: Any = f"{type(term.h).__name__} is of no standard form"
    elif (image := term.A._blank_image(like)).dtype != like.dtype:
        found = f"its argument is {image.dtype}"
    else:
        found = _groups(form, image)
    if form is None or isinstance(found, str):
        return TermKernel("torch", lambda *_: partial(_measured_update, term.h), found)
    build = partial(_prox_update, backend, found)
    structure, operator = term.A._structure(like), None
    if isinstance(structure, TGVOrder):
        operator = _OnKernel(term.A, partial(backend.tgv.applied, structure))
    return TermKernel(f"{form.kind} kernel", build, "", None, found.shape[2] == 1, operator)


class _OnKernel(Operator):
    """An operator that holds no tensors, applied by ``kernel(x, transposed)``."""

    def __init__(self, plain: Operator, kernel: Callable[[Tensor, bool], Tensor]) -> None:
        self.plain, self.kernel = plain, kernel

    def __call__(self, x: Tensor) -> Tensor:
        return _Linear.apply(self, False, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return _Linear.apply(self, True, y)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, A: _OnKernel, transposed: bool, x: Tensor) -> Tensor:
        ctx.back = (A, A.plain) if transposed else (A.adjoint, A.plain.adjoint)
        return A.kernel(dense(x), transposed)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return None, None, ctx.back[needs_torch(grad)](grad)


def _stencil(term: Term, like: Tensor) -> Stencil | None:
    """Describe a TV term as its kernels see it, with five axes and one weight to a group."""
    if (tv := term.h._variation()) is None:
        return None
    slopes, lam = term.A._structure(like), constant(tv.weight, like)
    if not isinstance(slopes, Differences) or not (ndim := len(slopes.scales)) < like.ndim <= 5:
        return None
    has_channels, directed = like.ndim > ndim + 1, lam.ndim > like.ndim
    if directed and (tv.isotropic or not has_channels or lam.ndim > like.ndim + 1):
        return None
    if tv.extent is not None and len(tv.extent) != ndim:
        return None
    lam = with_axes(lam, like.ndim)
    if tv.joint and not (has_channels and lam.shape[1 + directed] == 1):
        return None
    if directed:
        lam = lam.expand(-1, ndim, 1 if tv.joint else like.shape[1], *like.shape[2:]).flatten(1, 2)
    lam = lam.contiguous()
    limits = tv.extent or tuple(size + 1 for size in like.shape[-ndim:])
    extent = ((1, 1) + tuple(like.shape[2:-ndim]) + limits)[-3:]
    lam = lam if has_channels else lam.unsqueeze(1)
    return Stencil(lam, extent, slopes.scales, tv.isotropic, tv.joint, least_square(like), directed)


def _groups(form: Form, like: Tensor) -> Groups | str:
    """The term as the kernel sees it, or else why the kernel cannot take it."""
    kind = KINDS[form.kind]
    if kind.radial and form.dims is None:
        return "its groups are not known"
    dims = sorted(dim % like.ndim for dim in form.dims or ()) if kind.radial else []
    lead = 2 if like.ndim == 4 else 1  # A run takes a pointwise term one plane at a time.
    first, end = (dims[0], dims[-1] + 1) if dims else (lead, lead)
    axes = like.shape[1:first], like.shape[first:end], like.shape[end:]
    outer, members, inner = map(math.prod, axes)
    if not first or end - first != len(dims) or (dims and inner < _LEAST_ROW):
        return "its groups do not run along neighbouring axes, with further axes after them"
    parameters = []
    for value in kind.parameters(form):
        table = with_axes(constant(value, like), like.ndim)
        if math.prod(table.shape[first:end]) > 1:
            return "its parameters differ within a group"
        if table.numel() > len(table):
            table = table.expand(-1, *axes[0], *table.shape[first:end], *axes[2])
        shape = (outer, inner) if table.numel() > len(table) else (1, 1)
        parameters.append(table.reshape(-1, *shape).contiguous())
    if (counted := form.counted if kind.radial else None) is not None:
        counted = with_axes(counted.to(like.dtype), like.ndim)
        if len(counted) > 1 or counted.requires_grad:
            return "the entries that count differ between samples, or are learned"
        counted = counted.expand(1, *like.shape[1:]).reshape(outer, members, inner).contiguous()
    try:
        rule_of(kind, like.dtype, False)
    except UntraceableError as error:
        return str(error)
    return Groups((len(like), outer, members, inner), (parameters[0], parameters[1]), counted, kind)


def torch_update(dual: Any, g: Tensor, s: Tensor, coef: Tensor) -> tuple[Tensor, ...]:
    """``(s', q, r − p, r)`` in torch operations. ``dual`` is the prox of the conjugate."""
    before, sigma, gamma, after, lead = (along(column, g) for column in coef.unbind(1)[:CARRY])
    p = s + before * g
    r = dual(p + sigma * g, sigma)
    s_new = p + gamma * (change := r - p) - after * g
    return s_new, s_new + lead * change, change, r


def _measured_update(h: Function, g: Tensor, s: Tensor, coef: Tensor) -> Any:
    s_new, q, change, r = torch_update(h.prox_conjugate, g, s, coef)
    with torch.no_grad():
        return s_new, q, term_sums([Term(h)], Stack([change]), Stack([r]), Stack([g]))


class _Update(torch.autograd.Function):
    """The autograd node of a `KernelUpdate`. It takes ``g``, ``s``, the parameters and the
    coefficients.
    """

    @staticmethod
    def forward(ctx: Any, update: Any, *inputs: Tensor) -> Any:
        ctx.save_for_backward(*inputs)
        ctx.update = update
        outputs = update.kernel.forward(inputs[0], inputs[1], inputs[-1], False)
        ctx.mark_non_differentiable(outputs[2])
        return outputs

    @staticmethod
    def backward(ctx: Any, grad_new: Tensor, grad_q: Tensor, _: Tensor) -> Any:
        inputs, wanted = ctx.saved_tensors, ctx.needs_input_grad[1:]
        if needs_torch(grad_new, grad_q):
            return None, *torch_gradients(ctx.update.plain, inputs, (grad_new, grad_q), wanted)
        # A hook on saved tensors may give them back with other strides.
        saved = (inputs[k].contiguous() for k in (0, 1, -1))
        grads = ctx.update.kernel.backward(*saved, dense(grad_new), dense(grad_q), wanted[2:-1])
        return None, *only(grads, wanted)


class KernelUpdate(NamedTuple):
    """An `Update`. ``plain`` is the kernel's definition, and takes the ``parameters`` too."""

    kernel: Any
    plain: Any
    parameters: tuple[Tensor, ...]
    reuse: bool

    def __call__(self, g: Tensor, s: Tensor, coef: Tensor) -> Any:
        g, s = g.contiguous(), s.contiguous()
        if tracked(g, s, coef, *self.parameters):
            return _Update.apply(self, g, s, *self.parameters, coef)
        return self.kernel.forward(g, s, coef, self.reuse)


def _tv_update(
    backend: ModuleType, term: Term, stencil: Stencil, like: Tensor, extrapolates: bool, reuse: bool
) -> Update:
    (h, D), has_channels = term, like.ndim == stencil.lam.ndim
    _, isotropic, joint, extent = h._variation()  # type: ignore[misc]

    def plain(x: Tensor, s: Tensor, lam: Tensor, coef: Tensor) -> tuple[Tensor, Tensor]:
        lam = lam.unflatten(1, (len(stencil.scales), -1)) if stencil.directed else lam
        norm = TVNorm(lam, isotropic=isotropic, joint=joint, extent=extent)
        s_new, q, *_ = torch_update(norm.prox_conjugate, D(x), s, coef)
        return s_new, D.adjoint(q) + along(coef[:, CARRY], x) * x

    kernel = backend.tv(stencil, like if has_channels else like.unsqueeze(1), extrapolates)
    update = KernelUpdate(kernel, plain, (stencil.lam,), reuse)

    def without_channels(x: Tensor, s: Tensor, coef: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        s_new, w, sums = update(x.unsqueeze(1), s.unsqueeze(2), coef)
        return s_new.squeeze(2), w.squeeze(1), sums

    return update if has_channels else without_channels


def _prox_update(backend: ModuleType, groups: Groups, extrapolates: bool, reuse: bool) -> Update:
    shape, _, counted, kind = groups

    def plain(g: Tensor, s: Tensor, first: Tensor, second: Tensor, coef: Tensor) -> Any:
        def dual(v: Tensor, step: Tensor) -> Tensor:
            v, rest = v if counted is None else v * counted, (first[:, :, None], second[:, :, None])
            found = kind.dual(squared(v, (2,)) if kind.radial else v, step, *rest)
            return v * found if kind.radial else found

        s_new, q, *_ = torch_update(dual, g.reshape(shape), s.reshape(shape), coef)
        return s_new.view_as(s), q.view_as(s)

    return KernelUpdate(backend.Prox(groups, extrapolates), plain, groups.parameters, reuse)
