"""TV denoising of ``camera`` at noise 0.1 and ``lam`` 0.1, to 1e-3 of the optimal objective."""

from argparse import Namespace
from functools import partial

import numpy as np
from skimage.restoration import denoise_tv_bregman, denoise_tv_chambolle

import ppa_torch as ppa

from . import by_hand, tasks
from .headlines import headline
from .timing import header, ms, race, row

LAM = 0.1


def run(args: Namespace) -> None:
    task = tasks.denoising(512, args.device)
    y, styles = task.y[0, 0].cpu().numpy(), by_hand.styles(args.device)

    def objective(x: np.ndarray) -> float:
        slopes = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
        return float(np.sum((x - y) ** 2 / 2 + LAM * np.hypot(*slopes), dtype=np.float64))

    optimum = objective(ppa.TVDenoise(LAM, tol=2e-5)(task.y)[0, 0].cpu().numpy())
    solvers = {
        "Chambolle": lambda steps: denoise_tv_chambolle(y, LAM, eps=0, max_num_iter=steps),
        "split Bregman": lambda steps: denoise_tv_bregman(y, 1 / LAM, max_num_iter=steps, eps=0),
    }
    runs, counts = task.runs(styles)
    found = {name: run()[0, 0].cpu().numpy() for name, run in runs.items()}
    notes = {name: (counts[name], objective(x) / optimum - 1) for name, x in found.items()}
    for name, solve in solvers.items():
        errors, low, high = {}, 1, 512
        errors[high] = objective(solve(high)) / optimum - 1
        while errors[high] <= 1e-3 and high > 1.04 * low:
            middle = (low + high) // 2
            errors[middle] = objective(solve(middle)) / optimum - 1
            low, high = (low, middle) if errors[middle] <= 1e-3 else (middle, high)
        runs[name], notes[name] = partial(solve, high), (high, errors[high])
    seconds = race(runs, 2)
    there = {name: "scikit-image" for name in solvers if notes[name][1] <= 1e-3}
    headline("TV denoising, 512²", runs, seconds, there, loops=by_hand.loop_names(runs))
    header("solver", "steps", "error", "time", "ratio")
    for name, (steps, error) in notes.items():
        ratio = (
            f"{seconds[name] / seconds['ppa_torch']:.2f}×"
            if error <= 1.1e-3
            else "does not get there"
        )
        row(name, steps, f"{error:.0e}", ms(seconds[name]), ratio)
