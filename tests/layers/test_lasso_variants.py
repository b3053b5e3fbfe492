"""The LASSO's variants, its working sets and its convolutional form."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
import torch
from sklearn.linear_model import ElasticNet
from support import BACKWARDS, METHODS, distance, gradcheck_solver, matrix_of, minimise, rand, randn

import ppa_torch as ppa
from ppa_torch.layers import _lasso

GROUPS = [[0, 5, 2], [1], [3, 4, 6, 7]]
VARIANTS = {
    "positive": {"positive": True},
    "elastic": {"l2": 0.7},
    "groups": {"groups": GROUPS},
    "all": {"positive": True, "l2": 0.3, "groups": GROUPS},
    "sparse groups": {"groups": GROUPS, "l1": 0.2, "group_weights": [2.0, 0.5, 1.0]},
    "intercept": {"intercept": True},
    "complex": {},
    "complex groups": {"groups": GROUPS, "l2": 0.1},
}


def inputs_for(name):
    dtype = torch.cdouble if "complex" in name else torch.double
    return torch.randn(2, 6, dtype=dtype), torch.randn(6, 8, dtype=dtype)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, *METHODS, "fista"])
@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # It is short of 1e-10.
def test_each_variant_agrees_with_cvxpy_and_has_its_gap(name, method):
    options, (b, A) = VARIANTS[name], inputs_for(name)
    x = cp.Variable(8 + ("intercept" in options), complex=A.is_complex())
    groups = zip(
        options.get("groups", np.arange(8)[:, None]),
        options.get("group_weights", [1] * 8),
        strict=False,
    )
    norm = sum(weight * cp.norm(x[group]) for group, weight in groups)
    objective = (
        cp.sum_squares(np.c_[A, np.ones(6)][:, : x.size] @ x - b[0].numpy()) / 2
        + options.get("l1", 0) * cp.norm1(x)
        + 0.6 * norm
        + options.get("l2", 0) / 2 * cp.sum_squares(x)
    )
    optimum = minimise(objective, [x >= 0] if "positive" in options else [])
    for solver, error in [({"tol": 0, "max_iter": 3}, 1e3), ({}, 1e-3), ({"tol": 1e-8}, 1e-7)]:
        solution = ppa.Lasso(A, 0.6, method=method, **options, **solver).solve(b[0])
        x.value = solution.x.numpy()
        assert solution.objective == pytest.approx(objective.value)
        assert objective.value - optimum <= min(error * optimum, solution.gap + 1e-8)
    assert solution.gap < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("backward", BACKWARDS)
@pytest.mark.parametrize("name", VARIANTS)
def test_gradients_of_each_variant(name, backward):
    def solve(b, A, lam, start=None, **options):
        return ppa.Lasso(**VARIANTS[name], **options).solve(b, A, lam, start=start)

    assert gradcheck_solver(
        solve, [*inputs_for(name), 0.5 + rand(2)], backward, atol=1e-6, rtol=1e-3
    )


def test_groups_may_be_labels_lists_or_a_size():
    b, A = inputs_for("real")
    forms = [
        2,
        [[0, 1], [2, 3], [4, 5], [6, 7]],
        torch.tensor([9, 9, 3, 3, 5, 5, 0, 0]),
        np.arange(8) // 2,
    ]
    torch.testing.assert_close(
        [ppa.Lasso(A, 1.0, groups=g)(b) for g in forms], [ppa.Lasso(A, 1.0, groups=2)(b)] * 4
    )
    for wrong in (3, [[0, 1]], [0, 1]):
        with pytest.raises(ValueError, match="groups"):
            ppa.Lasso(A, groups=wrong)


def scikit(A, b, lam, l2=0.0, positive=False):
    model = ElasticNet(
        (lam + l2) / len(A),
        l1_ratio=lam / (lam + l2),
        fit_intercept=False,
        positive=positive,
        tol=1e-12,
        max_iter=10**6,
    )
    return torch.tensor(model.fit(A, b.T).coef_).view(len(b), -1)


def cost(A, b, x, lam, l2=0.0):
    return (x @ A.T - b).square().sum(1) / 2 + lam * x.abs().sum(1) + l2 / 2 * x.square().sum(1)


@pytest.mark.parametrize("decades", [1, 6])
@pytest.mark.parametrize("entry", ["layer", "model"])
@pytest.mark.filterwarnings("ignore:Objective did not converge")  # It is short of 1e-12.
def test_columns_in_any_units(decades, entry):
    A = randn(60, 15) * 10 ** (decades * (2 * rand(15) - 1))
    b = randn(3, 60) + A[:, 0]
    solution = (
        ppa.Lasso(A, 1.0).solve(b) if entry == "layer" else ppa.solve(ppa.models.lasso(A, b, 1.0))
    )
    assert (cost(A, b, solution.x, 1.0) <= 1.001 * cost(A, b, scikit(A, b, 1.0), 1.0)).all()
    assert solution.iterations.max() <= 45


@pytest.mark.parametrize("largest", [0, 2**26], ids=["kept sparse", "made dense"])
def test_sparse_dictionaries(largest, monkeypatch):
    monkeypatch.setattr(_lasso, "_LARGEST_DENSE", largest)
    A, b = randn(10, 14) * (rand(10, 14) < 0.4) * 4 ** randn(14), randn(2, 10).requires_grad_()
    exact = ppa.Lasso(A, 0.3, tol=1e-8, backward="implicit").solve(b)
    for sparse in (A.to_sparse(), scipy.sparse.csr_array(A.numpy())):
        solution = ppa.Lasso(sparse, 0.3, backward="implicit").solve(b)
        assert (solution.objective - exact.objective <= solution.gap.clamp_max(1e-3) + 1e-9).all()
    assert distance(*(torch.autograd.grad(s.x.sum(), b)[0] for s in (solution, exact))) < 1e-2


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "admm"}, {"positive": True, "l2": 0.05, "backward": "implicit"}],
    ids=str,
)
def test_working_sets_find_the_whole_problems_solution(options):
    A, codes = (
        randn(200, 1100) / 14,
        randn(3, 1100) * (rand(3, 1100) < torch.tensor([[0.004], [0.04], [0.5]])),
    )
    b, lam = (codes @ A.T + 0.01 * randn(3, 200)).requires_grad_(), 0.05
    layer, l2 = ppa.Lasso(A, lam, **options), options.get("l2", 0.0)
    solution = layer.solve(b)
    best = cost(A, b, scikit(A, b.detach(), lam, l2, "positive" in options), lam, l2)
    assert (solution.objective <= 1.001 * best).all()
    assert (solution.objective - best <= solution.gap + 1e-9).all()
    torch.testing.assert_close(layer(b[1]), solution.x[1])
    fresh = ppa.Lasso(A, lam, **options)
    fresh(b[0])
    assert fresh._factorised is None
    whole = layer.solve(b, start=solution.state)
    assert whole.iterations[0] <= 6
    if "backward" in options:
        torch.testing.assert_close(
            *(torch.autograd.grad(s.x[0].sum(), b) for s in (solution, whole))
        )


def test_many_groups_with_their_own_matrices_converge_quickly():
    A, b, groups = randn(40, 80), randn(40), list(torch.eye(80).double().split(4))
    solution = ppa.solve(ppa.models.group_norms(A, b, groups, 8.0), max_iter=300)
    expected = ppa.Lasso(A, 8.0, groups=4, tol=1e-6).solve(b).objective
    torch.testing.assert_close(solution.objective, expected, rtol=1e-4, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("channels", "positive"), [(1, False), (3, False), (2, True)])
def test_conv_lasso_agrees_with_cvxpy(channels, positive, method):
    filters, y = (
        randn(4, channels, 3, 2) * torch.tensor([1, 1, 30, 0.1]).view(4, 1, 1, 1),
        randn(channels, 5, 7),
    )

    def synthesis(z):
        return [
            sum(scipy.ndimage.convolve(z[m], filters[m, c], mode="wrap") for m in range(4))
            for c in range(channels)
        ]

    z = cp.Variable(140)
    objective = cp.sum_squares(
        matrix_of(synthesis, (4, 5, 7)) @ z - y.flatten().numpy()
    ) / 2 + 0.8 * cp.norm1(z)
    optimum = minimise(objective, [z >= 0] if positive else [])
    layer = ppa.ConvLasso(filters, 0.8, positive, method=method)
    solution = layer.solve(y)
    z.value = solution.x.flatten().numpy()
    assert objective.value - optimum <= min(1e-3 * optimum, solution.gap + 1e-8)
    np.testing.assert_allclose(
        layer.synthesise(solution.x), synthesis(solution.x.numpy()), atol=1e-10
    )
    with ppa.fused_kernels(False):
        torch.testing.assert_close(layer(255 * y, lam=0.8 * 255), 255 * solution.x)


@pytest.mark.parametrize("backward", BACKWARDS)
@pytest.mark.parametrize("method", ["admm", "cppa"])
def test_gradients_of_conv_lasso(method, backward):
    def solve(y, filters, lam, start=None, **options):
        return ppa.ConvLasso(method=method, **options).solve(y, filters, lam, start=start)

    inputs = [randn(2, 2, 4, 5), randn(3, 2, 2, 3), 1 + rand(3, 1, 1)]
    assert gradcheck_solver(solve, inputs, backward, atol=1e-6, rtol=1e-3)


def test_conv_lasso_learns_and_takes_odd_inputs():
    layer = ppa.ConvLasso(
        torch.randn(4, 1, 3, 3),
        0.3,
        learn=["filters", "lam", "steps"],
        per_iteration=True,
        max_iter=3,
    )
    y = torch.randn(2, 1, 9, 8)
    layer(y).square().sum().backward()
    assert all(p.grad.abs().sum() > 0 for p in layer.parameters())
    assert layer(y[:0]).shape == (0, 4, 9, 8)
    assert layer(y.half()).dtype == torch.float16
    with pytest.raises(ValueError, match="y has 2 channels"):
        layer(y[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("boundary", ["circular", "open"])
@pytest.mark.parametrize(("size", "width"), [((5, 7), (3, 2)), ((13,), (4,))])
def test_conv_lasso_with_masks_open_edges_and_signals(size, width, boundary, masked):
    filters, y = randn(3, 2, *width), randn(2, *size)
    mask = 5 * rand(*size) * (rand(*size) > 0.3) if masked else None
    mode, root = (
        "wrap" if boundary == "circular" else "constant",
        1 if mask is None else mask.sqrt(),
    )

    def synthesis(z):
        pairs = list(zip(z, filters.numpy(), strict=True))
        return [sum(scipy.ndimage.convolve(u, k[c], mode=mode) for u, k in pairs) for c in range(2)]

    z, weights = cp.Variable(3 * y[0].numel()), (root * torch.ones_like(y)).flatten().numpy()
    misfit = cp.multiply(weights, matrix_of(synthesis, (3, *size)) @ z - y.flatten().numpy())
    objective = cp.sum_squares(misfit) / 2 + 0.8 * cp.norm1(z)
    optimum, layer = minimise(objective), ppa.ConvLasso(filters, 0.8, boundary=boundary)
    solution = layer.solve(y.where(torch.as_tensor(root) > 0, torch.nan), mask=mask)
    z.value = solution.x.flatten().numpy()
    assert solution.x.shape == (3, *size)
    assert objective.value - optimum <= min(1e-3 * optimum, solution.gap + 1e-8)
    np.testing.assert_allclose(
        layer.synthesise(solution.x), synthesis(solution.x.numpy()), atol=1e-10
    )

    def solve(y, filters, start=None, **options):
        layer = ppa.ConvLasso(lam=1.5, boundary=boundary, **options)
        return layer.solve(y, filters, mask=mask, start=start)

    assert gradcheck_solver(solve, [y, filters], "implicit", atol=1e-6, rtol=1e-3)
