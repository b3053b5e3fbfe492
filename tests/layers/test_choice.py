"""`estimate_lam`, against the best weight in hindsight."""

import pytest
import torch
from skimage import data, transform
from support import psnr

import ppa_torch as ppa
from ppa_torch import operators as op

pytestmark = pytest.mark.filterwarnings("error::ppa_torch.InputWarning")
X = torch.tensor(transform.resize(data.camera(), (64, 64))).float()[None, None]
BLUR = op.Convolution(ppa.kernels.gaussian(1.0), (64, 64))


def noisy(y, noise=0.05):
    return y + noise * (2**0.5 if y.is_complex() else 1) * torch.randn_like(y) * (y != 0)


def assert_near_the_best(layer, y, lam, truth=X, **call):
    errors = [(layer(y, lam=lam * 2 ** (k / 2), **call) - truth).abs() for k in range(-3, 4)]
    scores = [psnr(error, 0) for error in errors]
    assert max(scores) - scores[3] < 0.5, scores


@pytest.mark.slow
@pytest.mark.parametrize("noise_std", [0.05, None])
@pytest.mark.parametrize(
    ("make", "prior"),
    [
        (op.Identity, "tgv"),
        (lambda: BLUR, "tv"),
        (lambda: op.MaskedFourier((torch.rand(64) < 0.5) | (torch.arange(64) < 4)), "tv"),
        (lambda: op.Radon(torch.arange(30) * torch.pi / 30, (64, 64)) / 10, "huber"),
    ],
)
def test_the_weight_is_near_the_best(make, prior, noise_std):
    A = make()
    y, layer = noisy(A(X)), ppa.Reconstruct(A, prior=prior)
    assert_near_the_best(layer, y, ppa.estimate_lam(layer, y, noise_std))


def test_masks_open_edges_and_counts():
    mask, layer = (torch.rand(64, 64) < 0.7).float(), ppa.TVDenoise()
    y = noisy(X).where(mask > 0, torch.nan)
    assert_near_the_best(layer, y, ppa.estimate_lam(layer, y, 0.05, mask=mask), mask=mask)
    y, layer = noisy(BLUR(X))[..., 4:-4, 4:-4], ppa.TVDeblur(BLUR.kernel, boundary="open")
    assert_near_the_best(layer, y, ppa.estimate_lam(layer, y), X[..., 4:-4, 4:-4])
    y, layer = torch.poisson(50 * X), ppa.TVDenoise(fidelity="poisson")
    assert_near_the_best(layer, y, ppa.estimate_lam(layer, y, 1.0), 50 * X)


def test_each_sample_has_its_own_weight_in_any_unit_from_eight_solves():
    y, layer, solves = noisy(BLUR(X)), ppa.TVDeblur(BLUR.kernel), []
    alone, solve = ppa.estimate_lam(layer, y[0, 0]), layer.solve
    layer.solve = lambda *args, **named: solves.append(1) or solve(*args, **named)
    lam = ppa.estimate_lam(layer, torch.cat([y, 2**20 * y, 2**-20 * y]))
    assert len(solves) == 8
    assert alone.shape == ()
    torch.testing.assert_close(lam, alone * torch.tensor([1, 2**20, 2**-20]), rtol=0.05, atol=0)
    assert ppa.estimate_lam(layer, y[:0]).shape == (0,)


def test_a_flat_image_gets_a_usable_weight():
    y, layer = torch.ones(2, 1, 16, 16) * torch.arange(2.0).view(2, 1, 1, 1), ppa.TVDenoise()
    torch.testing.assert_close(layer(y, lam=ppa.estimate_lam(layer, y)), y)


@pytest.mark.parametrize(
    ("layer", "y", "call", "message"),
    [
        (torch.nn.Identity(), X, {}, "a layer that has a lam"),
        (ppa.TVDenoise(), X, {"lam": 0.1}, "lam was given"),
        (ppa.TVDenoise(fidelity="l1"), X, {}, "outliers"),
        (ppa.TVDenoise(), X, {"mask": 0 * X}, "no measurement"),
        (ppa.TVDenoise(), X / 0, {}, "y"),
        (ppa.TVDenoise(), X, {"noise_std": -1.0}, "noise_std"),
    ],
)
def test_wrong_arguments_are_named(layer, y, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ppa.estimate_lam(layer, y, **call)
