"""Radial MRI with TV, beside SigPy's PDHG with its k-space preconditioner (Ong et al. 2020).

SigPy has the best of a range of step sizes and is stopped in hindsight. Its preconditioner and its
primal step are computed before the clock starts. Its NUFFT is 0.4% off, so each solver is held to
the objective that its own transform gives.
"""

import functools
import math
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import torch

import ppa_torch as ppa

from . import tasks
from .problems import noise_like
from .timing import header, ms, race, row

SIDE, COILS, SPOKES, LAM = 192, 8, 48, 4e-3


def spokes(side: int, count: int) -> torch.Tensor:
    """At the golden angle, with twice as many samples as the grid has."""
    angles = torch.arange(count) * math.pi * (5**0.5 - 1) / 2
    radii = math.pi * (torch.arange(2 * side) / side - 1)
    return torch.view_as_real(radii * torch.exp(1j * angles[:, None])).flatten(0, 1)


def run(args: Namespace) -> None:
    import sigpy.mri

    points, maps = spokes(SIDE, SPOKES), tasks.coil_maps(SIDE, COILS)
    A = ppa.operators.NUFFT(points, (SIDE, SIDE), maps)
    y = A(tasks.complex_image(SIDE))
    task = tasks.Task(ppa.Reconstruct(A, LAM, isotropic=False), y + noise_like(y, 0.01), [])
    coord = points.numpy() * SIDE / (2 * math.pi)
    weights = sigpy.mri.kspace_precond(maps.numpy(), coord=coord).real.ravel()
    shape = np.concatenate([weights, np.full(2 * SIDE**2, 1 / 8)]).astype(np.float32)
    app = functools.partial(
        sigpy.mri.app.TotalVariationRecon, task.y[0].numpy(), maps.numpy(), LAM, coord=coord,
        show_pbar=False,
    )  # fmt: skip
    tau = app(sigma=shape).alg.tau

    sense = sigpy.mri.linop.Sense(maps.numpy(), coord=coord)

    def objective(x: np.ndarray) -> float:
        misfit = np.linalg.norm(sense(x) - task.y[0].numpy()) ** 2 / 2
        return float(misfit + LAM * sum(abs(x - np.roll(x, 1, axis)).sum() for axis in (0, 1)))

    def iterates(scale: float, steps: int) -> Iterator[np.ndarray]:
        solver = app(sigma=shape * np.float32(scale), tau=tau / scale, max_iter=steps)
        for _ in range(steps):
            solver.alg.update()
            yield solver.x

    paths = {scale: [*map(objective, iterates(scale, 150))] for scale in (0.03, 0.1, 0.3)}
    goal = (1 + tasks.ACCURACY) * min(map(min, paths.values()))
    steps, scale = min(
        (k, scale) for scale, path in paths.items() for k, f in enumerate(path, 1) if f <= goal
    )
    assert task.our_error <= tasks.ACCURACY
    seconds = race(
        {"ours": lambda: task.layer(task.y), "SigPy": lambda: [*iterates(scale, steps)]}, 1
    )
    header("problem", "ppa_torch", "SigPy", "ratio")
    row(
        f"{SIDE}², {COILS} coils, {SPOKES} spokes",
        f"{ms(seconds['ours'])} ({int(task.solution.iterations)})",
        f"{ms(seconds['SigPy'])} ({steps})",
        f"{seconds['SigPy'] / seconds['ours']:.1f}×",
    )
