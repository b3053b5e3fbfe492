"""One training step: 8×3×128², 20 unrolled iterations, learned ``lam`` and steps."""

from argparse import Namespace
from collections.abc import Callable

import torch

import ppa_torch as ppa

from .headlines import headline
from .peers import deepinv_model
from .problems import Deblurring
from .timing import header, ms, race, row


def run(args: Namespace) -> None:
    problem = Deblurring((8, 3, 128, 128), ppa.kernels.gaussian(2.0, 15), 1e-3, args.device)

    def trainer(model: torch.nn.Module, *inputs: object) -> Callable[[], None]:
        optimiser = torch.optim.Adam(model.parameters(), 1e-6)

        def step() -> None:
            optimiser.zero_grad()
            (model(problem.y, *inputs) - problem.sharp).square().mean().backward()
            optimiser.step()

        return step

    learned = ["lambda", "stepsize", "stepsize_dual"]
    runs = {
        "deepinv PDCP": trainer(
            *deepinv_model(problem, 10.0, 20, unfold=True, trainable_params=learned)
        )
    }
    options = {"tol": 0, "max_iter": 20, "learn": ["lam", "steps"]}
    for name, more in {
        "ppa_torch": {},
        "with per_iteration": {"per_iteration": True},
        "with pdhg": {"method": "pdhg"},
    }.items():
        runs[name] = trainer(
            ppa.TVDeblur(problem.kernel, problem.lam, **options, **more).to(args.device)
        )
    runs["40 FFT pairs"] = lambda: [torch.fft.irfft2(torch.fft.rfft2(problem.y)) for _ in range(40)]
    seconds = race(runs)
    headline("A training step", runs, seconds, {"deepinv PDCP": "deepinv"})
    header("step", "time", "ratio")
    for name, value in seconds.items():
        row(name, ms(value), f"{seconds['deepinv PDCP'] / value:.1f}×")
