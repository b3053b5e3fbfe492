import functools

import numpy as np
import pytest
import torch
from support import BACKWARDS, distance, gradcheck_solver, minimise, rand, randn
from support.model_cases import CASES, make

import ppa_torch as ppa
from ppa_torch import models

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@functools.cache
def reference(name):
    build, data, variables, objective, constraints = make(name)
    return build, data, variables, objective, constraints, minimise(objective, constraints)


def fitting(name):
    build, data, *_ = make(name)
    return ppa.methods.fitting(build(data))


def parts(x):
    return x if isinstance(x, tuple) else (x,)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), [(n, m) for n in CASES for m in fitting(n)])
def test_agrees_with_cvxpy(name, method):
    build, data, variables, objective, constraints, optimum = reference(name)
    with torch.inference_mode():
        solution = ppa.solve(build(data), method, tol=3e-8, max_iter=30_000)
    for variable, found in zip(variables, parts(solution.x), strict=True):
        variable.save_value(found.numpy().reshape(variable.shape))
    assert objective.value == pytest.approx(optimum, rel=1e-6, abs=1e-6)
    assert solution.objective == pytest.approx(optimum, rel=1e-6, abs=1e-6)
    assert all(np.max(constraint.violation()) < 1e-5 for constraint in constraints)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_defaults_solve_a_batch_as_they_solve_each_sample(name):
    build, data, *_, optimum = reference(name)
    batch = torch.stack([data, 1.5 * data])
    together, alone = ppa.solve(build(batch)), ppa.solve(build(batch[1]))
    assert together.objective[0] == pytest.approx(optimum, rel=1e-3)
    assert together.iterations[1] == alone.iterations
    for whole, single in zip(parts(together.x), parts(alone.x), strict=True):
        torch.testing.assert_close(whole[1], single.reshape(whole[1].shape))


def joined(x):
    return torch.cat([part.flatten() for part in parts(x)])


@pytest.mark.slow
@pytest.mark.parametrize("backward", BACKWARDS)
@pytest.mark.parametrize("name", CASES)
def test_gradients_through_every_model(name, backward):
    build, data, *_ = make(name)

    def solve(data, **options):
        return ppa.solve(build(data), **options)

    assert gradcheck_solver(solve, [data], backward, joined, eps=1e-5)


def test_best_subset_and_boolean_heuristics_find_planted_solutions():
    A, sparse, bits = randn(40, 15), randn(15) * (torch.arange(15) % 5 == 0), rand(15).round()
    for problem, planted in [
        (models.best_subset(A, A @ sparse, 3), sparse),
        (models.boolean_least_squares(A, A @ bits), bits),
    ]:
        with pytest.warns(ppa.NoGuaranteeWarning, match="not convex"):
            x = ppa.solve(problem).x
        assert distance(x, planted) < 1e-3
        assert torch.equal(x == 0, planted == 0)


@pytest.mark.parametrize("model", [models.low_rank, models.nonnegative_factorisation])
def test_matrix_heuristics_fill_in_missing_entries(model):
    M, mask = rand(2, 20, 2) @ rand(2, 2, 15), rand(2, 20, 15) < 0.8
    with pytest.warns(ppa.NoGuaranteeWarning, match="not convex"):
        x = ppa.solve(model(M.masked_fill(~mask, torch.nan), 2, mask)).x
    if isinstance(x, tuple):
        assert min(factor.min() for factor in x) >= 0
        x = x[0] @ x[1]
    assert distance(x, M) < 0.01
    assert torch.linalg.matrix_rank(x, rtol=1e-8).tolist() == [2, 2]


@pytest.mark.filterwarnings("ignore::ppa_torch.NoGuaranteeWarning")
@pytest.mark.parametrize("backward", BACKWARDS)
@pytest.mark.parametrize("model", [models.low_rank, models.nonnegative_factorisation])
def test_gradients_through_the_matrix_heuristics(model, backward):
    def solve(M, **options):
        return ppa.solve(model(M, 1), **options)

    def product(x):
        return x[0] @ x[1] if isinstance(x, tuple) else x

    assert gradcheck_solver(solve, [rand(4, 3) + 0.5], backward, product)


def test_a_users_own_operator_and_prox():
    weights, b = rand(12) + 0.5, randn(2, 11)
    A = ppa.operators.LinearMap(lambda x: (weights * x).diff(), torch.zeros(2, 12).double())
    shrink = ppa.functions.Prox(lambda v, step: v.sign() * (v.abs() - 0.2 * step).relu())
    problem = ppa.Composite(
        shrink, [(ppa.functions.LeastSquares(b), A)], torch.zeros(2, 12).double()
    )
    expected = ppa.Lasso(weights.diag().diff(dim=0), 0.2, tol=1e-8)(b)
    assert distance(ppa.solve(problem, "cppa", tol=1e-8).x, expected) < 1e-5


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("length", [3, 20])
def test_a_weight_that_flattens_the_signal_gives_its_polynomial_fit(order, length):
    """The differences vanish there, so they must not set the penalty."""
    y, times = 1 + torch.rand(length), np.arange(length)
    solution = ppa.solve(ppa.models.trend_filter(y, 100.0, order))
    assert solution.converged
    fit = np.polyval(np.polyfit(times, y.numpy(), order - 1), times)
    np.testing.assert_allclose(solution.x, fit, atol=1e-3)
