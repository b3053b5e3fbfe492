import cvxpy as cp
import pytest
import torch
from support import minimise, rand, randn

from ppa_torch import functions as fn

torch.manual_seed(1)
C, W, A = randn(3, 3), rand(3, 3), randn(4, 9)
c, w = C.numpy(), W.numpy()

CONVEX = {
    "l1": (fn.L1(W), lambda x: (cp.sum(cp.multiply(w, cp.abs(x))), [])),
    "groups": (fn.GroupNorm(0.7), lambda x: (0.7 * cp.sum(cp.norm(x, 2, axis=1)), [])),
    "linf": (fn.LInf(), lambda x: (cp.max(cp.abs(x)), [])),
    "shifted": (fn.Shifted(fn.L1(), C), lambda x: (cp.sum(cp.abs(x - c)), [])),
    "tilted": (fn.Tilted(fn.Box(0.0), C), lambda x: (cp.sum(cp.multiply(c, x)), [x >= 0])),
    "squares": (fn.WeightedSquares(C, W), lambda x: (cp.sum(cp.multiply(w, (x - c) ** 2)) / 2, [])),
    "distance": (
        fn.Distance(C, fn.Box(high=0.2)),
        lambda x: (cp.sum_squares(x - c) / 2, [x <= 0.2]),
    ),
    "poisson": (fn.Poisson(W), lambda x: (cp.sum(cp.kl_div(w, x)), [])),
    "ball": (fn.Ball(0.5, C), lambda x: (0, [cp.norm(x - c, "fro") <= 0.5])),
    "half-space": (fn.HalfSpace(C, -4.0), lambda x: (0, [cp.sum(cp.multiply(c, x)) <= -4])),
    "psd": (fn.PSDCone(), lambda x: (0, [x == x.T, x >> 0])),
    "nuclear": (fn.NuclearNorm(1.5), lambda x: (1.5 * cp.normNuc(x), [])),
    "log-det": (fn.LogDet(), lambda x: (-cp.log_det(x), [x == x.T])),
}


@pytest.mark.parametrize("name", CONVEX)
def test_prox_and_value_agree_with_cvxpy(name):
    f, reference = CONVEX[name]
    v, step, x = randn(1, 3, 3), torch.full((1, 1, 1), 0.6).double(), cp.Variable((3, 3))
    value, constraints = reference(x)
    optimum = minimise(value + cp.sum_squares(x - v[0].numpy()) / (2 * step.item()), constraints)
    found = f.prox(v, step)
    assert found[0].numpy() == pytest.approx(x.value, abs=1e-4)
    assert f.value(found) + (found - v).square().sum() / (2 * step.item()) == pytest.approx(optimum)


@pytest.mark.parametrize("name", CONVEX)
def test_moreau_identity_and_firm_non_expansiveness(name):
    f, (u, v), step = CONVEX[name][0], randn(2, 20, 3, 3), rand(20, 1, 1) + 0.1
    torch.testing.assert_close(f.prox(v, step) + step * f.prox_conjugate(v / step, 1 / step), v)
    moved = f.prox(u, step) - f.prox(v, step)
    assert (moved.square().sum((1, 2)) <= (moved * (u - v)).sum((1, 2)) + 1e-12).all()


@pytest.mark.parametrize(
    "spectrum", [(2, 2, 2, 2), (3, 3, -1, -1), (2, 2, 0.1, 0.1), (4, 3, 0.2, -2)]
)
@pytest.mark.parametrize(
    "f", [fn.PSDCone(), fn.LogDet(), fn.NuclearNorm(0.8)], ids=lambda f: type(f).__name__
)
def test_spectral_gradients_hold_at_repeated_eigenvalues(f, spectrum):
    Q = torch.linalg.qr(randn(4, 4)).Q
    matrix = (Q * torch.tensor(spectrum) @ Q.T)[None].requires_grad_()
    step = torch.full((1, 1, 1), 0.7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(f.prox, (matrix, step))


@pytest.mark.parametrize("matrix", [torch.zeros(3, 5), torch.ones(5, 3), torch.eye(3, 5)])
def test_nuclear_gradient_holds_on_rank_deficient_rectangles(matrix):
    step = torch.full((1, 1, 1), 0.5, dtype=torch.float64)
    point = matrix.double()[None].requires_grad_()
    assert torch.autograd.gradcheck(lambda v: fn.NuclearNorm().prox(v, step), point)


def test_non_convex_projections():
    v = torch.tensor([[0.2, -3.0, 0.7, 1.0]])
    assert fn.Cardinality(2).project(v).tolist() == [[0, -3, 0, 1]]
    assert fn.Boolean().project(v).tolist() == [[0, 0, 1, 1]]
    U, S, Vh = torch.linalg.svd(A, full_matrices=False)
    torch.testing.assert_close(fn.Rank(2).project(A[None])[0], U[:, :2] * S[:2] @ Vh[:2])
