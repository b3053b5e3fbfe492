"""Chooses the penalty for a problem without advice, from a short run that shows its scales."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._batch import along, snap
from .._tree import changed, mapped, nodes
from ..functions import Denoiser, LeastSquares
from ..problems import Advice, Problem
from ._base import Method

_ROUNDS, _STEPS, _LARGEST_CHANGE = 5, 10, 100.0


def discernible(image: Tensor, largest: Tensor) -> Tensor:
    """``‖Ax‖²``, or more if it is as good as zero beside ``‖A‖²‖x‖²``, as for a flat signal's
    differences. A penalty chosen for so small an image would round the rest of the problem away."""
    return image.maximum(10 * torch.finfo(image.dtype).eps * largest)


def warm_up(
    problem: Problem,
    penalty: Tensor,
    method: Callable[[Tensor], Method[Any, Any]],
    ratio: Callable[[Any, Any], Tensor],
) -> Tensor:
    """Improve ``penalty`` in rounds, each time moving it towards ``ratio(x, p)``.

    The error bounds of these methods are least when the penalty is the size of the multiplier
    over that of the primal solution. The run leaves no trace but the penalty.

    A denoiser must run only in the steps, and the penalty selects its fixed point. So with one
    there is no run, and the penalty is a tenth of the data term's curvature.
    """
    if any([isinstance(part, Denoiser) for part in nodes(problem)]):  # noqa: C419  For the compiler.
        f = getattr(problem, "f", None)
        curvature = along(f.lipschitz(problem.like), penalty) if isinstance(f, LeastSquares) else 1
        return 0.1 * curvature * penalty
    with torch.no_grad():
        problem, state = changed(mapped(Tensor.detach, problem), advice=Advice()), None
        for round_ in range(_ROUNDS):
            trial = method(penalty).configure(problem)
            state, step = trial.init(problem) if state is None else state, trial.stepper(problem)
            for _ in range(_STEPS):
                state, _ = step(state)
            change = (ratio(*trial.result(problem, state)) / penalty).nan_to_num(1.0)
            change = change.clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
            penalty = penalty * (change if round_ < 2 else change.sqrt())
    return snap(penalty)
