"""A camera's noise, photon counts on a dark ground, and a source that outshines the rest."""

import numpy as np
import pytest
import torch
import train_gauge
from camera import photographed
from scipy import ndimage, signal
from skimage import data
from support import psnr

import ppa_torch as ppa
from ppa_torch.learned import NoiseGauge, camera_noise

SCENE = ndimage.zoom(data.chelsea()[60:140, 120:200] / np.float32(255), (2, 2, 1), order=1)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["tv", "learned"])
@pytest.mark.parametrize("seed", [2, 3])
def test_a_cameras_noise_is_removed_nearly_as_well_as_at_the_best_level(seed, model):
    y, x = photographed(SCENE, np.random.default_rng(seed))
    levels = np.std(y - x) * 2 ** np.arange(0, 2.6, 0.5)
    best = max(psnr(ppa.denoise(y, model=model, noise_std=float(s)), x) for s in levels)
    assert psnr(ppa.denoise(y, model=model), x) > max(best - 0.5, psnr(y, x))


@pytest.mark.parametrize("noise", [0, 0.02, 0.1])
@pytest.mark.parametrize("name", ["astronaut", "coffee", "gravel"])
def test_clean_images_and_white_noise_are_no_cameras(name, noise):
    x = torch.tensor(np.atleast_3d(getattr(data, name)()) / 255).permute(2, 0, 1)
    assert camera_noise(x + noise * torch.randn_like(x), True) == 0


def test_the_gauges_recipe_runs(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["train", str(tmp_path / "weights"), "--cases", "45"])
    train_gauge.main()
    assert (tmp_path / "weights").stat().st_size == len(NoiseGauge().to_bytes())


def test_the_weight_suits_cells_on_a_dark_ground():
    rng = np.random.default_rng(0)
    cells = ndimage.gaussian_filter(rng.standard_normal((96, 96)), 6) > 0.05
    x = 400 * ndimage.gaussian_filter(cells * 1.0, 1.5) + 2
    y = rng.poisson(x).astype("u2")
    best = max(
        psnr(ppa.denoise(y, fidelity="poisson", lam=0.01 * 2**k, dtype="f4"), x) for k in range(5)
    )
    assert psnr(ppa.denoise(y, fidelity="poisson", dtype="f4"), x) > best - 0.5


@pytest.mark.parametrize("model", ["tv", "learned"])
def test_a_bright_star_does_not_erase_the_faint_ones(model):
    x, kernel = np.zeros((128, 128)), ppa.kernels.gaussian(1.2)
    x[16::24, 16::24] = 800
    faint, x[64, 64] = x == 800, 1e6
    faint[64, 64] = False
    y = np.random.default_rng(0).poisson(ndimage.convolve(x, kernel) + 50).astype("f4")
    assert ppa.deblur(y, kernel, model=model)[faint].mean() > 1.3 * y[faint].mean()


def test_a_wide_defocus_of_print_is_found():
    page = np.kron(data.page()[:60, :100] > 100, np.ones((5, 5))) * 120.0 + 30
    y = signal.fftconvolve(np.pad(page, 18, "edge"), ppa.kernels.disk(18), "valid")
    y = (y + np.random.default_rng(0).standard_normal(y.shape)).round().astype("u1")
    assert abs(len(ppa.estimate_kernel(y)) - 37) <= 2


@pytest.mark.parametrize("depth", [6, 20])
def test_counts_under_a_psf_that_is_wider_than_the_part_on_which_weights_are_tried(depth):
    psf, x = (
        ppa.kernels.widefield((9, 35, 35), (0.25, 0.1, 0.1), 0.52, 1.2, 1.33),
        np.zeros((depth, 48, 48)),
    )
    x[:10, 16:32, 16:32] = 200
    scene = np.pad(x + 5, [(n // 2, n // 2) for n in psf.shape], "edge")
    y = np.random.default_rng(0).poisson(signal.fftconvolve(scene, psf, "valid")).astype("f4")
    found, *others = (
        psnr(ppa.deblur(y, psf, lam=lam, fidelity="poisson", channel_axis=None), x + 5)
        for lam in (None, 1e-3, 4e-3, 1.6e-2)
    )
    assert found > max(others) - 1
