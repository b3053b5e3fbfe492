"""Calls that reach each kernel, with their results by the kernels and by the plain step."""

from functools import partial

import torch

import ppa_torch as ppa
from ppa_torch.operators import Convolution, Downsampling, Gradient, Identity, MaskedFourier, Radon

from . import rand, randn

CASES = {
    "even": ((2, 2, 6, 8), {}),
    "bands": ((2, 2, 35, 19), {}),
    "open, one lam": ((2, 2, 6, 7), {"boundary": "open"}),
    "odd": ((1, 3, 7, 9), {"isotropic": False}),
    "one row": ((2, 1, 3, 2), {"boundary": "open"}),
    "joint poisson": (
        (2, 3, 6, 7),
        {"channels": "joint", "fidelity": "poisson", "boundary": "open"},
    ),
    "reflect l1 box": (
        (2, 2, 6, 7),
        {"boundary": "reflect", "fidelity": "l1", "bounds": (0.2, 0.7)},
    ),
    "1-D": ((2, 2, 300), {"ndim": 1, "channels": "joint", "isotropic": False}),
    "3-D": ((2, 1, 4, 5, 6), {"ndim": 3, "spacing": (2.0, 1.0, 0.5), "boundary": "open"}),
    "directed": ((2, 2, 3, 4, 5), {"ndim": 3, "isotropic": False, "boundary": "open"}),
    "directed, joint": ((2, 2, 4, 5), {"isotropic": False, "channels": "joint"}),
    "denoise": ((2, 2, 6, 7), None),
    "lasso": ((3, 5), None),
}


def outputs(name, method, device="cpu", dtype=torch.float64, steps=5):
    """The result and its gradients, with the fused kernels on and then off."""
    torch.manual_seed(0)
    shape, options = CASES[name]
    solver = {"method": method, "tol": 0, "max_iter": steps, "learn": ["steps"]}
    inputs = {
        "lam": 0.1 * rand(shape[0], 1, *shape[2:])
        if name not in ("even", "bands", "open, one lam")
        else 0.1 * rand(2)
    }
    if name.startswith("directed"):
        inputs["lam"] = 0.1 * rand(shape[0], len(shape) - 2, 1, *shape[2:])
    if name == "lasso":
        layer, inputs = ppa.Lasso(**solver), {"dictionary": randn(5, 8), "lam": rand(3, 8)}
    elif options is None:
        layer = ppa.TVDenoise(**solver)
    else:
        layer, inputs["kernel"] = (
            ppa.TVDeblur(**solver, **options),
            rand(shape[1], *(3, 2, 2)[: len(shape) - 2]),
        )
        if "boundary" in options:
            inputs["mask"] = rand(*shape[2:]) + 0.2
    layer, y = layer.to(device, dtype), rand(*shape).to(device, dtype).requires_grad_()
    inputs = {key: value.to(device, dtype).requires_grad_() for key, value in inputs.items()}
    results = []
    for fused in (True, False):
        with ppa.fused_kernels(fused):
            solution = layer.solve(y, **inputs)
            grads = torch.autograd.grad(
                solution.x.pow(3).sum(), [y, layer.raw_steps, *inputs.values()]
            )
            assert (solution.plan.steps != "plain") == fused, solution.plan
            assert "torch" not in solution.plan.terms[:3]
            with torch.no_grad():
                results.append((solution.x, solution.residual, layer(y, **inputs), *grads))
    return results


def tight(shape, isotropic, **options):
    lam = torch.tensor([0.05, 0.2], dtype=torch.float64)
    return ppa.FeatureTV(2, lam, isotropic=isotropic, ndim=len(shape) - 2, **options)


def with_and_without_kernels(shape, isotropic, device="cpu", **options):
    torch.manual_seed(0)
    layer, results = tight(shape, isotropic, **options).to(device), []
    y, grad = rand(*shape).to(device).requires_grad_(), randn(*shape).to(device)
    for fused in (True, False):
        with ppa.fused_kernels(fused):
            x = layer(y)
            results.append((x, *torch.autograd.grad(x, [y, layer.raw_lam], grad)))
    return results


def both_ways(make, shape, device, route="fused"):
    """A layer's result, residual and gradients, with the kernels and without."""
    torch.manual_seed(0)
    layer, results = make(tol=0, max_iter=3).to(device, torch.float64), []
    y = rand(*shape).to(device).requires_grad_()
    for fused in (True, False):
        with ppa.fused_kernels(fused):
            found = layer.solve(y)
        inputs = [y, *layer.parameters()]
        grads = torch.autograd.grad(found.x.abs().pow(3).sum(), inputs)
        assert found.plan.steps == (route if fused else "plain"), found.plan
        assert not fused or "torch" not in str(found.plan), found.plan
        results.append((found.x, found.residual, *grads))
    return results


