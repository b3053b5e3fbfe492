"""A kernel that is nearly right is corrected by its photograph, and a right one is left alone."""

import numpy as np
import pytest
import scipy.ndimage
import torch
from evaluate_deblur import psnr
from skimage import data

import ppa_torch as ppa
from ppa_torch.imaging.blind import rephased

SCENE = data.astronaut()[20:420:2, 60:460:2].mean(2) / 255
NOISE = 0.004


def shake(seed, side=15):
    """A kernel, and the same path with its light spread a little differently."""
    kernel = ppa.kernels.shake(15, seed=seed).double().numpy()
    kernel = np.pad(kernel, (side // 2 - 7, (side - 1) // 2 - 7))
    wrong = kernel * np.random.default_rng(seed).uniform(0.6, 1.4, kernel.shape)
    return kernel, wrong / wrong.sum()


def blurred(scene, kernel):
    noise = NOISE * np.random.default_rng(0).standard_normal(scene.shape)
    return (scipy.ndimage.convolve(scene, kernel) + noise).astype(np.float32)


def corrected(y, kernel):
    grey, kernel = torch.from_numpy(y)[None, None], torch.from_numpy(kernel).float()
    return rephased(grey, grey.isfinite(), kernel, NOISE).numpy()


@pytest.mark.parametrize(("seed", "side"), [(0, 15), (1, 16), (2, 21)])
def test_a_wrong_kernel_comes_closer_and_the_right_one_stays(seed, side):
    kernel, wrong = shake(seed, side)
    y = blurred(SCENE, kernel)
    y[50:60, 80:95] = np.nan
    found = corrected(y, wrong)
    assert np.linalg.norm(found - kernel) < 0.9 * np.linalg.norm(wrong - kernel)
    assert found.sum() == pytest.approx(1)
    assert np.array_equal(corrected(y, kernel), kernel.astype(np.float32))


def test_a_scene_in_relief_does_not_bend_the_kernel():
    soft, kernel = scipy.ndimage.gaussian_filter(SCENE, 2), shake(0)[0]
    relief = SCENE + 0.25 * (np.roll(soft, 3, 0) - np.roll(soft, -3, 0))
    found = corrected(blurred(relief, kernel), kernel)
    assert np.linalg.norm(found - kernel) < 0.03 * np.linalg.norm(kernel)


def test_a_flat_or_small_image_corrects_nothing():
    wrong = shake(0)[1].astype(np.float32)
    for y in (np.ones((100, 100), np.float32), blurred(SCENE[:60], shake(0)[0])):
        assert np.array_equal(corrected(y, wrong), wrong)


def test_the_learned_prior_gains_from_it_in_each_image_of_a_batch():
    kernel, wrong = shake(0)
    batch = np.stack([blurred(SCENE, each) for each in (kernel, wrong)])
    adjusted, plain = (
        ppa.deblur(batch, wrong, model="learned", channel_axis=None, adjust_kernel=adjust)
        for adjust in (True, False)
    )
    assert psnr(adjusted[0], SCENE) > psnr(plain[0], SCENE) + 0.5
    np.testing.assert_allclose(adjusted[1], plain[1], atol=1e-4)
