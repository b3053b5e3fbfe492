"""Combined operators are the matrices that they stand for, and keep their structure."""

import copy
import io

import numpy as np
import pytest
import scipy.sparse
import torch
from support import dense, distance, rand, randn, random_kernel

import ppa_torch as ppa
from ppa_torch import operators as op

SHAPE = 7, 8


def blur(*size):
    return op.Convolution(random_kernel(*size), SHAPE)


PARTS = {
    "even blur": lambda: blur(4, 2),
    "wide blur": lambda: blur(7, 6),
    "weights": lambda: op.Diagonal(randn(*SHAPE)),
    "number": lambda: op.Identity(-0.5),
    "varying": lambda: op.VaryingConvolution(rand(2, 2, 3, 3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("second", PARTS)
@pytest.mark.parametrize("first", PARTS)
def test_combinations_agree_with_matrices(first, second):
    A, B, x = PARTS[first](), PARTS[second](), randn(1, 1, *SHAPE)
    a, b, gain = dense(A, x), dense(B, x), torch.tensor(1.5, dtype=x.dtype)
    for C, expected in [
        (A @ B, a @ b),
        (A - np.float64(2) * B.H, a - 2 * b.T),
        (sum([gain * A, B / 4]).H @ -A, -(1.5 * a + b / 4).T @ a),
        (op.Stack([A, B @ A]), torch.cat([a, b @ a])),
    ]:
        for form in C, C._simplest(), ppa.layers.for_data(C, C(x)):
            torch.testing.assert_close(dense(form, x), expected)
            torch.testing.assert_close(dense(form.adjoint, C(x)), expected.T)
        assert C.norm(x) >= torch.linalg.matrix_norm(expected, 2) - 1e-9


@pytest.mark.parametrize("align", ["corner", "centre"])
def test_a_blur_before_downsampling_is_one_downsampling(align):
    A = op.Downsampling(rand(3, 2), 2, align=align) @ op.Convolution(rand(2, 3), (12, 14))
    x, merged = randn(2, 1, 12, 14), A._simplest()
    assert type(merged) is op.Downsampling
    torch.testing.assert_close(merged(x), A(x))


def test_a_stack_splits_unequal_channels():
    scans = [op.MaskedFourier(rand(8) > 0.5, randn(count, *SHAPE) + 0j) for count in (2, 3)]
    A, x = op.Stack([*scans, 1j * op.Identity()]), randn(1, 1, *SHAPE) + 0j
    torch.testing.assert_close(dense(A.adjoint, A(x)), dense(A, x).mH)
    with pytest.raises(ValueError, match="y has 5 channels"):
        A.adjoint(A(x)[:, :5])


@pytest.mark.parametrize(
    "make", [lambda: blur(3, 3) @ blur(2, 3), lambda: op.Stack([blur(3, 3), blur(1, 5).H])]
)
def test_blurs_keep_the_fourier_step(make):
    A, x = make(), rand(2, 3, *SHAPE)
    found = ppa.Reconstruct(A, 0.01, tol=1e-8).solve(A(x))
    assert (found.plan.method, found.plan.x_step) == ("ADMM", "FFT kernel")
    hidden = ppa.Reconstruct(op.LinearMap(A, x, A.adjoint), 0.01, tol=1e-8)(A(x))
    assert distance(found.x, hidden) < 1e-4
    terms = [(ppa.functions.TVNorm(0.01), op.Gradient())]
    by_hand = ppa.solve(ppa.Composite(ppa.functions.LeastSquares(A(x), A), terms, 0 * x))
    assert by_hand.plan.x_step == "FFT kernel"


@pytest.mark.parametrize("fidelity", ["l2", "poisson"])
@pytest.mark.parametrize("kind", ["crop", "mask", "changed mask"])
def test_a_mask_after_a_blur_takes_the_route_of_mask(kind, fidelity):
    B, x = blur(3, 3), 1 + rand(1, 1, *SHAPE)
    M = op.Crop(SHAPE, (4, 5)) if kind == "crop" else op.Diagonal((rand(*SHAPE) > 0.3).double())
    A, options = M @ B, {"fidelity": fidelity, "tol": 1e-9}
    if kind == "changed mask":
        M.weights *= 0.5 + rand(*SHAPE)
    y = A(x) * (0.9 + 0.2 * torch.rand_like(A(x)))
    found = ppa.Reconstruct(A, 0.01, **options).solve(y, mask=(weights := 0.5 + y))
    assert found.plan == ppa.TVDeblur(B.kernel, 0.01, **options).solve(x, mask=x).plan
    hidden = ppa.Reconstruct(op.LinearMap(A, x, A.adjoint), 0.01, **options).solve(y, mask=weights)
    assert found.objective == pytest.approx(float(hidden.objective), rel=1e-6)


def test_gradients_reach_every_part():
    def restore(first, second, gain, y):
        A, B = (op.Convolution(kernel, SHAPE) for kernel in (first, second))
        whole = op.Stack([op.Diagonal(second[0, 0] + y[0, 0]) @ A, gain * (A @ B.H + B)])
        return ppa.Reconstruct(lam=0.01, tol=0, max_iter=3)(y, whole)

    inputs = rand(2, 2), rand(3, 1), rand(()), rand(1, 2, *SHAPE)
    assert torch.autograd.gradcheck(restore, [t.requires_grad_() for t in inputs], fast_mode=True)


def test_a_layer_moves_stores_and_learns_the_parts():
    A, y = blur(3, 3), rand(1, 1, 4, 4)
    build = lambda A: ppa.Reconstruct(op.Crop(SHAPE, (4, 4)) @ A.H @ A, learn="operator")  # noqa: E731
    layer, other, file = build(A), build(blur(3, 3)), io.BytesIO()
    assert len(list(layer.parameters())) == 1, "both parts share one kernel"
    other.load_state_dict(layer.state_dict())
    torch.save(layer, file)
    assert b"._compound" not in file.getvalue()
    for same in other, torch.load(io.BytesIO(file.getvalue()), weights_only=False):
        torch.testing.assert_close(same(y), layer(y))
    assert distance(copy.deepcopy(layer).float()(y.float()), layer(y)) < 1e-2


def test_a_subclass_keeps_its_own_h():
    class Tall(op.Identity):
        def __init__(self):
            self.H = 5

    assert Tall().H == 5


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: blur(3, 3) * blur(3, 3), "A @ B"),
        (lambda: blur(3, 3) * rand(*SHAPE), "one number"),
        (lambda: blur(3, 3) + 1.0, "expected an Operator"),
        (lambda: op.Stack([]), "one or more"),
        (lambda: op.Stack([op.Identity(), op.Crop(SHAPE, (2, 2))])(rand(1, 1, *SHAPE)), "channels"),
        (lambda: op.Crop(SHAPE, (8, 8)), "fits"),
        (lambda: op.Crop(SHAPE, (2, 2))(rand(1, 8, 7)), "last axes"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


class _Classic(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return torch.from_numpy(x.detach().numpy().cumsum(-1) / 4)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, grad):
        return torch.from_numpy(grad.numpy()[..., ::-1].cumsum(-1)[..., ::-1] / 4)


class _InNumPy:
    scale = 1.0

    def A(self, x):
        return torch.from_numpy(x.numpy().cumsum(-1) / 4)

    def A_adjoint(self, y):
        return self.scale * self.A(y.flip(-1)).flip(-1)


@pytest.mark.parametrize("kind", ["classic", "numpy", "scaled numpy", "scipy", "other batch"])
def test_other_peoples_operators_solve_and_differentiate(kind, recwarn):
    y, physics = rand(3, 1, *SHAPE).requires_grad_(), _InNumPy()
    plain = op.LinearMap(lambda x: x.cumsum(-1) / 4, y[:1].detach())
    physics.scale = 3.0 if kind == "scaled numpy" else 1.0
    matrix = scipy.sparse.csr_matrix(dense(plain, y[:1].detach()).numpy())
    A = {
        "classic": op.LinearMap(_Classic.apply, y.detach()),
        "scipy": op.SparseMatrix(matrix, (1, *SHAPE)),
        "other batch": plain,
    }.get(kind, physics)
    layer = ppa.Reconstruct(lam=0.01, tol=0, max_iter=20)
    found = layer(y.flatten(1) if kind == "scipy" else y, A)
    expected = layer(y, op.LinearMap(plain, y.detach(), lambda v: plain(v.flip(-1)).flip(-1)))
    assert distance(found, expected) < 1e-6
    assert (
        distance(*(torch.autograd.grad(x.square().sum(), y)[0] for x in (found, expected))) < 1e-6
    )
    assert any("exact adjoint" in str(w.message) for w in recwarn) == (kind == "scaled numpy")
    with torch.inference_mode():
        assert distance(layer(y.flatten(1) if kind == "scipy" else y, A), expected) < 1e-6
