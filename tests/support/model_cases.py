"""Each convex model beside its CVXPY definition.

A case returns ``(build, data, variables, objective, constraints)``, where ``build(data)`` makes
the problem and ``data`` is the tensor to batch and to differentiate.
"""

import math

import cvxpy as cp
import numpy as np
import torch

from ppa_torch import functions as fn
from ppa_torch import models, operators
from ppa_torch.problems import Block, Separable
from support import differences, matrix_of, rand, randn

CASES = {}
SEEDS = {
    "generalised_lasso": 3,
    "latent_inverse_covariance": 3,
    "linear_program": 1,
    "matrix_completion": 2,
    "nonnegative_pca": 3,
    "semidefinite_program": 3,
    "stable_pca": 2,
    "tv_l1_recovery": 7,
}
"""Many small instances are nearly degenerate, and so slow for every method. These are not."""


def case(function):
    CASES[function.__name__] = function
    return function


def make(name):
    torch.manual_seed(SEEDS.get(name, 0))
    return CASES[name]()


def regression(m=9, n=5):
    A, b, x = randn(m, n), randn(m), cp.Variable(n)
    return A, b, x, cp.sum_squares(A.numpy() @ x - b.numpy()) / 2


def covariance(n=4):
    samples = randn(3 * n, n) @ (torch.eye(n) + 0.5 * rand(n, n))
    return samples.T @ samples / len(samples)


def tv(x, shape):
    return cp.sum(
        cp.norm(cp.vstack([D @ v for D in differences(shape, False) for v in x]), 2, axis=0)
    )


@case
def lasso():
    A, b, x, fit = regression()
    return lambda b: models.lasso(A, b, 0.8), b, [x], fit + 0.8 * cp.norm1(x), []


@case
def dual_lasso():
    A, b, x, fit = regression(5, 8)
    return lambda b: models.lasso(A, b, 0.8, dual=True), b, [x], fit + 0.8 * cp.norm1(x), []


@case
def sparse_matrix_lasso():
    A, b, x = randn(8, 5).relu(), randn(8), cp.Variable(5)
    objective = cp.sum_squares(A.numpy() @ x - b.numpy()) / 2 + 0.3 * cp.norm1(x)
    return lambda b: models.lasso(A.to_sparse(), b, 0.3), b, [x], objective, []


@case
def generalised_lasso():
    (A, b, x, fit), F = regression(), randn(4, 5)
    return (
        lambda b: models.generalised_lasso(A, b, F, 0.5),
        b,
        [x],
        fit + cp.norm1(F.numpy() @ x) / 2,
        [],
    )


@case
def fused_lasso():
    A, b, x, fit = regression()
    objective = fit + 0.3 * cp.norm1(x) + 0.6 * cp.norm1(cp.diff(x))
    return lambda b: models.fused_lasso(A, b, 0.3, 0.6), b, [x], objective, []


@case
def trend_filter():
    y, x = randn(10).cumsum(0), cp.Variable(10)
    objective = cp.sum_squares(x - y.numpy()) / 2 + 0.4 * cp.norm1(cp.diff(x, 2))
    return lambda y: models.trend_filter(y, 0.4), y, [x], objective, []


def approximation(norm):
    (A, b, x, _), f = regression(7, 3), fn.LeastSquares(torch.zeros(1, 3).double())
    objective = cp.sum_squares(x) / 2 + cp.norm(A.numpy() @ x - b.numpy(), norm)
    return lambda b: models.norm_approximation(A, b, norm, f), b, [x], objective, []


CASES |= {
    f"approximation_{norm}": lambda norm=norm: approximation(norm) for norm in (1, 2, math.inf)
}


@case
def group_norms():
    (A, b, x, fit), groups = regression(), [randn(2, 5), randn(3, 5)]
    objective = fit + 0.4 * sum(cp.norm(B.numpy() @ x) for B in groups)
    return lambda b: models.group_norms(A, b, groups, 0.4), b, [x], objective, []


@case
def consensus_lasso():
    A, b, x, fit = regression()

    def build(b):
        return models.consensus_lasso(list(zip(A.split(3), b.split(3, -1), strict=True)), 0.8)

    return build, b, [x], fit + 0.8 * cp.norm1(x), []


@case
def projection():
    y, normal, x = 2 * randn(5), randn(5), cp.Variable(5)
    sets = [fn.Ball(1.5), fn.Box(-0.5), fn.HalfSpace(normal, -0.3)]
    limits = [cp.norm(x) <= 1.5, x >= -0.5, normal.numpy() @ x <= -0.3]
    return lambda y: models.projection(y, sets), y, [x], cp.sum_squares(x - y.numpy()) / 2, limits


@case
def exchange():
    total, wishes, x = randn(4), randn(2, 1, 4), [cp.Variable(4) for _ in range(3)]
    costs = [*map(fn.LeastSquares, wishes), fn.L1(0.4)]
    objective = sum(
        cp.sum_squares(x[i] - wishes[i, 0].numpy()) for i in (0, 1)
    ) / 2 + 0.4 * cp.norm1(x[2])
    return (
        lambda total: models.exchange(costs, total),
        total,
        x,
        objective,
        [sum(x) == total.numpy()],
    )


@case
def block_partitioned():
    A, b, x, fit = regression(8, 6)
    grid = [row.split(3, 1) for row in A.split(4)]

    def build(b):
        b = torch.atleast_2d(b)
        fits, x0 = [fn.LeastSquares(part) for part in b.split(4, 1)], b.new_zeros(len(b), 3)
        return models.block_partitioned([fn.L1(0.5), fn.Box(0.0)], fits, grid, [x0, x0])

    u, v = cp.Variable(3), cp.Variable(3)
    fit = cp.sum_squares(A.numpy() @ cp.hstack([u, v]) - b.numpy()) / 2
    return build, b, [u, v], fit + cp.norm1(u) / 2, [v >= 0]


