"""``converged`` means what it says, in any units, and an interrupt harms no later call."""

import signal
import time
from contextlib import contextmanager
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import METHODS, blurred, differences, distance, minimise, photograph, rand, randn

import ppa_torch as ppa
from ppa_torch import functions, operators
from ppa_torch.backends import ran_on_kernels

GAUSS = ppa.kernels.gaussian(1.2).double()


def constrained(kind, b):
    """A set for ``Ax`` in both libraries, and how far outside it a point lies, for its size."""
    radius = 0.1 * len(b) ** 0.5
    if kind == "ball":
        own = functions.Ball(radius, b[None])
        return own, lambda v: cp.norm(v - b) <= radius, lambda v: (v - b).norm() / radius - 1
    if kind == "box":
        own = functions.Box(b[None] - 0.1, b[None] + 0.1)
        return own, lambda v: cp.abs(v - b) <= 0.1, lambda v: (v - b).abs().max() / 0.1 - 1
    return functions.Point(b[None]), lambda v: v == b, lambda v: (v - b).norm() / b.std()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ppa_torch.ConvergenceWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("kind", ["ball", "box", "point"])
def test_converged_is_feasible_and_optimal_by_cvxpy(kind, offset, method):
    A, truth = randn(14, 24) / 24**0.5, randn(4).repeat_interleave(6) + offset
    own, theirs, excess = constrained(kind, A @ truth + 0.05 * randn(14))
    terms = [(own, operators.Matrix(A)), (functions.L1(1.0), operators.Difference())]
    problem = ppa.Composite(functions.Zero(), terms, torch.zeros_like(truth)[None])
    solution = ppa.solve(problem, method=method, tol=1e-3, max_iter=20_000)
    x, v = solution.x[0], cp.Variable(24)
    optimum = minimise(cp.norm1(cp.diff(v)), [theirs(A.numpy() @ v)])
    assert solution.converged
    assert excess(A @ x) < 1e-2
    assert float(x.diff().abs().sum()) == pytest.approx(optimum, rel=1e-2)


