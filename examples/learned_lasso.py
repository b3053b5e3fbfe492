"""Ten learned LASSO steps, in the manner of LISTA, against many untrained ones.

The error is the distance from the sparse codes that made fresh signals. The untrained solver gets
its best weight for every number of steps.
"""

import torch
from pictures import curves, options, save
from torch import Tensor

import ppa_torch as ppa

args = options(__doc__, "learned_lasso", iterations=100)

torch.manual_seed(0)
A = torch.nn.functional.normalize(torch.randn(64, 128), dim=0)


def draw(count: int) -> tuple[Tensor, Tensor]:
    codes = torch.randn(count, 128) * (torch.rand(count, 128) < 0.1)
    return codes @ A.T + 0.01 * torch.randn(count, 64), codes


def decibels(layer: ppa.Lasso, signals: Tensor, codes: Tensor) -> Tensor:
    return 10 * ((layer(signals) - codes).square().sum() / codes.square().sum()).log10()


layer = ppa.Lasso(A, 0.1, learn=["lam", "steps"], per_iteration=True, max_iter=10)
optimiser = torch.optim.Adam(layer.parameters(), 0.25, betas=(0.8, 0.9))
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, args.iterations)
for _ in range(args.iterations):
    optimiser.zero_grad()
    decibels(layer, *draw(256)).backward()
    optimiser.step()
    schedule.step()

with torch.no_grad():
    fresh, untrained = draw(2000), {}
    learned = decibels(layer, *fresh)
    print(f" 10 learned steps:   error {learned:.1f} dB")
    for steps in (10, 50, 200):
        solvers = [ppa.Lasso(A, 0.005 * 2 ** (k / 2), tol=0, max_iter=steps) for k in range(9)]
        untrained[steps] = min(decibels(solver, *fresh) for solver in solvers)
        print(f"{steps:3} untrained steps: error {untrained[steps]:.1f} dB")

errors = {"untrained": (*zip(*untrained.items(), strict=True), "o-"), "learned": (10, learned, "s")}
weights = {"learned": (range(1, 11), layer.lam.detach(), "C1s-")}
save(
    args.picture,
    ("the error", curves("steps", "dB", errors)),
    ("the weight of each step", curves("step", "lam", weights)),
    side=3.6,
)
