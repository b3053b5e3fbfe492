"""Divergence, overflow and runaway parameters are reported, and never called convergence."""

import pytest
import torch
from support import photograph

import ppa_torch as ppa

KERNEL = ppa.kernels.disk(2)


class Gain(torch.nn.Module):
    def forward(self, v):
        return v * torch.tensor([1.5, 0.5])[: len(v)].view(-1, 1, 1, 1)


@pytest.mark.parametrize("method", ["admm", "pdhg", "cppa"])
def test_a_diverging_sample_ends_early_and_alone(method):
    layer = ppa.PlugAndPlay(Gain(), method=method, tol=1e-4, max_iter=3000)
    with pytest.warns(ppa.ConvergenceWarning, match="diverge"):
        solution = layer.solve(torch.rand(2, 1, 16, 16), KERNEL)
    assert solution.converged.tolist() == [False, True]
    assert solution.iterations.max() < 500


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("tol", [1e-3, 0])
def test_values_that_are_not_finite_never_converge(value, tol):
    y = torch.rand(2, 1, 8, 8)
    y[0, 0, 3, 3] = value
    options = {"tol": tol, "max_iter": 5 if tol == 0 else 5000}
    for layer, inputs in [
        (ppa.TVDeblur(KERNEL, 0.01, **options), [y]),
        (ppa.TVDenoise(fidelity="l1", **options), [y]),
        (ppa.Lasso(torch.randn(64, 20), **options), [y.flatten(1)]),
        (ppa.PlugAndPlay(torch.nn.Tanh(), **options), [y, KERNEL]),
    ]:
        with pytest.warns(ppa.ConvergenceWarning, match="NaN"):
            solution = layer.solve(*inputs)
        assert not solution.converged[0]
        assert solution.iterations[0] <= 20
        assert solution.x[1].isfinite().all()


@pytest.mark.parametrize("method", ["admm", "pdhg", "cppa"])
@pytest.mark.parametrize("raw", [-torch.inf, -10, 10, torch.inf])
def test_no_learned_steps_stall_a_solve(method, raw):
    options = {"method": method, "learn": "steps", "max_iter": 3000}
    for layer, y in [
        (ppa.TVDeblur(KERNEL, 0.01, **options), photograph(32).float()),
        (ppa.Lasso(torch.randn(20, 40), 0.5, **options), torch.randn(20)),
    ]:
        with torch.no_grad():
            layer.raw_steps.fill_(raw)
            assert layer.solve(y).converged.all()


def test_a_warning_comes_before_thousands_of_steps_are_kept():
    layer = ppa.TVDeblur(KERNEL, 0.01, learn="lam", method="pdhg", tol=1e-12, max_iter=1010)
    with pytest.warns(ppa.ConvergenceWarning), pytest.warns(RuntimeWarning, match="backward"):
        layer(photograph(24))


def test_a_tiny_blur_is_tested_late_unless_it_starts_warm():
    layer, y = ppa.TVDeblur(ppa.kernels.gaussian(1.0), 0.01), torch.rand(12, 12)
    tight = ppa.TVDeblur(layer.kernel, 0.01, tol=1e-6).solve(y)
    assert layer.solve(y, start=tight.state).iterations == 2
    y[3, 3] = torch.nan
    for backward, steps in {"unrolled": 16, "implicit": 128}.items():
        layer.backward = backward
        with pytest.warns(ppa.ConvergenceWarning, match="check the input for NaN"):
            assert layer.solve(y).iterations == steps
