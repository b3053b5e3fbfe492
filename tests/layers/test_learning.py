"""Learned parameters: their constraints hold for any raw value, and they train."""

import pytest
import torch
from support import LAYERS, METHODS, blurred, photograph, rand, randn, small

import ppa_torch as ppa
from ppa_torch.methods import _registry
from ppa_torch.solver import _solve

OPERATOR = {"deblur": ["kernel"], "denoise": [], "lasso": ["dictionary"]}


def wild(shape, scale):
    return (scale * randn(shape).sign() if scale == torch.inf else scale * randn(shape)).float()


def true_norm(A, like):
    units = torch.eye(like[0].numel(), dtype=like.dtype).view(-1, 1, *like.shape[1:])
    return torch.linalg.matrix_norm(torch.cat([A(unit).flatten(1) for unit in units]), 2)


@pytest.mark.parametrize("scale", [1.0, 30.0, 1e30, torch.inf])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", [*LAYERS, "open"])
def test_any_raw_values_keep_every_step_convergent(kind, method, scale, monkeypatch):
    kind, options = ("deblur", {"boundary": "open"}) if kind == "open" else (kind, {})
    learn = ["lam", "steps", *OPERATOR[kind]]
    layer, y = small(
        kind, batch=1, method=method, learn=learn, per_iteration=True, max_iter=3, **options
    )
    for name, parameter in layer.named_parameters():
        parameter.data = wild(parameter.shape, 3.0 if name == "dictionary" else scale)
    seen, advance = [], _solve.advance
    monkeypatch.setattr(
        _solve,
        "advance",
        lambda route, *a, **k: seen.extend(route.stages) or advance(route, *a, **k),
    )
    assert layer(y).isfinite().all()
    assert (layer.lam > 0).all()
    if kind == "deblur":
        assert (layer.kernel >= 0).all()
        torch.testing.assert_close(layer.kernel.sum((1, 2)), torch.ones(3))
    assert len(seen) == 3
    for age, (problem, configured) in enumerate(seen):
        assert 0 < getattr(configured, "relaxation", 1.0) < 2
        if method == "admm":
            assert 0 < configured.penalty.min() <= configured.penalty.max() < torch.inf
        else:
            tau, sigma = configured._steps(torch.full((1, 1), age))
            norms = torch.stack([true_norm(A, problem.x0) for _, A in problem.terms])
            assert 0 < tau * (sigma * norms**2).sum() < 1


@pytest.mark.parametrize("name", [n for n in _registry.NAMED if n != "factorisation-admm"])
def test_any_raw_values_keep_every_methods_settings_in_range(name):
    b = randn(2, 4)
    problem = ppa.models.projection(b, [ppa.functions.Box(0.0)])
    if name == "alm":
        problem = ppa.Separable([(ppa.functions.LeastSquares(b), randn(2, 4), b)], randn(2, 2))
    _, method = _registry.prepare(_registry.NAMED[name]._choose(problem), problem)
    for scale in (1.0, 30.0, torch.inf):
        (moved,) = method._perturbed([method], wild(len(method.ranges), scale).double()[None])
        for setting, (low, high) in method.ranges.items():
            assert low < getattr(moved, setting).min() <= getattr(moved, setting).max() < high
        if hasattr(moved, "products"):
            assert (moved.primal_step * moved.dual_step[:, 0] < moved.products[1]).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", LAYERS)
def test_untrained_parameters_change_nothing(kind, method):
    results = []
    for options in ({}, {"learn": ["lam", "steps", *OPERATOR[kind]], "per_iteration": True}):
        torch.manual_seed(0)
        layer, y = small(kind, method=method, tol=0, max_iter=5, **options)
        results.append(layer(y))
        assert bool(list(layer.parameters())) == bool(options)
    torch.testing.assert_close(*results, atol=2e-5, rtol=0)


