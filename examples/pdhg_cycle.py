"""The original PDHG circles a small linear program for ever, and C-PPA solves it in three steps.

The program is to minimise x₁ + 2x₂ with x₁ + x₂ = 1 and x ≥ 0. Its solution is x = (1, 0), with
the multiplier 1. The example is Bingsheng He's.
"""

from collections.abc import Callable

import torch
from matplotlib.axes import Axes
from pictures import options, save

import ppa_torch as ppa

args = options(__doc__, "pdhg_cycle")
problem = ppa.models.linear_program(torch.tensor([1.0, 2.0]), torch.ones(1, 2), torch.ones(1))


def panel(name: str, method: ppa.methods.Method) -> tuple[str, Callable[[Axes], None]]:
    path = [(0.0, 0.0)]

    def record(progress: ppa.Progress) -> None:
        path.append((float(progress.state.x[0, 0]), -float(progress.state.p[0])))

    def draw(axes: Axes) -> None:
        axes.plot(1, 1, "C1*", markersize=16, label="the solution")
        for start, end in zip(path, path[1:], strict=False):
            axes.annotate("", end, start, arrowprops={"arrowstyle": "->", "color": "C0"})
        axes.plot(*zip(*path, strict=True), "C0.")
        axes.set(xlabel="x₁", ylabel="multiplier", xlim=(-0.3, 2.3), ylim=(-0.3, 2.3))
        axes.legend(loc="lower right", fontsize=8)

    ppa.solve(problem, method, tol=0, max_iter=60, callback=record)
    distance = torch.tensor(path[-1]).sub(1).norm()
    print(f"{name}: at a distance of {distance:.2f} from the solution after 60 steps")
    return name, draw


# Unit steps lie outside the proved range of both methods here, hence unchecked.
same = {"primal_step": 1.0, "dual_step": 1.0, "order": "primal-dual", "unchecked": True}
save(
    args.picture,
    panel("the original PDHG", ppa.PDHG(extrapolation=0, **same)),
    panel("C-PPA", ppa.CPPA(relaxation=1.0, **same)),
    side=3.8,
)
