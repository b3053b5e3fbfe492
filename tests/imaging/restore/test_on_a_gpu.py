"""Each way to restore an image gives the CPU's picture on a GPU."""

import numpy as np
import pytest
import scipy.ndimage
from skimage import data

import ppa_torch as ppa
from ppa_torch.imaging.cli._main import main

RNG = np.random.default_rng(0)
SHAKE = ppa.kernels.shake(9).numpy()
SCENE = data.astronaut()[40:200, 140:300] / 255
NOISY = SCENE + RNG.normal(0, 0.05, SCENE.shape)
SHAKEN = scipy.ndimage.convolve(SCENE, SHAKE[..., None]) + RNG.normal(0, 0.01, SCENE.shape)
SEEN = RNG.random(SCENE.shape[:2]) > 0.1
PSF = scipy.ndimage.gaussian_filter(np.pad(np.ones((1, 1, 1)), 3), 1.0)
CELLS = 300.0 * (scipy.ndimage.gaussian_filter(RNG.normal(size=(20, 48, 48)), 2) > 0.05)
COUNTS = RNG.poisson(scipy.ndimage.convolve(CELLS, PSF) + 5)

CALLS = {
    "denoising": (ppa.denoise, NOISY, (), {}),
    "learned denoising": (ppa.denoise, NOISY, (), {"model": "learned"}),
    "tiles and a mask": (ppa.deblur, SHAKEN, (SHAKE,), {"tile": 96, "mask": SEEN}),
    "highlights": (ppa.deblur, (1.4 * SHAKEN).clip(0, 1), (SHAKE,), {}),
    "learned, with a mask": (ppa.deblur, SHAKEN, (SHAKE,), {"model": "learned", "mask": SEEN}),
    "l1": (ppa.deblur, SHAKEN, (SHAKE,), {"fidelity": "l1"}),
    "a volume of counts": (ppa.deblur, COUNTS, (PSF,), {"ndim": 3, "fidelity": "poisson"}),
}


@pytest.mark.gpu
@pytest.mark.parametrize("name", CALLS)
def test_a_gpu_restores_as_the_cpu_does(name):
    restore, image, kernel, options = CALLS[name]
    image = image.astype(np.float32)
    found, expected = (restore(image, *kernel, **options, device=on) for on in ("cuda", "cpu"))
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(image - expected)


@pytest.mark.gpu
def test_the_command_finds_every_kernel_right():
    assert main(["check", "--device", "cuda"]) == 0