def _run(**more):
    return partial(ppa.TVDeblur, rand(3, 3), 0.05, **{"learn": ["lam", "steps"], **more})


def enlarging(factor, *kernel):
    return lambda **fixed: ppa.Reconstruct(
        Downsampling(rand(*kernel), factor), 0.02, learn=_ALL, **fixed
    )


def scanning(*mask):
    return lambda **fixed: ppa.Reconstruct(
        MaskedFourier(rand(*mask).round(decimals=1)), 0.02, learn=_ALL, **fixed
    )


def projecting(**fixed):
    A = Radon(3 * rand(5), (6, 7), detectors=9)
    return ppa.Reconstruct(A, 0.02, learn=["lam", "steps"], **fixed)


def coding(count, channels=1):
    return lambda **fixed: ppa.ConvLasso(
        rand(count, channels, 3, 3) - 0.5, 0.02, learn=["lam", "steps", "filters"], **fixed
    )


def with_slopes(shape, blurs, **options):
    """TGV with its direct solve, which a fixed number of steps never gets."""

    def make(**_):
        A = Convolution(rand(shape[0], 1, 2, 1), shape[2:]) if blurs else Identity()
        learn = _ALL if blurs else _ALL[:2]
        return ppa.Reconstruct(A, 0.05, "tgv", spacing=(1.0, 0.5), learn=learn, **options)

    return partial(both_ways, make, shape)


class Hinge(ppa.functions.Pointwise):
    """``weight·max(x − data, 0)``."""

    @staticmethod
    def entry_prox(v, step, data, weight):
        return torch.maximum(v - step * weight, v.clamp(max=data))


def _penalised(h):
    terms, method = [(h, Gradient())], ppa.ADMM(0.7, unchecked=True)
    return partial(ppa.Reconstruct, Identity(), 0.05, terms, method=method, learn=["lam", "steps"])


_ALL = "lam", "steps", "operator"
STEPS = {
    "run": partial(both_ways, _run(), (2, 2, 5, 6), route="runs"),
    "run, own steps": partial(both_ways, _run(per_iteration=True), (2, 1, 4, 5), route="runs"),
    "run, joint": partial(both_ways, _run(channels="joint"), (1, 3, 20, 27), route="runs"),
    "run, learned kernel": partial(both_ways, _run(learn="kernel"), (2, 2, 5, 6), route="runs"),
    "run, open edges": partial(
        both_ways, _run(boundary="open", learn=["kernel", "steps"]), (2, 2, 4, 5), route="runs"
    ),
    "run, counts": partial(
        both_ways, _run(fidelity="poisson", per_iteration=True), (1, 2, 23, 25), route="runs"
    ),
    "run, in a box": partial(both_ways, _run(bounds=(0.2, 0.7)), (2, 2, 4, 5), route="runs"),
    "log-sum": partial(both_ways, _penalised(ppa.functions.LogSum(1.0, 0.2, (1,))), (2, 2, 4, 5)),
    "log-sum of entries": partial(
        both_ways, _penalised(ppa.functions.LogSum(3.0, 0.01)), (1, 1, 4, 5)
    ),
    "a user's prox": partial(both_ways, _penalised(Hinge(2.0, 0.1)), (2, 1, 4, 5)),
    "enlarging by 2": partial(both_ways, enlarging(2, 3, 3), (2, 2, 4, 4)),
    "enlarging by 3": partial(both_ways, enlarging(3, 2, 2, 4, 3), (2, 2, 3, 5)),
    "scanning": partial(both_ways, scanning(6, 8), (2, 2, 6, 8)),
    "scanning, own masks": partial(both_ways, scanning(2, 1, 5, 7), (2, 1, 5, 7)),
    "TGV": with_slopes((1, 1, 4, 1), False, tol=0.1),
    "TGV of a blur": with_slopes((2, 2, 5, 6), True, tol=0.1),
    "projecting": partial(both_ways, projecting, (2, 2, 5, 9)),
    "coding, in colour": partial(both_ways, coding(4, 3), (2, 3, 5, 6)),
    "coding": partial(both_ways, coding(3), (2, 1, 8, 9)),
    "coding, many filters": partial(both_ways, coding(35), (1, 1, 4, 4)),
}
"""The runs, the traced proxes, and the x-steps that have a kernel of their own."""
