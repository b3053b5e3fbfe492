"""A prior of the user's own, written with public members alone."""

import cvxpy as cp
import pytest
import torch
from support import differences, minimise, rand

import ppa_torch as ppa
from ppa_torch import functions, operators


class SparseAndFlat(ppa.priors.Prior):
    def terms(self, grid, lam):
        tv = functions.TVNorm(lam, isotropic=False, extent=grid.extent)
        return [(tv, grid.gradient), (functions.L1(lam / 2), operators.Identity())]


@pytest.mark.parametrize("offset", [0.0, 300.0])
def test_it_agrees_with_cvxpy_and_keeps_its_kernels(offset):
    y, x = rand(1, 1, 6, 7) - 0.3 + offset, cp.Variable(42)
    layer = ppa.Reconstruct(
        operators.Identity(), 0.1, SparseAndFlat(), boundary="reflect", tol=1e-8
    )
    slopes = sum(cp.norm1(D @ x) for D in differences((6, 7), wrap=False))
    minimise(cp.sum_squares(x - y.numpy().ravel()) / 2 + 0.1 * slopes + 0.05 * cp.norm1(x))
    found = layer.solve(y)
    torch.testing.assert_close(found.x.flatten(), torch.tensor(x.value), atol=2e-3, rtol=0)
    assert found.plan.terms == ("TV kernel", "absolute kernel")


@pytest.mark.slow
def test_it_trains_and_a_subclass_of_a_built_in_one_is_heard():
    class Doubled(ppa.priors.TV):
        def terms(self, grid, lam):
            return super().terms(grid, 2 * lam)

    y, blur = rand(2, 1, 8, 8), operators.Convolution(ppa.kernels.disk(1), (8, 8))
    layer = ppa.Reconstruct(blur, 0.05, Doubled(), learn="lam", tol=1e-7, backward="checkpoint")
    torch.testing.assert_close(layer(y), ppa.Reconstruct(blur, 0.1, tol=1e-7)(y), atol=1e-4, rtol=0)
    assert torch.autograd.grad(layer(y).var(), layer.raw_lam)[0] < 0
