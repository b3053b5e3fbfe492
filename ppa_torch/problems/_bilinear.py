"""The third problem form, whose constraint is a product of two variables."""

from dataclasses import dataclass

from torch import Tensor

from .._batch import squared_norm
from ._forms import Problem


@dataclass(eq=False)
class Bilinear(Problem):
    """``minimise ½‖seen·(UV − target)‖²`` over ``U, V ≥ 0``."""

    target: Tensor
    seen: Tensor
    start: tuple[Tensor, Tensor]

    @property
    def like(self) -> Tensor:
        return self.target

    @property
    def convex(self) -> bool:
        return False

    def objective(self, x: tuple[Tensor, Tensor]) -> Tensor:
        return squared_norm(self.seen * (x[0] @ x[1] - self.target)) / 2
