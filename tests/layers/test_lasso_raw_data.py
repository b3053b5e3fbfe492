"""The LASSO on uncentred and correlated columns in single precision, its path, and its weight."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn import linear_model
from sklearn.model_selection import PredefinedSplit
from support import distance, minimise, rand, randn

import ppa_torch as ppa
from ppa_torch.layers import _lasso

pytestmark = pytest.mark.filterwarnings("error::ppa_torch.ConvergenceWarning")
COLUMNS = {
    "offset": lambda m, n: 1000 + randn(m, n),
    "one factor": lambda m, n: randn(m, n) + 30 * randn(m, 1),
    "a random walk": lambda m, n: (0.1 * randn(m, n)).cumsum(1) + randn(m, 1),
    "twins": lambda m, n: randn(m, n // 2).repeat(1, 2),
}
OPTIONS = {
    "plain": {},
    "by steps": {"method": "admm"},
    "non-negative ridge": {"positive": True, "l2": 5.0, "method": "admm"},
    "sparse groups": {"groups": 3, "l1": 0.3},
}


def regression(name, m=60, n=30):
    A = COLUMNS[name](m, n).float()
    return A, A[:, :5] @ torch.tensor([2.0, 3, 2, -1, 1]) + 50 + 0.1 * torch.randn(m)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("rows", [20, 60])
@pytest.mark.parametrize("name", COLUMNS)
def test_hard_columns_reach_the_optimum(name, rows, options, intercept):
    (A, b), options = regression(name, rows), OPTIONS[options]
    x, level, size = cp.Variable(30), cp.Variable(), options.get("groups", 1)
    objective = (
        cp.sum_squares(A.double().numpy() @ x + intercept * level - b.double().numpy()) / 2
        + cp.sum(cp.norm(cp.reshape(x, (-1, size), "C"), 2, 1))
        + options.get("l1", 0) * cp.norm1(x)
        + options.get("l2", 0) / 2 * cp.sum_squares(x)
    )
    optimum = minimise(objective, [x >= 0] if "positive" in options else [])
    solution = ppa.Lasso(A, 1.0, intercept=intercept, **options).solve(b)
    x.value, level.value = solution.x[:30].double().numpy(), float(solution.x[-1])
    assert solution.x.dtype == torch.float32
    assert objective.value <= 1.001 * optimum
    assert solution.iterations < 5000


@pytest.mark.parametrize("method", [None, "admm"])
def test_non_negative_ridge_needs_few_steps(method):
    A, b = torch.randn(200, 30), torch.randn(200)
    solution = ppa.Lasso(A, 0.0, positive=True, l2=50.0, method=method).solve(b)
    exact = linear_model.Ridge(50.0, positive=True, fit_intercept=False, tol=1e-9).fit(A, b).coef_
    assert distance(solution.x, exact) < 0.03
    assert solution.iterations < 50


@pytest.mark.parametrize("shape", [(8, 12), (2, 8, 12), (8, 1030)])
def test_the_exact_solution_has_two_derivatives(shape):
    A, b, lam = randn(*shape), randn(2, 8), 0.5 + rand(2, 1)
    layer, inputs = ppa.Lasso(l2=0.1, intercept=True), [t.requires_grad_() for t in (b, A, lam)]
    assert layer.solve(*inputs).plan.steps == "exact"
    assert torch.autograd.gradcheck(layer, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, inputs, fast_mode=True)


def test_a_sample_that_the_kernel_leaves_goes_to_admm():
    A, b = randn(8, 12), randn(3, 8)
    b[1, 0] = torch.nan
    with pytest.warns(ppa.ConvergenceWarning, match="not finite"):
        solution = ppa.Lasso(A, 0.5).solve(b)
    assert solution.converged.tolist() == [True, False, True]
    torch.testing.assert_close(solution.x[::2], ppa.Lasso(A, 0.5)(b[::2]))


def test_a_sparse_dictionary_stays_sparse_with_an_intercept(monkeypatch):
    A, b = (3 + randn(20, 9)) * (rand(20, 9) < 0.5), 7 + randn(20)
    exact = ppa.Lasso(A, 0.3, intercept=True)(b)
    monkeypatch.setattr(_lasso, "_LARGEST_DENSE", 0)
    assert (
        distance(ppa.Lasso(scipy.sparse.csr_array(A.numpy()), 0.3, intercept=True)(b), exact) < 1e-3
    )


@pytest.mark.parametrize(
    ("columns", "options"), [(30, {}), (1100, {}), (30, {"groups": 1, "tol": 1e-8})]
)
def test_the_path_is_scikit_learns(columns, options):
    A, b = (t.double() for t in regression("a random walk", 40, columns))
    alphas, expected, _ = linear_model.lasso_path(
        (A - A.mean(0)).numpy(),
        (b - b.mean()).numpy(),
        alphas=[1, 0.3, 0.1],
        tol=1e-11,
        max_iter=10**6,
    )
    found = ppa.Lasso(A, intercept=True, **options).path(b, 40 * torch.tensor(alphas.copy()))
    assert distance(found[:, :-1].T, expected) < 1e-4


def test_the_weight_is_that_of_scikit_learns_cross_validation():
    A, b = regression("offset")
    b = torch.stack([b + 3 * torch.randn(60), 100 * b]).double()
    found = ppa.estimate_lam(ppa.Lasso(A, intercept=True), b)
    for lam, row in zip(found, b, strict=True):
        folds = PredefinedSplit(np.arange(60) % 5)
        peer = linear_model.LassoCV(eps=1e-4, cv=folds, tol=1e-8, max_iter=10**5).fit(
            A.double(), row
        )
        assert float(lam) == pytest.approx(60 * peer.alpha_, rel=0.3)


def test_lista_is_the_plain_loop():
    A, b = randn(6, 9), randn(4, 6)
    layer = ppa.Lasso(
        A, 0.3, method="pgd", max_iter=3, per_iteration=True, learn=["dictionary", "lam"]
    )
    with torch.no_grad():
        layer.double().dictionary[1:] += 0.1 * randn(2, 6, 9)
    solution, x = layer.solve(b), 0 * randn(4, 9)
    L = solution.state.schedule.penalty
    assert 1 <= L[0] / torch.linalg.matrix_norm(A, 2) ** 2 < 1.05
    for own, lam in zip(layer.dictionary, layer.lam, strict=True):
        v = x - (x @ own.T - b) @ own / L
        x = v.sign() * (v.abs() - lam / L).relu()
    grads = [torch.autograd.grad(t.square().sum(), [*layer.parameters()]) for t in (solution.x, x)]
    torch.testing.assert_close((solution.x, *grads[0]), (x, *grads[1]))
