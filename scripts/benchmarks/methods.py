"""Every method that fits, on self-chosen steps: the steps and the time that each needs."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

import torch
from matplotlib.figure import Figure
from torch import Tensor

import ppa_torch as ppa

from .problems import Deblurring, SparseCoding
from .timing import header, ms, race, row

MOST = 1000


def _curve(
    problem: ppa.Problem, method: str, error: Callable[[Tensor], float], goal: float
) -> list[float]:
    errors = []
    ppa.solve(
        problem,
        method,
        tol=0,
        max_iter=MOST,
        callback=lambda p: errors.append(error(p.x)) or errors[-1] <= goal,
    )
    return errors


def run(args: Namespace) -> None:
    blur = Deblurring((1, 1, 128, 128), ppa.kernels.gaussian(2.0, 15), 1e-3, args.device)
    coding, noisy = SparseCoding(128, 256, 64), blur.sharp + 0.1 * torch.randn_like(blur.sharp)
    denoising = ppa.models.total_variation(noisy, 0.1)
    optimum = ppa.solve(denoising, tol=1e-5).objective
    cases = {
        "TV deblurring, 128², to 1e-3": (
            ppa.models.total_variation(blur.y, blur.lam, blur.kernel),
            blur.error,
            1e-3,
        ),
        "TV denoising, 128², to 1e-3": (
            denoising,
            lambda x: float(denoising.objective(x) / optimum - 1),
            1e-3,
        ),
        "LASSO, 128×256, 64 signals, to 1e-4": (
            ppa.models.lasso(*coding.tensors(args.device), coding.lam),
            coding.error,
            1e-4,
        ),
    }
    figure, table = Figure((16, 5), layout="constrained"), {}
    for column, (axis, title) in enumerate(zip(figure.subplots(1, len(cases)), cases, strict=True)):
        problem, error, goal = cases[title]
        curves = {name: _curve(problem, name, error, goal) for name in ppa.methods.fitting(problem)}
        reached = {name: len(curve) for name, curve in curves.items() if curve[-1] <= goal}
        seconds = race(
            {
                name: partial(ppa.solve, problem, name, tol=0, max_iter=n)
                for name, n in reached.items()
            },
            1,
        )
        for name, curve in curves.items():
            cells = table.setdefault(name, ["–"] * len(cases))
            cells[column] = (
                f"{ms(seconds[name])} ({len(curve)})" if name in reached else f"over {MOST} steps"
            )
            k = list(table).index(name)
            axis.loglog(
                range(1, len(curve) + 1),
                [max(e, goal) for e in curve],
                f"C{k % 10}" + ("--" if k > 9 else "-"),
                label=name,
            )
        axis.set(
            title=title,
            xlabel="iteration",
            ylabel="relative excess of the objective",
            ylim=(goal, 10),
        )
        axis.legend(fontsize=8)
    header("method", *cases)
    for name, cells in table.items():
        row(name, *cells)
    args.plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.plot, dpi=80)
    print(f"\nThe curves are in {args.plot}")
