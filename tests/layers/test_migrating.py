"""Each weight in docs/migrating.md converts as the page says."""

import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle
from sklearn.decomposition import sparse_encode
from sklearn.linear_model import ElasticNet

import ppa_torch as ppa

RANDOM = np.random.default_rng(0)
IMAGE, X, Y = RANDOM.random((12, 12)), RANDOM.normal(size=(20, 8)), RANDOM.normal(size=(3, 20))
t = torch.from_numpy


def same(ours, theirs):
    np.testing.assert_allclose(ours.squeeze(), np.squeeze(np.asarray(theirs)), atol=3e-3)


def test_scikit_image_and_scikit_learn():
    same(ppa.TVDenoise(0.1, tol=1e-6)(t(IMAGE)), denoise_tv_chambolle(IMAGE, 0.1, 0, 2000))
    net = ElasticNet(0.1, l1_ratio=0.7, fit_intercept=False, tol=1e-8).fit(X, Y.T)
    same(ppa.Lasso(t(X), 20 * 0.1 * 0.7, l2=20 * 0.1 * 0.3, tol=1e-6)(t(Y)), net.coef_)
    codes = sparse_encode(Y, X.T, algorithm="lasso_cd", alpha=2.0)
    same(ppa.Lasso(t(X), 2.0, tol=1e-6)(t(Y)), codes)


def test_deepinv():
    deepinv, y = pytest.importorskip("deepinv"), t(IMAGE).float()[None, None]
    same(ppa.TVDenoise(0.1, tol=1e-6)(y), deepinv.models.TVDenoiser(crit=1e-7)(y, 0.1))
    physics = deepinv.physics.Blur(torch.ones(1, 1, 3, 3) / 9, padding="circular")
    solution = ppa.Reconstruct(physics, 0.4 * 0.5**2, boundary="reflect").solve(y)
    fit, prior = deepinv.optim.L2(0.5), deepinv.optim.TVPrior()
    theirs = fit(solution.x, y, physics) + 0.4 * prior(solution.x)
    same(solution.objective / 0.5**2, theirs)


def test_sporco():
    pytest.importorskip("sporco", reason="SPORCO comes with the benchmark extra")
    from sporco.admm import bpdn, cbpdn, tvl2

    def solved(kind, *arguments, **more):
        options = kind.Options({"MaxMainIter": 3000, "RelStopTol": 1e-7})
        return kind(*arguments, options, **more).solve()

    same(ppa.Lasso(t(X), 2.0, tol=1e-6)(t(Y)).T, solved(bpdn.BPDN, X, Y.T, 2.0))
    kernel, bank = RANDOM.random((3, 3)) / 4, RANDOM.normal(size=(3, 3, 2))
    ours = ppa.TVDeblur(t(kernel), 0.02, tol=1e-7)(t(IMAGE))
    mirrored = solved(tvl2.TVL2Deconv, np.flip(kernel), np.flip(IMAGE), 0.02)
    same(ours.flip(0, 1).roll((-1, -1), (0, 1)), mirrored)
    ours = ppa.ConvLasso(t(bank).permute(2, 0, 1)[:, None], 0.5, tol=1e-7)(t(IMAGE)[None, None])
    theirs = solved(cbpdn.ConvBPDN, bank, IMAGE, 0.5, dimK=0)
    same(ours[0].roll((-1, -1), (1, 2)).permute(1, 2, 0), theirs)