@pytest.mark.parametrize("backward", ["unrolled", "checkpoint"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("steps", [3, 4])  # With 3, a checkpoint's last segment is a single step.
def test_gradients_of_per_step_parameters(method, backward, steps):
    learn = ["lam", "steps", "kernel"]
    layer, y = small(
        "deblur",
        torch.float64,
        method=method,
        backward=backward,
        learn=learn,
        per_iteration=True,
        max_iter=steps,
    )
    names, values = zip(*layer.named_parameters(), strict=True)
    values = [(v + 0.1 * torch.randn_like(v)).detach().requires_grad_() for v in values]

    def run(*values):
        return torch.func.functional_call(layer, dict(zip(names, values, strict=True)), y)

    assert torch.autograd.gradcheck(run, values, fast_mode=True)


@pytest.mark.parametrize("method", METHODS)
def test_training_lowers_the_error(method):
    sharp, kernel = photograph(32), ppa.kernels.disk(2)
    y = blurred(sharp, kernel, 0.03)
    layer = ppa.TVDeblur(
        kernel, 3e-4, method=method, learn=["lam", "steps"], per_iteration=True, max_iter=4
    )
    optimiser, losses = torch.optim.Adam(layer.parameters(), 0.2), []
    for _ in range(20):
        optimiser.zero_grad()
        losses.append((layer(y) - sharp).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] / 3


@pytest.mark.slow
def test_any_problem_becomes_a_trainable_layer():
    clean = torch.arange(30.0).div(10).floor().double().expand(8, -1)
    noisy = clean + 0.2 * randn(8, 30)
    layer = ppa.ProblemLayer(
        ppa.models.trend_filter,
        positive={"lam": 0.01},
        method="cppa",
        learn="steps",
        max_iter=15,
        per_iteration=True,
    )
    optimiser, losses = torch.optim.Adam(layer.parameters(), 0.3), []
    for _ in range(20):
        optimiser.zero_grad()
        losses.append((layer(noisy, order=1) - clean).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] / 2
    assert layer.learned()["lam"].shape == (15,)


class Shrink(torch.nn.Module):
    """The proximal map of ``c/2·‖x‖²``, so the fixed point is a Wiener filter."""

    def __init__(self):
        super().__init__()
        self.c = torch.nn.Parameter(torch.tensor(0.5, dtype=torch.float64))

    def forward(self, v):
        return v / (1 + self.c)


@pytest.mark.parametrize("backward", ["unrolled", "checkpoint", "implicit"])
@pytest.mark.parametrize("method", METHODS)
def test_plug_and_play_reaches_the_known_fixed_point_and_its_gradient(method, backward):
    y, kernel, denoiser = rand(2, 1, 8, 9), ppa.kernels.disk(1).double(), Shrink()
    x = ppa.PlugAndPlay(denoiser, 0.2, method=method, backward=backward, tol=1e-9)(y, kernel)
    K = torch.fft.fft2(torch.nn.functional.pad(kernel, (0, 6, 0, 5)).roll((-1, -1), (0, 1)))
    wiener = torch.fft.ifft2(K.conj() * torch.fft.fft2(y) / (K.abs() ** 2 + 0.2 * denoiser.c)).real
    torch.testing.assert_close(x, wiener, atol=1e-6, rtol=0)
    grads = [torch.autograd.grad(t.square().sum(), denoiser.c) for t in (x, wiener)]
    torch.testing.assert_close(*grads, rtol=1e-5, atol=0)


@pytest.mark.parametrize("method", METHODS)
def test_plug_and_play_trains_one_denoiser_per_step(method):
    denoisers = [torch.nn.Conv2d(1, 1, 3, padding=1) for _ in range(3)]
    layer = ppa.PlugAndPlay(denoisers, method=method, learn="steps", per_iteration=True)
    solution = layer.solve(torch.rand(12, 12), ppa.kernels.disk(1))
    solution.x.square().sum().backward()
    assert solution.iterations == 3
    assert all(parameter.grad.abs().sum() > 0 for parameter in layer.parameters())
