"""The one place that decides how a solve's steps are taken. From the fastest on, the routes are:

1. The *TV prox* solves each small plane whole, and has only an implicit gradient.
2. A *run* takes many ADMM steps as one operation.
3. A *fused* step runs a kernel for each term, and one for the x-step, where there is one.
4. The *plain* step is the method's own, in torch. It is the definition of the other two.

The planner goes by what the parts say of themselves: `Method._fusion`, `Function.form`,
`Function._variation` and `Operator._structure`. It never asks whether a gradient is wanted, so
training and evaluation take the same route.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._batch import constant, real_dtype, with_axes
from .._modes import readable, recorded
from .._tree import tensors
from ..functions import form_of
from ..methods import Method
from ..operators import Differences, is_identity
from ..problems import Composite
from ..tuning import hints_for
from ._switch import backend_for, why_not_kernels
from ._terms import TermKernel, term_kernel
from ._x_step import plain_x_step, x_step_kernel

_LEAST_CHANNELS, _LARGEST_PLANE = 8, 64**2
"""The TV prox is the faster route from so many channels on, with up to so many pixels each."""


class Stage(NamedTuple):
    """A problem and its configured method. Step ``k`` runs stage ``k``, or else the last."""

    problem: Any
    method: Method[Any, Any]


class Choice(NamedTuple):
    """The route of one stage. Without a ``backend`` its step is the plain one."""

    reasons: tuple[str, ...]
    x_step: Any = None
    backend: Any = None
    fusion: Any = None
    terms: tuple[TermKernel, ...] = ()


def choose(stage: Stage) -> Choice:
    """The kernels for the steps of one stage."""
    problem, like = stage.problem, stage.problem.like
    forms = [form_of(h) for h, _ in problem.terms] if isinstance(problem, Composite) else []
    if recorded() or not readable(like):
        return Choice((why_not_kernels(like),))
    if isinstance(fusion := stage.method._fusion(problem), str):
        return Choice((fusion,))
    reasons = []
    if fusion.scheme == "proximal-admm" and hints_for(problem).method == "proximal-admm":
        reasons.append("The x-step has no direct solve, so a circulant bound takes its place.")
    if reason := why_not_kernels(like) or _why_widened(problem):
        return Choice((*reasons, reason), plain_x_step(fusion.f, fusion.operators, like))
    backend = backend_for(like)
    terms = tuple(
        term_kernel(backend, term, form, like)
        for term, form in zip(problem.terms, forms, strict=True)
    )
    x_step = x_step_kernel(backend, fusion.f, fusion.operators, like, [A for _, A in problem.terms])
    reasons += [f"Term {k} runs in torch, since {t.why}." for k, t in enumerate(terms, 1) if t.why]
    reasons += [f"The x-step runs in torch, since {x_step.why}."] if x_step.why else []
    if x_step.why and all(term.why for term in terms):
        return Choice(tuple(reasons), x_step)
    return Choice(tuple(reasons), x_step, backend, fusion, terms)


def _why_widened(problem: Composite) -> str:
    wide = (t.ndim and real_dtype(t) == torch.float64 for t in tensors((problem.f, *problem.terms)))
    if problem.x0.dtype != torch.float64 and any(wide):
        return "A tensor of the problem has a higher precision than x0, so no step is fused."
    return ""


def why_not_runs(stages: Sequence[Stage], choice: Choice) -> str:
    """Why the fused steps of ``stages`` cannot be taken in runs, or ``""`` if they can. ``choice``
    is that of the last stage.
    """
    fusion, (term, *others) = choice.fusion, choice.terms
    if fusion.scheme != "admm" or fusion.around is not None:
        return "Only plain ADMM takes runs of steps."
    if term.stencil is None or len(others) > 1 or not choice.x_step.suits_runs:
        return "Runs of steps need one TV term, at most one other, and an x-step by FFT."
    on_x = is_identity(stages[-1].problem.terms[-1].A)
    if others and not (others[0].pointwise and (on_x or choice.x_step.blur == 1)):
        return "Runs of steps need a second term to be pointwise, on x or on a blur of it."
    like = stages[-1].problem.x0
    if reason := choice.backend.why_not_runs(term.stencil, like):
        return f"The steps are not taken in runs, since {reason}."
    common = _all_but_weights(stages[-1]) if len(stages) > 1 else None
    if not all(_same(_all_but_weights(stage), common) for stage in stages[:-1]):
        return "The steps are not taken in runs, since they differ in more than their weights."
    return ""


def _all_but_weights(stage: Stage) -> tuple[Any, ...] | None:
    problem, method = stage
    if not isinstance(problem, Composite) or (tv := problem.terms[0].h._variation()) is None:
        return None
    fixed = tuple(value for name, value in vars(method).items() if name not in method.ranges)
    parts = problem.f, problem.terms[0].A, *problem.terms[1:]
    return parts, getattr(tv.weight, "shape", ()), tv[1:], type(method), fixed


def _same(a: Any, b: Any) -> bool:
    """As ``==``, but a tensor equals only itself, so that no value is read."""
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    return a is b or (not isinstance(a, Tensor) and not isinstance(b, Tensor) and a == b)


def plane_weights(problem: Any) -> Tensor | None:
    """The ``(N or 1, C or 1)`` weights if ``problem`` suits the TV prox, and otherwise ``None``. It
    must be TV denoising of many small planes.
    """
    like = problem.like
    if not (isinstance(problem, Composite) and like.ndim == 4 and not like.is_complex()):
        return None
    if like.shape[1] < _LEAST_CHANNELS or like.shape[2] * like.shape[3] > _LARGEST_PLANE:
        return None
    (h, D), *others = problem.terms
    fit, tv = form_of(problem.f), h._variation()
    if others or tv is None or tv.joint or tv.extent != tuple(like.shape[2:]):
        return None
    if fit is None or fit.kind != "squares" or isinstance(fit.weight, Tensor) or fit.weight != 1:
        return None
    slopes, lam = D._structure(like), with_axes(constant(tv.weight, like), 4)
    plain = isinstance(slopes, Differences) and slopes.scales == (1, 1)
    return lam[..., 0, 0] if plain and lam.shape[2:] == (1, 1) else None
