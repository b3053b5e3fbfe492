"""One training step: 8×3×128², 20 unrolled iterations, learned ``lam`` and steps."""

from argparse import Namespace

import torch

import ppa_torch as ppa

from . import by_hand, tasks
from .headlines import headline
from .peers import deepinv_model
from .problems import Deblurring
from .timing import header, ms, race, row


def run(args: Namespace) -> None:
    problem = Deblurring((8, 3, 128, 128), ppa.kernels.gaussian(2.0, 15), 1e-3, args.device)

    learned = ["lambda", "stepsize", "stepsize_dual"]
    runs = tasks.training(problem, by_hand.styles(args.device))
    runs["deepinv PDCP"] = tasks.trainer(
        problem, *deepinv_model(problem, 10.0, 20, unfold=True, trainable_params=learned)
    )
    runs["with per_iteration"] = tasks.unrolled(problem, per_iteration=True)
    runs["with pdhg"] = tasks.unrolled(problem, method="pdhg")
    runs["40 FFT pairs"] = lambda: [torch.fft.irfft2(torch.fft.rfft2(problem.y)) for _ in range(40)]
    seconds = race(runs)
    headline(
        "A training step", runs, seconds, {"deepinv PDCP": "deepinv"}, 3, by_hand.loop_names(runs)
    )
    header("step", "time", "ratio")
    for name, value in seconds.items():
        row(name, ms(value), f"{value / seconds['ppa_torch']:.1f}×")
