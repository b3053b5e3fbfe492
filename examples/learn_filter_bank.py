"""Train a convex prior by denoising, through the implicit gradient, and then deblur with it.

TV and the prior each get their best weight. The scores are for three held-out images.
"""

import torch
from networks import HELD_OUT, Batch, at_best_weight, crops, started, train
from pictures import options, save, scored
from torch import Tensor

import ppa_torch as ppa

args = options(__doc__, "learn_filter_bank", device=True, iterations=1000)
device = started(args)
prior, identity = ppa.priors.FilterBank(20, 5), ppa.operators.Identity()


def noisy(images: Tensor) -> Batch:
    return (images + 0.1 * torch.randn_like(images)).to(device), images.to(device)


solver: ppa.SolverOptions = {"backward": "implicit", "tol": 0, "max_iter": 16, "backward_tol": 0.2}
layer = ppa.Reconstruct(identity, 0.1, prior, **solver).to(device)
train(layer, lambda: noisy(crops(4, 48)), args.iterations, rate=4e-3)

panels = []
blur = ppa.operators.Convolution(ppa.kernels.motion(9, 30).to(device), (128, 128))
x = HELD_OUT.to(device)
for task, A, noise, lam in ("denoised", identity, 0.1, 0.08), ("deblurred", blur, 0.01, 2e-3):
    y = A(x) + noise * torch.randn_like(x)
    for name, own in ("TV", "tv"), ("the filters", prior):
        found = at_best_weight(ppa.Reconstruct(A, prior=own), y, x, lam)
        panels.append(scored(f"{task} by {name}", found, x))
save(args.picture, *panels)
