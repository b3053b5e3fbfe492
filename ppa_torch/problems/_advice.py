"""What a model can tell the methods and the solver about itself."""

from typing import NamedTuple

from torch import Tensor


class Stop(NamedTuple):
    """What the stop needs to estimate the objective's relative error; see `methods/_stop.py`."""

    floor: Tensor
    """``(N,)``: added to the objective. Unless ``evaluates``, it stands for ``f``."""
    evaluates: bool
    """Whether each test evaluates ``f``."""
    rounding: Tensor
    """``(N, terms)``: the squared size of the rounding error in each ``Aᵢx``."""
    margins: tuple[float, ...]
    """The weights of the estimate's parts, from `_fitted.MARGINS`."""
    every: int
    """The steps between tests."""
    widest: int = 1
    """The same after the first test, if a step costs far less than a test."""
    first: int = 0
    """The steps before which a cold start is not tested, likewise."""
    hides: bool = False
    """Whether a blur, a mask or the like lets ``x`` be far off while the objective is not."""


class Advice(NamedTuple):
    """How a problem is best solved. What is left out, the method finds by a short pilot run.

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
    stop: Stop | None = None
    divisible: bool = False
