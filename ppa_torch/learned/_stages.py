"""ADMM with a denoiser and a penalty for each step, which is how both shipped models run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .._batch import along
from ..functions import Denoiser, LeastSquares, Zero
from ..methods import ADMM
from ..problems import Advice, Composite, Term
from ..solver import Callback, Options, Solution, solve_stages

Denoise = Callable[[Tensor], Tensor]


@dataclass(eq=False)
class _EndsDenoised(Composite):
    """A problem whose answer is ADMM's next ``z``, and not its ``x``."""

    last: Denoise = field(kw_only=True)
    level: Tensor | None = field(kw_only=True)

    def answer(self, x: Tensor, multipliers: Callable[[], Any]) -> Tensor:
        assert self.advice is not None
        assert self.advice.penalties is not None
        z = self.last(x + multipliers()[0] / along(self.advice.penalties, x))
        return z if self.level is None else z + along(self.level, z)


def alternated(
    data: LeastSquares,
    x0: Tensor,
    steps: Sequence[tuple[Tensor, Denoise]],
    raw_steps: Tensor,
    batch_shape: tuple[int, ...] | None = None,
    callback: Callback | None = None,
    level: Tensor | None = None,
) -> Solution:
    """Starting from ``x0``, take an exact data step at each ``(N,)`` penalty, and then its
    denoiser.

    Each sample's ``level`` is added to the answer.
    """
    priors = [Zero(), *(Denoiser(denoise) for _, denoise in steps)]
    stages = [
        _EndsDenoised(
            data,
            [Term(h)],
            x0,
            last=denoise,
            level=level,
            advice=Advice(rho.unsqueeze(1)),
            batch_shape=batch_shape,
        )
        for h, (rho, denoise) in zip(priors, steps, strict=False)
    ]
    method = ADMM(relaxation=1.0, unchecked=True)
    return solve_stages(stages, method, raw_steps, Options(len(steps), 0.0), callback=callback)