@case
def equality_constrained_squares():
    A, b, target, x = randn(2, 5), randn(2), randn(1, 5), cp.Variable(5)

    def build(b):
        b = torch.atleast_2d(b)
        return Separable(
            [Block(fn.LeastSquares(target), operators.Matrix(A), b.new_zeros(len(b), 5))], b
        )

    return build, b, [x], cp.sum_squares(x - target[0].numpy()) / 2, [A.numpy() @ x == b.numpy()]


def linear_program(inequality):
    A, c, x = randn(3, 6), rand(6) + 0.5, cp.Variable(6)
    b = A @ rand(6)
    limit = A.numpy() @ x >= b.numpy() if inequality else A.numpy() @ x == b.numpy()
    return (
        lambda b: models.linear_program(c, A, b, inequality=inequality),
        b,
        [x],
        c.numpy() @ x,
        [limit, x >= 0],
    )


CASES |= {
    "linear_program": lambda: linear_program(False),
    "inequalities": lambda: linear_program(True),
}


@case
def semidefinite_program():
    C, A, X = covariance(3), randn(2, 3, 3), cp.Variable((3, 3), PSD=True)
    A = A + A.mT
    b = (A * covariance(3)).sum((1, 2))
    limits = [cp.trace(a.numpy() @ X) == value for a, value in zip(A, b.tolist(), strict=True)]
    return lambda b: models.semidefinite_program(C, A, b), b, [X], cp.trace(C.numpy() @ X), limits


@case
def nearest_correlation():
    C, X = 2 * rand(5, 5) - 1, cp.Variable((5, 5), PSD=True)
    C = C + C.T
    return models.nearest_correlation, C, [X], cp.sum_squares(X - C.numpy()) / 2, [cp.diag(X) == 1]


@case
def matrix_completion():
    M, mask, X = randn(4, 2) @ randn(2, 5), rand(4, 5) < 0.7, cp.Variable((4, 5))
    limits = [X[mask.numpy()] == M[mask].numpy()]
    return lambda M: models.matrix_completion(M, mask), M, [X], cp.normNuc(X), limits


def components(count):
    M = rand(4, 1) @ rand(1, 5) + 3 * randn(4, 5) * (rand(4, 5) < 0.15) + 0.1 * randn(4, 5)
    parts = [cp.Variable((4, 5)) for _ in range(count)]
    return (
        M,
        parts,
        cp.normNuc(parts[0]) + 0.5 * cp.sum(cp.abs(parts[1])),
        [sum(parts[:3]) == M.numpy()],
    )


@case
def robust_pca():
    return lambda M: models.robust_pca(M, 0.5), *components(2)


def stable_pca(nonnegative):
    M, parts, objective, limits = components(3 + nonnegative)
    limits += [
        cp.norm(parts[2], "fro") <= 0.4,
        *([parts[3] == parts[0], parts[3] >= 0] if nonnegative else []),
    ]
    return (
        lambda M: models.stable_pca(M, 0.4, 0.5, nonnegative=nonnegative),
        M,
        parts,
        objective,
        limits,
    )


CASES |= {"stable_pca": lambda: stable_pca(False), "nonnegative_pca": lambda: stable_pca(True)}


@case
def sparse_inverse_covariance():
    S, X = covariance(), cp.Variable((4, 4), symmetric=True)
    objective = cp.trace(S.numpy() @ X) - cp.log_det(X) + 0.3 * cp.sum(cp.abs(X))
    return lambda S: models.sparse_inverse_covariance(S, 0.3), S, [X], objective, []


@case
def latent_inverse_covariance():
    S, (R, P, L) = covariance(), (cp.Variable((4, 4), symmetric=True) for _ in range(3))
    objective = (
        cp.trace(S.numpy() @ R) - cp.log_det(R) + 0.3 * cp.sum(cp.abs(P)) + 0.2 * cp.trace(L)
    )
    return (
        lambda S: models.latent_inverse_covariance(S, 0.3, 0.2),
        S,
        [R, P, L],
        objective,
        [R == P - L, L >> 0],
    )


@case
def rof():
    y, x = rand(1, 4, 4), cp.Variable(16)
    objective = cp.sum_squares(x - y.numpy().ravel()) / 2 + 0.1 * tv([x], (4, 4))
    return lambda y: models.total_variation(y, 0.1), y, [x], objective, []


@case
def tv_l1_recovery():
    R, b, x = randn(5, 3, 3) / 3, randn(5), cp.Variable(9)
    limits = [cp.norm(R.flatten(1).numpy() @ x - b.numpy()) <= 0.5]
    return (
        lambda b: models.tv_l1_recovery(R, b, 0.5, 0.3),
        b,
        [x],
        tv([x], (3, 3)) + 0.3 * cp.norm1(x),
        limits,
    )


@case
def mri():
    coils, mask = (1 + 0.3 * (randn(2, 3, 4) + 1j * randn(2, 3, 4))), rand(3, 4) < 0.7
    k = mask * (randn(2, 3, 4) + 1j * randn(2, 3, 4))
    E = matrix_of(lambda x: mask.numpy() * np.fft.fft2(coils.numpy() * x, norm="ortho"), (3, 4))
    x = cp.Variable(12, complex=True)
    objective = cp.sum_squares(E @ x - k.numpy().ravel()) / 2 + 0.2 * tv(
        [cp.real(x), cp.imag(x)], (3, 4)
    )
    return lambda k: models.mri(k, coils, mask, 0.2), k, [x], objective, []
