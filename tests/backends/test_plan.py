"""The route that each kind of call takes, and the reason that it gives for no faster one."""

from dataclasses import dataclass
from functools import partial

import pytest
import torch
from contract import CASES

import ppa_torch as ppa
from ppa_torch import functions, operators

KERNEL, IMAGES = ppa.kernels.disk(1), (2, 2, 12, 12)
deblur = partial(ppa.TVDeblur, KERNEL, 0.02)
LINES = operators.MaskedFourier(torch.arange(12) % 3 > 0)
COILS = operators.MaskedFourier(LINES.mask, torch.ones(2, 12, 12) + 0j)


@dataclass(frozen=True, eq=False)
class Preset(ppa.ADMM):
    relaxation: float = 1.5


class OwnStep(ppa.ADMM):
    def stepper(self, problem):
        return super().stepper(problem)


class NamedBlur(operators.Downsampling):
    pass


class OwnBlur(operators.Downsampling):
    def __call__(self, x):
        return super().__call__(x)


def rebuild(operator, prior="tv"):
    return partial(ppa.Reconstruct, operator, 0.02, prior)


ROUTES = {
    "blur": (deblur, "runs", "FFT kernel", ["TV"], None),
    "own weights": (
        partial(deblur, per_iteration=True, learn=["lam", "steps"]),
        "runs",
        "FFT kernel",
        ["TV"],
        None,
    ),
    "learned kernel": (partial(deblur, learn="kernel"), "runs", "FFT kernel", ["TV"], None),
    "own kernels": (
        partial(deblur, per_iteration=True, learn="kernel"),
        "fused",
        "FFT kernel",
        ["TV"],
        "more than their weights",
    ),
    "anisotropic": (partial(deblur, isotropic=False), "fused", "FFT kernel", ["TV"], "isotropic"),
    "open": (
        partial(deblur, boundary="open"),
        "runs",
        "FFT kernel",
        ["TV", "squares"],
        "",
    ),
    "mirrored": (
        partial(deblur, boundary="reflect", fidelity="l1"),
        "fused",
        "FFT kernel",
        ["TV", "absolute", "torch"],
        "Term 3 runs in torch",
    ),
    "pdhg": (partial(deblur, method="pdhg"), "fused", "FFT kernel", ["TV"], "Only plain ADMM"),
    "anderson": (
        partial(deblur, method=ppa.methods.Anderson()),
        "fused",
        "FFT kernel",
        ["TV"],
        "Only plain ADMM",
    ),
    "a preset of ADMM": (partial(deblur, method=Preset()), "runs", "FFT kernel", ["TV"], None),
    "an own step": (partial(deblur, method=OwnStep()), "plain", None, [], "OwnStep has no fused"),
    "balanced": (partial(deblur, method=ppa.ADMM(balance=True)), "plain", None, [], "balance=True"),
    "enlarging": (
        rebuild(operators.Downsampling(KERNEL, 2)),
        "fused",
        "alias kernel",
        ["TV"],
        "FFT",
    ),
    "one coil": (rebuild(LINES, "huber"), "fused", "k-space kernel", ["norm"], "one TV term"),
    "coils": (rebuild(COILS), "fused", "FFT kernel", ["TV", "squares"], "circulant bound"),
    "filters": (
        partial(ppa.ConvLasso, torch.ones(3, 2, 3, 3)),
        "fused",
        "filter-bank kernel",
        ["absolute"],
        "one TV term",
    ),
}


@pytest.mark.parametrize("name", ROUTES)
def test_each_call_takes_its_route(name):
    make, steps, x_step, terms, reason = ROUTES[name]
    plan = make(tol=0, max_iter=2).solve(torch.rand(IMAGES)).plan
    assert (plan.steps, plan.x_step, [t.split()[0] for t in plan.terms]) == (steps, x_step, terms)
    assert plan.backend == ("torch" if steps == "plain" else "Numba")
    assert reason in str(plan) if reason else plan.reasons == ()


@pytest.mark.parametrize(("kind", "x_step"), [(NamedBlur, "alias kernel"), (OwnBlur, "in torch")])
def test_an_operator_keeps_its_kernel_unless_it_has_a_map_of_its_own(kind, x_step):
    fit = functions.LeastSquares(torch.rand(1, 1, 6, 6), kind(KERNEL, 2))
    problem = ppa.Composite(
        fit, [(functions.TVNorm(0.1), operators.Gradient())], torch.zeros(1, 1, 12, 12)
    )
    assert ppa.solve(problem, tol=0, max_iter=1).plan.x_step.endswith(x_step)


def test_the_plain_step_says_why():
    layer, y, plans = deblur(tol=0, max_iter=1), torch.rand(IMAGES), []
    with ppa.fused_kernels(False):
        plans.append(layer.solve(y).plan)
    torch.func.grad(lambda y: plans.append((found := layer.solve(y)).plan) or found.x.sum())(y)
    assert [plan.steps for plan in plans] == ["plain"] * 2
    assert "switched off" in plans[0].reasons[0]
    assert "tracing" in plans[1].reasons[0]


def test_an_inner_loop_and_working_sets_are_named():
    y, shift = (
        torch.rand(1, 1, 24, 24),
        operators.LinearMap(lambda x: x + x.roll(1, -1) / 2, torch.zeros(1, 1, 24, 24)),
    )
    problem = ppa.Composite(functions.LeastSquares(y, shift), [ppa.Term(functions.L1(0.1))], y)
    assert "conjugate gradients" in ppa.solve(problem, ppa.ADMM(1.0), tol=0, max_iter=1).plan.x_step
    A = torch.randn(32, 1024)
    for method, name in (None, "active set"), ("admm", "ADMM"):
        assert f"{name} on working sets" in str(
            ppa.Lasso(A, 3.0, method=method).solve(A[:, 5]).plan
        )


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.has_options])
def test_training_and_evaluation_take_the_same_route(name):
    call, y = CASES[name].make("cpu", torch.float32, **CASES[name].fixed)
    training = call.layer.solve(y, **call.arguments)
    with torch.no_grad():
        evaluation = call.layer.eval().solve(y.detach(), **call.arguments)
    assert training.plan == evaluation.plan
    assert (training.plan.steps != "plain") == CASES[name].fused
    torch.testing.assert_close(training.x, evaluation.x)


@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
def test_so_they_do_on_many_small_planes(backward):
    layer, y = ppa.TVDenoise(0.1, backward=backward), torch.rand(2, 8, 9, 9)
    with torch.no_grad():
        expected = layer(y)
    torch.testing.assert_close(layer(y.requires_grad_()), expected)
    assert "TV prox" in str(layer.solve(y).plan)
    assert (layer.solve(y).plan.steps == "TV prox") == (backward == "implicit")
