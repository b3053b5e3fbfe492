"""The route for many small planes: the TV prox solves each one whole, with its exact gradient."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._batch import total
from ..backends import Accuracy, Plan, backend_for, tv_prox, why_not_kernels
from ..functions import project_groups
from ..methods import ADMMState
from ..tuning import Schedule
from ._loop import Run, begin

NO_TV_PROX = 'With backward="implicit", these small planes would take the faster TV prox.'


def by_tv_prox(
    problem: Any, lams: Tensor, tol: float | None, max_iter: int
) -> tuple[Run, Tensor, Plan]:
    """The results in the form that ADMM gives them. A plane's duality gap proves its ``tol``."""
    like, tol = problem.like, tol or 1e-4
    y, isotropic = problem.f.form().data.expand_as(like), problem.terms[0].h._variation().isotropic
    accuracy = Accuracy(0.0, max(tol, 30 * torch.finfo(like.dtype).eps), max_iter)
    x, field, steps = tv_prox(y, lams, 2, isotropic, accuracy)
    with torch.no_grad():
        field = field.unflatten(0, like.shape[:2]).transpose(1, 2)
        p = project_groups(field, 1.0, (1,) * isotropic) * lams[:, None, :, None, None]
        zeros, steps = like.new_zeros(like.shape[0], 1), steps.view(like.shape[:2]).amax(1).long()
        residual = torch.where(steps < max_iter, 0 * total(x) + tol, 1.0)
    run = begin(ADMMState(x, (p,), Schedule(zeros, zeros)), like)
    reason = why_not_kernels(like)
    backend = "torch" if reason else backend_for(like).NAME
    plan = Plan("accelerated dual", "TV prox", backend, None, (), "implicit", tol)
    plan = replace(plan, reasons=(reason,) if reason else ())
    return run._replace(iterations=steps, residual=residual), problem.answer(x, lambda: (p,)), plan
