import cvxpy as cp
import pytest
import torch
from sklearn.linear_model import Lasso as ScikitLasso
from support import METHODS, distance, minimise, rand, randn

import ppa_torch as ppa


def objective(A, b, lam, x):
    return (x @ A.T - b).square().sum(-1) / 2 + (lam * x.abs()).sum(-1)


def optimum(A, b, lam):
    x = cp.Variable(A.shape[1])
    weights = torch.as_tensor(lam).expand(A.shape[1]).numpy()
    return minimise(cp.sum_squares(A.numpy() @ x - b.numpy()) / 2 + weights @ cp.abs(x))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(12, 30), (30, 12)])
def test_agrees_with_cvxpy_and_scikit_learn(shape, method):
    A, b, lam = randn(*shape), randn(shape[0]), 0.5
    x = ppa.Lasso(A, lam, method=method, tol=1e-9)(b)
    assert objective(A, b, lam, x) == pytest.approx(optimum(A, b, lam), rel=1e-6)
    peer = ScikitLasso(lam / shape[0], fit_intercept=False, tol=1e-14, max_iter=100_000).fit(A, b)
    assert x.numpy() == pytest.approx(peer.coef_, abs=1e-6)
    assert (x == 0).tolist() == (peer.coef_ == 0).tolist()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("weights", ["one", "each", "some free"])
def test_gap_bounds_the_true_error_and_closes(weights, method):
    A, b = randn(10, 16), randn(10)
    lam = {"one": rand(()), "each": rand(16), "some free": rand(16) * (torch.arange(16) > 2)}[
        weights
    ]
    best = optimum(A, b, lam)
    for steps in (1, 4, 20, 3000):
        solution = ppa.Lasso(A, lam, method=method, tol=0, max_iter=steps).solve(b)
        assert solution.gap >= objective(A, b, lam, solution.x) - best - 1e-10
    assert solution.gap < 1e-6 * best


@pytest.mark.parametrize("scale", [1e-2, 1, 1e3])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(40, 80), (60, 25)])
def test_defaults_reach_three_digits(shape, method, scale):
    A = randn(*shape) / shape[0] ** 0.5
    b = (randn(shape[1]) * (rand(shape[1]) < 0.15)) @ A.T + 0.02 * randn(shape[0])
    lam = torch.tensor([1e-4, 1e-3, 1e-2, 1e-1, 10.0], dtype=torch.float64)
    x = ppa.Lasso((scale * A).float(), method=method)(b.float().expand(5, -1), lam=scale * lam)
    best = torch.tensor([optimum(A, b, weight) for weight in lam])
    assert (objective(A, b, lam[:, None], scale * x.double()) <= 1.001 * best).all()


def test_implicit_gradients_at_the_defaults_use_the_exact_support():
    A, b, weights = torch.randn(64, 128) / 8, torch.randn(64, 64) / 2, torch.randn(64, 128)

    def gradients(dtype, **options):
        inputs = [t.to(dtype).requires_grad_() for t in (b, A, torch.tensor(0.2))]
        return torch.autograd.grad((ppa.Lasso(**options)(*inputs) * weights).sum(), inputs)

    found, exact = (
        gradients(torch.float32, backward="implicit"),
        gradients(torch.float64, tol=0, max_iter=1500),
    )
    assert max(distance(*pair) for pair in zip(found, exact, strict=True)) < 1e-4


def test_leading_axes_and_per_sample_dictionaries():
    A, b = randn(6, 5, 8), randn(6, 5)
    layer = ppa.Lasso(A[0], 0.1)
    solution = layer.solve(b.view(2, 3, 5))
    assert solution.x.shape == (2, 3, 8)
    assert solution.gap.shape == solution.iterations.shape == (2, 3)
    torch.testing.assert_close(layer(b, A), torch.stack([layer(b[i], A[i]) for i in range(6)]))


def test_the_factorisation_is_reused_until_the_values_change(monkeypatch):
    calls, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda G: calls.append(G.shape) or eigh(G))
    layer, b = ppa.Lasso(randn(5, 8), 0.1, method="admm"), randn(5)
    layer(b), layer(2 * b)
    assert calls == [(1, 5, 5)]
    layer.dictionary.data[0] *= 3
    torch.testing.assert_close(layer(b), ppa.Lasso(layer.dictionary, 0.1, method="admm")(b))
