"""The learned prior, on a photograph that it was not trained on."""

import numpy as np
import pytest
import torch
from support import psnr
from support.photographs import MOTORCYCLE

import ppa_torch as ppa
from ppa_torch import operators

COLOUR = torch.from_numpy(MOTORCYCLE[:96, :96]).float().permute(2, 0, 1)[None]
GREY = COLOUR.mean(1, keepdim=True)
SPOKES = torch.fft.fftfreq(96).abs()
SEEN = torch.rand(96, 96, generator=torch.Generator().manual_seed(0))


@pytest.fixture(scope="module")
def model():
    return ppa.PlugAndPlay.pretrained()


@pytest.mark.parametrize(
    ("operator", "x"),
    [
        (operators.Downsampling(ppa.kernels.gaussian(1.0), 2), COLOUR),
        (operators.Downsampling(ppa.kernels.gaussian(1.5), 3), GREY),
        (operators.MaskedFourier(0.02 / (SPOKES + SPOKES[:, None]) ** 2 > SEEN, real=True), GREY),
        (operators.Diagonal((SEEN < 0.4).float()), COLOUR),
        (operators.Convolution(ppa.kernels.disk(2), (96, 96)), GREY),
    ],
    ids=["twice", "thrice", "mri", "inpainting", "blur"],
)
def test_it_beats_tv_at_its_best_lam(model, operator, x):
    y = operator(x)
    y = y + 0.01 * torch.randn_like(y) * (y != 0)
    tv = ppa.Reconstruct(operator, channels="joint", tol=3e-3)
    best = max(psnr(tv(y, lam=lam), x) for lam in (3e-4, 1e-3, 3e-3))
    assert psnr(model(y, operator, noise_std=0.01), x) > best + 0.3


@pytest.mark.parametrize("x", [COLOUR, GREY], ids=["colour", "grey"])
def test_it_denoises_better_than_tv_in_any_unit(x):
    y = x + 0.1 * torch.randn_like(x)
    learned = ppa.denoise(y, model="learned")
    assert psnr(learned, x) > psnr(ppa.denoise(y), x) + 0.7
    scaled = (ppa.denoise(900 * y + 4000, model="learned") - 4000) / 900
    torch.testing.assert_close(scaled, learned, atol=2e-3, rtol=0)


def test_masked_pixels_are_filled_and_never_read():
    y = GREY.where(SEEN < 0.7, torch.nan)
    assert psnr(ppa.denoise(y, model="learned", mask=SEEN < 0.7, noise_std=0.003), GREY) > 28
    kernel = ppa.kernels.disk(1)
    y = operators.Convolution(kernel, (96, 96))(GREY).where(SEEN < 0.9, torch.nan)
    for each in ("learned", ppa.LearnedDeblur.pretrained()):
        x = ppa.deblur(y, kernel, model=each, mask=SEEN < 0.9, noise_std=0.005)
        assert psnr(x[..., 4:-4, 4:-4], GREY[..., 4:-4, 4:-4]) > 28


def test_shapes_batches_and_gradients(model):
    halve, y = operators.Downsampling(ppa.kernels.gaussian(1.0), 2), torch.rand(2, 2, 7, 5)
    together = model(y, halve, torch.tensor([0.01, 0.03]))
    assert together.shape == (2, 2, 14, 10)
    torch.testing.assert_close(together[1], model(y[1], halve, 0.03), atol=1e-4, rtol=0)
    assert model(y[:0], halve, 0.01).shape == (0, 2, 14, 10)
    assert model(y[0, 0].half(), noise_std=0.1).dtype == torch.float16
    scan = operators.MaskedFourier(torch.ones(7, 5))
    assert model(scan(y), scan, 0.01).is_complex()
    with pytest.raises(ValueError, match="noise_std is None"):
        model(scan(y), scan)
    double = ppa.PlugAndPlay.pretrained().double()
    assert torch.autograd.gradcheck(
        lambda y: double(y, halve, 0.02), y[:1, :1].double().requires_grad_(), fast_mode=True
    )


def test_its_weights_are_small_and_round_trip(model, tmp_path):
    assert len(stored := model.to_bytes()) < 2e6
    (tmp_path / "weights").write_bytes(stored)
    again = ppa.PlugAndPlay.pretrained(tmp_path / "weights")
    assert np.array_equal(again(GREY, noise_std=0.05), model(GREY, noise_std=0.05))
    with pytest.raises(ValueError, match="has format"):
        ppa.LearnedDeblur.pretrained(tmp_path / "weights")


def test_an_image_that_is_wholly_masked_comes_back_black_as_from_tv():
    y, hidden = torch.rand(32, 32), torch.zeros(32, 32, dtype=torch.bool)
    assert ppa.denoise(y, mask=hidden, model="learned").abs().max() < 1e-2
    assert ppa.deblur(y, ppa.kernels.disk(2), mask=hidden, model="learned").abs().max() < 1e-2
