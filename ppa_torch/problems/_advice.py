"""The step sizes and the stopping criterion that a problem recommends to the methods."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch import as_columns
from .._modes import differentiated


class Criterion(NamedTuple):
    """The inputs of the stopping criterion, which `tuning/_criterion.py` explains."""

    floor: Tensor
    """An ``(N,)`` tensor that is added to the objective. Unless ``evaluates``, it stands for ``f``.
    """
    evaluates: bool
    """Whether each test evaluates ``f``."""
    rounding: Tensor
    """``(N, terms)``: the squared size of the rounding error in each ``Aᵢx``."""
    margins: tuple[float, ...]
    """The weights of the estimate's parts, from `tuning/_constants.py`."""
    every: int
    """The steps between tests."""
    widest: int = 1
    """The steps between tests after the first, if a step costs far less than a test."""
    first: int = 0
    """A cold start on such a problem is not tested before this step."""
    ill_conditioned: bool = False
    """Whether a blur, a mask or the like lets ``x`` be far off while the objective is not."""
    follows: tuple[tuple[Tensor, float], ...] = ()
    """For each term, the ``(N or 1,)`` weight from which its penalty was chosen, with its gradient,
    and the power by which the penalty follows it. See `following_weights`."""
    training_tol: float = math.inf
    """The loosest default ``tol`` at which an unrolled gradient in the weights can be trusted."""
    stiffening: float = 1.0
    """A factor on the penalties, for a run that stops by this criterion. With ``tol=0`` they stay
    as stored layers had them, and an implicit gradient's sweeps start from those too."""


class Advice(NamedTuple):
    """How a problem is best solved. What is left out, the method finds by a short warm-up run.

    Attributes:
        penalties: ``(N, terms)``: each term's ADMM penalty at the first step. Every other method
            derives its steps from them.
        growth: ``(1, terms)``: after ``k`` steps a penalty is ``1 + growth·k`` times the first.
        ramp: The ``k`` at which growth ends, so that the theory for constant steps applies.
        method: The default method's name. If it is left out, that is ADMM, in its proximal form
            where the exact one would need an inner loop.
        tol: The default ``tol``.
        implicit_tol: The same for ``backward="implicit"``.
        stop: Makes ``tol`` refer to the objective, and not to the length of a step.
        divisible: Whether every tensor that the problem holds has the batch axis first, or an axis
            of length 1. Samples that have stopped can then leave the batch.
        fixed_steps: Set by the solver if ``tol`` is 0. A warm-up run then takes no account of
            offsets or of the sizes of sets, so that stored layers keep their step sizes.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> b = torch.tensor([[3.0, -2.0]])
        >>> advice = ppa.Advice(penalties=torch.ones(1, 1), method="cppa")
        >>> terms = [ppa.Term(ppa.functions.L1(1.0))]
        >>> problem = ppa.Composite(ppa.functions.LeastSquares(b), terms, b, advice=advice)
        >>> ppa.solve(problem).x.round(decimals=2)
        tensor([[ 2., -1.]])
    """

    penalties: Tensor | None = None
    growth: Tensor | None = None
    ramp: float = 0.0
    method: str | None = None
    tol: float = 1e-5
    implicit_tol: float = 1e-5
    stop: Criterion | None = None
    divisible: bool = False
    fixed_steps: bool = False


def following_weights(advice: Advice) -> Advice:
    """``advice``, with penalties whose derivatives are those of the rule that chose them.

    A run that stops early is smoothed by its penalties as well as by its weights, and the
    penalties grow with the weights. They are rounded to a grid, so a tiny change of a weight leaves
    them alone. A gradient that did so too would miss much of the slope that training meets, and
    could have the wrong sign. No value changes here.
    """
    follows = () if advice.stop is None else advice.stop.follows
    if advice.penalties is None or not any(differentiated(weight) for weight, _ in follows):
        return advice
    factors = []
    for weight, power in follows:
        weight = weight.where(weight > 0, 1.0)
        factors.append((weight / weight.detach()) ** power)
    return advice._replace(
        penalties=advice.penalties * as_columns(torch.broadcast_tensors(*factors))
    )
