import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
import torch
from support import distance, rand, randn

from ppa_torch import Reconstruct
from ppa_torch import operators as op
from ppa_torch.operators._normal import NormalEquations

CASES = {
    "identity": lambda: (op.Identity(-2.0), randn(2, 5)),
    "diagonal": lambda: (op.Diagonal(randn(2, 5)), randn(2, 5)),
    "per-channel kernel": lambda: (op.Convolution(randn(3, 4, 5), (17, 19)), randn(2, 3, 17, 19)),
    "3-D kernel": lambda: (op.Convolution(randn(2, 1, 2, 3, 2), (3, 5, 4)), randn(2, 2, 3, 5, 4)),
    "gradient": lambda: (op.Gradient(), randn(1, 3, 17, 19)),
    "spaced gradient": lambda: (op.Gradient(3, (2.0, 1.0, 0.5)), randn(2, 1, 3, 4, 5)),
    "third difference": lambda: (op.Difference(3), randn(2, 11)),
    "wide matrix": lambda: (op.Matrix(randn(4, 7)), randn(2, 7)),
    "tall matrices": lambda: (op.Matrix(randn(2, 7, 4)), randn(2, 4)),
    "complex matrix": lambda: (op.Matrix(randn(4, 7) + 1j * randn(4, 7)), randn(2, 7) * (1 + 2j)),
    "sparse": lambda: (op.SparseMatrix(randn(6, 5).relu().to_sparse()), randn(2, 5)),
    "function": lambda: (op.LinearMap(lambda x: x.cumsum(1)[:, ::2], randn(2, 7)), randn(2, 7)),
    "complex function": lambda: (
        op.LinearMap(lambda x: torch.fft.fft(x)[:, :3], randn(2, 7) * 1j),
        randn(2, 7) + 1j * randn(2, 7),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_adjoint_passes_the_dot_test(name):
    A, x = CASES[name]()
    y = torch.randn_like(A(x))
    torch.testing.assert_close((A(x).conj() * y).sum(), (x.conj() * A.adjoint(y)).sum())
    assert A._blank_image(x).shape == y.shape


@pytest.mark.parametrize("name", CASES)
def test_norm_is_a_close_upper_bound(name):
    A, x = CASES[name]()
    units = torch.eye(x[0].numel(), dtype=x.dtype).view(-1, 1, *x.shape[1:])
    dense = torch.stack([A(unit.expand_as(x).clone()).flatten(1) for unit in units], 2)
    ratio = A.norm(x) / torch.linalg.matrix_norm(dense, 2)
    assert ratio.min() >= 1 - 1e-12
    assert ratio.max() <= 1.11


@pytest.mark.parametrize("name", [*CASES, "large function"])
def test_normal_equations_are_solved(name):
    x = randn(2, 600)
    A, x = CASES.get(name, lambda: (op.LinearMap(lambda v: v - v.flip(1).roll(1, 1), x), x))()
    weight, shift = rand(len(x)) + 0.5, rand(len(x)) + 0.1
    solved = NormalEquations([A, op.Identity()], x).solver([weight, shift])(x)
    shape = (-1,) + (1,) * (x.ndim - 1)
    back = weight.view(shape) * A.adjoint(A(solved)) + shift.view(shape) * solved
    torch.testing.assert_close(back, x)


def test_conjugate_gradients_are_differentiable():
    def solve(scales, rhs):
        A = op.LinearMap(lambda v: (v * scales).roll(1, 1) + v, rhs)
        return NormalEquations([A, op.Identity()], rhs).solver([torch.ones(1)] * 2)(rhs)

    inputs = rand(600).requires_grad_(), randn(1, 600).requires_grad_()
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize("shape", [(4, 4), (5, 6), (3, 1), (1, 1)])
def test_convolution_is_scipys(shape):
    kernel, x = rand(*shape), rand(9, 12)
    expected = scipy.ndimage.convolve(x.numpy(), kernel.numpy(), mode="wrap")
    np.testing.assert_allclose(op.Convolution(kernel, (9, 12))(x[None])[0], expected)


@pytest.mark.parametrize("order", [1, 2])
def test_long_banded_systems_match_scipy(order):
    size, weight = 200_000, 1e4
    D = scipy.sparse.eye_array(size, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    matrix = weight * D.T @ D + scipy.sparse.eye_array(size)
    bands = [np.pad(matrix.diagonal(k), (k, 0)) for k in range(order, -1, -1)]
    rhs = randn(1, size)
    solve = op.Difference(order).shifted_solver(torch.tensor([weight]), torch.ones(1), rhs)
    assert distance(solve(rhs)[0], scipy.linalg.solveh_banded(np.array(bands), rhs[0])) < 1e-9


def test_autograds_adjoint_records_a_graph_only_if_a_gradient_can_flow():
    x, weight = randn(2, 1, 8, 8), randn(1, 1, 3, 3)
    A = op.LinearMap(lambda v: torch.nn.functional.conv2d(v, weight, stride=2), x)
    y = A(x)
    assert not A.adjoint(y).requires_grad
    assert not Reconstruct(A, 0.01, tol=0, max_iter=3)(y).requires_grad
    weight.requires_grad_()
    (found,) = torch.autograd.grad((A.adjoint(y) * x).sum(), weight)
    torch.testing.assert_close(found, torch.autograd.grad((y * A(x)).sum(), weight)[0])