@pytest.mark.parametrize("prior", ["tgv", "wavelets"])
def test_faint_counts_on_an_offset(prior):
    y = torch.poisson(1e4 + 100 * photograph(16))[None, None].float()
    prior = ppa.priors.TGV() if prior == "tgv" else ppa.priors.Wavelets(levels=2)
    layer = ppa.Reconstruct(operators.Identity(), 1e-5, prior, fidelity="poisson")
    tight = ppa.Reconstruct(
        operators.Identity(), 1e-5, prior, fidelity="poisson", tol=1e-8, max_iter=50_000
    )
    solution, best = layer.solve(y), tight.solve(y.double())
    assert solution.converged
    assert float(solution.objective) == pytest.approx(float(best.objective), rel=5e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_wide_image_with_open_edges_stops_honestly(method):
    y = blurred(photograph(192), kernel := ppa.kernels.disk(2).double())[None, None].float()
    build = partial(ppa.TVDeblur, kernel.float(), 2e-3, boundary="open")
    found, best = build(method=method).solve(y), build(tol=1e-6).solve(y)
    assert found.converged
    assert found.objective / best.objective - 1 < 1e-3


def test_only_a_stop_by_tol_raises_the_penalties_for_open_edges():
    """Stored layers with fixed steps rely on theirs."""
    y, build = rand(1, 1, 180, 180), partial(ppa.TVDeblur, rand(5, 5), boundary="open", max_iter=1)
    with pytest.warns(ppa.ConvergenceWarning):
        fixed, free = (build(tol=tol).solve(y).state.schedule.penalty for tol in (0, 1e-9))
    torch.testing.assert_close(free, 3 * fixed)


def _rescaled(what, y, c):
    """The same problem with one input times ``c``, and the factor on its solution."""
    if what == "data":
        return ppa.TVDeblur(GAUSS, 1e-3 * c).solve(c * y), c
    if what == "mask":
        return ppa.TVDeblur(GAUSS, 1e-3 * c).solve(y, mask=c * (0.5 + y)), 1
    A = {
        "halving": lambda: operators.Downsampling(c * GAUSS, 2),
        "weights": lambda: operators.Diagonal(c * (y > 0.2).double()),
        "coils": lambda: operators.MaskedFourier(
            torch.arange(32) % 3 < 2, c * torch.stack([y[0, 0], 1 - y[0, 0]]) + 0j
        ),
    }[what]()
    return ppa.Reconstruct(A, 1e-2 * c * c).solve(A(y + 0j if what == "coils" else y)), 1


@pytest.mark.parametrize("what", ["data", "mask", "halving", "weights", "coils"])
def test_units_change_neither_the_picture_nor_the_steps(what):
    y = blurred(photograph(32), GAUSS)[None, None]
    expected, _ = _rescaled(what, y, 1.0)
    for c in 10 ** (rand(2) + torch.tensor([-5, 3])):
        found, factor = _rescaled(what, y, float(c))
        assert (found.x / factor - expected.x).norm() < 2e-3 * expected.x.norm()
        assert 1 / 1.3 < found.iterations / expected.iterations < 1.3


@pytest.mark.parametrize("c", [1e-12, 1e12])
def test_feature_tv_takes_any_units(c):
    y = torch.rand(2, 1, 8, 8)
    assert distance(ppa.FeatureTV(1, 0.1 * c)(c * y) / c, ppa.FeatureTV(1, 0.1)(y).detach()) < 1e-3


@pytest.mark.parametrize(("gain", "offset"), [(1e-5, 0), (1, 1000)])
def test_the_learned_prior_takes_any_units(gain, offset):
    x, layer = photograph(32).float()[None, None], ppa.PlugAndPlay.pretrained()
    errors = []
    for c, shift in (1, 0), (gain, offset):
        A = operators.Downsampling(c * GAUSS.float(), 2)
        errors.append((layer(A(x + shift), A, noise_std=0.01 * c) - shift - x).norm())
    assert errors[1] < 1.1 * errors[0]


@pytest.mark.parametrize("bend", [torch.abs, torch.tanh, lambda x: x + 1])
def test_a_nonlinear_map_is_refused(bend):
    y = randn(1, 1, 8, 8)
    with pytest.raises((TypeError, ValueError), match="linear"):
        ppa.Reconstruct(operators.LinearMap(bend, y), 0.01)(y)


def test_one_image_under_several_kernels_agrees_with_cvxpy():
    kernels, x = rand(3, 3, 3) / 4, photograph(6)
    frames = torch.stack([blurred(x, kernel) for kernel in kernels])[None]
    data = functions.LeastSquares(frames, operators.Convolution(kernels, (6, 6)))
    terms = [(functions.TVNorm(0.01), operators.Gradient())]
    solution = ppa.solve(ppa.Composite(data, terms, 0 * x[None, None]), tol=1e-7, max_iter=9999)
    units, v = torch.eye(36, dtype=torch.float64).view(36, 6, 6), cp.Variable(36)
    K = torch.cat([torch.stack([blurred(e, k, 0).flatten() for e in units], 1) for k in kernels])
    tv = cp.sum(cp.norm(cp.vstack([D @ v for D in differences((6, 6), wrap=True)]), 2, axis=0))
    minimise(cp.sum_squares(K.numpy() @ v - frames.flatten().numpy()) / 2 + 0.01 * tv)
    np.testing.assert_allclose(solution.x.flatten(), v.value, atol=1e-4)


@contextmanager
def alarm(seconds, kind):
    """It rings again every second, since Python drops an exception that lands in a finaliser."""

    def expire(number, frame):
        raise kind

    before = signal.signal(signal.SIGALRM, expire)
    try:
        with pytest.raises(kind):  # noqa: PT012  The alarm may ring before the body begins.
            signal.setitimer(signal.ITIMER_REAL, seconds, 1)
            yield
            time.sleep(5)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [KeyboardInterrupt, TimeoutError])
@pytest.mark.parametrize("name", ["deblur", "features", "large features", "lasso"])
def test_an_interrupt_arrives_and_harms_no_later_call(name, kind):
    """Each layer would run for days, so the test ends only if the exception gets through."""
    matrix = torch.randn(24, 40)
    build, shape = {
        "deblur": (lambda **options: ppa.TVDeblur(GAUSS.float(), 0.01, **options), (2, 1, 24, 24)),
        "features": (lambda **options: ppa.FeatureTV(2, **options), (4, 2, 24, 24)),
        "large features": (lambda **options: ppa.FeatureTV(1, **options), (1, 1, 200, 200)),
        "lasso": (lambda **options: ppa.Lasso(matrix, 0.1, **options), (8, 24)),
    }[name]
    short, endless = build(tol=0, max_iter=30), build(tol=0, max_iter=2 * 10**9)
    with torch.no_grad():
        short(torch.rand(shape))  # Compiles the kernels.
        for k, delay in enumerate([3e-4, 1e-3, 2e-3, 4e-3, 0.05]):
            y = torch.rand(shape[0] + k + 1, *shape[1:])  # A new shape is captured anew.
            with alarm(delay, kind):
                endless(y)
            with ppa.fused_kernels(False):
                expected = short(y)
            assert distance(short(y), expected) < 1e-4
        assert ran_on_kernels(lambda: short(y), y.device)
