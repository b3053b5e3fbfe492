"""The priors that train, against CVXPY and finite differences."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from support import distance, rand

import ppa_torch as ppa
from ppa_torch import operators as op

cp = pytest.importorskip("cvxpy")


def matrix_of(apply, shape):
    return np.stack([apply(unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape))], 1)


def minimiser(y, prior):
    x = cp.Variable(y.numel())
    cp.Problem(cp.Minimize(cp.sum_squares(x - y.numpy().ravel()) / 2 + prior(x))).solve()
    return torch.tensor(x.value).view_as(y)


def test_a_map_of_lam_for_each_direction():
    y, lam = rand(1, 1, 3, 4, 5), 0.2 * rand(1, 3, 1, 3, 4, 5)
    Ds = [matrix_of(lambda x, k=k: np.roll(x, -1, k) - x, (3, 4, 5)) for k in range(3)]
    pairs = list(zip(lam[0].flatten(1).numpy(), Ds, strict=True))
    exact = minimiser(y, lambda x: sum(w @ cp.abs(D @ x) for w, D in pairs))
    options = {"ndim": 3, "isotropic": False, "tol": 1e-9, "boundary": "circular"}
    for layer in (
        ppa.TVDenoise(**options),
        ppa.Reconstruct(op.MaskedFourier(rand(5) > 0), **options),
    ):
        data = y if isinstance(layer, ppa.TVDenoise) else torch.fft.fft2(y, norm="ortho")
        solution = layer.solve(data, lam=lam)
        assert distance(solution.x.real, exact) < 1e-4
        assert solution.plan.terms[0] == "TV kernel"
    with pytest.raises(ValueError, match="isotropic=False"):
        ppa.TVDenoise(ndim=3)(y, lam=lam)


@pytest.mark.parametrize("boundary", ["circular", "reflect"])
@pytest.mark.parametrize("size", [2, 3])
def test_a_filter_bank_is_its_definition(size, boundary):
    y, prior = 100 * rand(1, 1, 7, 8), ppa.priors.FilterBank(4, size, knee=5.0).double()
    mode = "wrap" if boundary == "circular" else boundary
    Bs = [
        matrix_of(lambda x, k=k: ndimage.convolve(x, k - k.mean(), mode=mode), (7, 8))
        for k in prior.filters.detach().numpy()
    ]
    exact = minimiser(y, lambda x: 10 * sum(cp.sum(cp.huber(B @ x, 5.0)) / 10 for B in Bs))
    layer = ppa.Reconstruct(op.Identity(), 10.0, prior, boundary=boundary, tol=1e-9)
    assert distance(layer(y), exact) < 1e-4


def test_the_filters_train_through_the_implicit_gradient_and_serve_any_operator():
    prior, A = ppa.priors.FilterBank(3, 3, knee=0.05), op.Convolution(rand(3, 3) / 4, (4, 4))
    layer = ppa.Reconstruct(A, 0.05, prior, backward="implicit", tol=1e-8).double()
    y = rand(2, 1, 4, 4)
    assert {"prior.filters", "prior.log_knees"} <= layer.state_dict().keys()

    def loss(filters, knees):
        given = {"prior.filters": filters, "prior.log_knees": knees}
        return torch.func.functional_call(layer, given, (y,)).square().sum()

    start = [p.detach().clone().requires_grad_() for p in prior.parameters()]
    assert torch.autograd.gradcheck(loss, start, eps=1e-4, rtol=1e-2, atol=1e-4, fast_mode=True)
    scan = op.MaskedFourier(rand(8) > 0.3, rand(2, 8, 8) * 1j)
    assert ppa.Reconstruct(scan, 0.05, prior).solve(scan(rand(1, 1, 8, 8))).converged
