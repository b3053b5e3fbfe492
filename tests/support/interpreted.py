"""Holds the Triton kernels to the plain step on the CPU. It needs TRITON_INTERPRET=1."""

import itertools
import warnings

import torch

import ppa_torch as ppa
from ppa_torch import _modes
from ppa_torch.backends import _switch, cuda

from . import rand
from .kernels import CASES, STEPS, outputs, with_and_without_kernels

SMALL = [name for name in CASES if name != "bands"]


def interpreted():
    warnings.filterwarnings("error", "the fused")
    _switch._load = lambda device: cuda
    for name, method in zip(SMALL, itertools.cycle(["admm", "cppa"]), strict=False):
        torch.testing.assert_close(*outputs(name, method, steps=3), rtol=1e-9, atol=1e-10)
        print(name, "agrees")
    for name in STEPS:
        torch.testing.assert_close(*STEPS[name]("cpu"), rtol=1e-8, atol=1e-9)
        print(name, "agrees")
    _modes.on_host = lambda x: False  # From here on, the formulas are kernels too.
    for prior, boundary in [("huber", "reflect"), ("tgv", "circular")]:
        y, results = rand(2, 1, 4, 5).requires_grad_(), []
        options = {"boundary": boundary, "tol": 0, "max_iter": 3, "learn": ["lam", "steps"]}
        layer = ppa.Reconstruct(ppa.operators.Identity(), 0.1, prior, **options).double()
        for fused in (True, False):
            with ppa.fused_kernels(fused):
                found = layer.solve(y)
            grads = torch.autograd.grad(found.x.pow(3).sum(), [y, *layer.parameters()])
            results.append((found.x, found.residual, *grads))
        torch.testing.assert_close(*results)
        print(prior, "agrees")
    for dtype, huge in (torch.float32, 1e25), (torch.float64, 1e200):
        y = rand(4, 1, 4, 6).to(dtype)
        y, lam = torch.stack([y[0] * huge, y[1] + 1e3, 0 * y[2], y[3] * torch.nan]), 0.01
        layer, results = ppa.TVDeblur(rand(3, 3), tol=0, max_iter=2).to(dtype), []
        for fused in (True, False):
            with ppa.fused_kernels(fused), warnings.catch_warnings(action="ignore"):
                found = layer.solve(y, lam=y.new_tensor([lam * huge, lam, 0.0, lam]))
            results.append((found.x, found.residual, found.state.schedule.penalty))
        close = {"rtol": 1e4 * torch.finfo(dtype).eps, "atol": 0, "equal_nan": True}
        torch.testing.assert_close(*results, **close)
        assert not _switch._broken
        print("unusual data agrees")
    planes = [((1, 2, 3, 5), False), ((1, 2, 2, 3, 2), True)]
    for largest, (shape, isotropic) in itertools.product([16, 8], planes):
        cuda.tv_prox.LARGEST = largest  # Below their size, they count as large planes.
        torch.testing.assert_close(*with_and_without_kernels(shape, isotropic, tol=0.03))
        print(shape, "agrees")


if __name__ == "__main__":
    interpreted()
