"""Blur as a camera makes it: on the light, clipped, and changing across the frame."""

import numpy as np
import pytest
import scipy.ndimage
import torch
from evaluate_deblur import psnr, shifted_psnr
from skimage import color, data

import ppa_torch as ppa
from ppa_torch.imaging.blind import Varying, _streaks, _support, straightened
from ppa_torch.imaging.restore import estimate_of

SHAKE = ppa.kernels.shake(19, seed=2).numpy()


def stored(light):
    """The sRGB curve, which the library only approximates."""
    light = light.clip(0, 1)
    return np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def night(side, lamps):
    """The light of a dim scene with this many lamps."""
    rng, grey = np.random.default_rng(0), color.rgb2gray(data.astronaut())[:side, :side]
    points = np.zeros_like(grey)
    points[tuple(rng.integers(20, side - 20, (2, lamps)))] = rng.uniform(20, 90, lamps)
    return 0.25 * grey**2.2 + scipy.ndimage.gaussian_filter(points, 0.9)


def photographed(light):
    noise = np.random.default_rng(1).normal(0, 0.004, light.shape)
    return (stored(light) + noise).clip(0, 1).astype(np.float32)[..., None]


def gain(restored, given, light):
    after, before = (shifted_psnr(x, stored(light)[..., None], 20, 8, 2) for x in (restored, given))
    return after - before


def as_images(array):
    return torch.from_numpy(np.squeeze(array)).float()[None, None]


@pytest.mark.parametrize("lamps", [0, 8])
def test_straightening_gives_the_blur_of_the_stored_values(lamps):
    light = night(200, lamps) * (1 if lamps else 4)
    y, wanted = stored(scipy.ndimage.convolve(light, SHAKE)), stored(light)
    wanted = scipy.ndimage.convolve(wanted, SHAKE)
    straight = straightened(as_images(y), as_images(SHAKE), None)[0, 0].numpy()
    assert psnr(straight, wanted) > psnr(y, wanted) + 6


def test_straightening_a_tile_turns_a_varying_blur_into_one():
    light, kernel = 4 * night(200, 0), as_images(SHAKE)
    grid = torch.cat([kernel, kernel.mT], 1)
    y = ppa.operators.VaryingConvolution(grid)(as_images(light))[0, 0].numpy()
    y, wanted = stored(y)[20:180, 90:180], scipy.ndimage.convolve(stored(light), SHAKE)
    straight = straightened(as_images(y), kernel, None, Varying(grid, (20, 90), (200, 200)))
    wanted = wanted[20:180, 90:180]
    assert psnr(straight[0, 0].numpy(), wanted) > psnr(y, wanted) + 6


def test_a_pixel_of_little_weight_barely_sways_the_straightening():
    y, kernel = as_images(stored(scipy.ndimage.convolve(4 * night(90, 0), SHAKE))), as_images(SHAKE)
    odd = torch.rand_like(y) < 0.02
    hidden, faint = (
        straightened(y.masked_fill(odd, 0.9), kernel, torch.where(odd, weight, 5.0))
        for weight in (0.0, 1e-5)
    )
    assert (hidden - faint)[~odd].abs().mean() < 1e-3


def test_a_streak_of_light_is_the_kernel():
    y = photographed(scipy.ndimage.convolve(night(300, 10), SHAKE))
    (streak,) = _streaks.commonest_streak(as_images(y), 60)
    assert _support.likeness(streak, torch.from_numpy(SHAKE)) > 0.8
    assert _streaks.commonest_streak(torch.zeros(1, 1, 60, 60), 20) == []


def test_a_night_scene_is_restored_whatever_its_unit_mask_or_frame():
    light = night(300, 10)
    y = photographed(scipy.ndimage.convolve(light, SHAKE))
    estimate = estimate_of(y)
    assert estimate.linear
    assert gain(restored := ppa.deblur(y, estimate), y, light) > 5
    assert psnr(ppa.deblur(900 * y, estimate) / 900, restored.clip(0, 1)) > 50
    seen = np.random.default_rng(0).random(y.shape) > 0.01
    holed, hot = (ppa.deblur(np.where(seen, y, odd), estimate, mask=seen) for odd in (np.nan, 50))
    assert gain(holed, y, light) > 5
    np.testing.assert_array_equal(hot, holed)
    assert torch.equal(*(estimate_of(np.where(seen, y, odd), seen).kernel for odd in (np.nan, 50)))
    y[:, 0] = 1
    assert psnr(ppa.deblur(y, estimate)[:, 4:30], restored.clip(0, 1)[:, 4:30]) > 30


def turning():
    """A photograph whose shake turns from left to right, and its scene's light."""
    light = night(512, 60)
    angles = np.linspace(-25, 25, 5)
    turned = [scipy.ndimage.rotate(np.pad(SHAKE, 3), a, reshape=False, order=1) for a in angles]
    grid = torch.from_numpy(np.stack([each / each.sum() for each in turned]))[None]
    y = ppa.operators.VaryingConvolution(grid)(as_images(light))[0, 0].numpy()
    return photographed(y), light


@pytest.mark.slow
def test_a_blur_that_turns_across_the_frame_is_followed():
    y, light = turning()
    estimate = estimate_of(y)
    followed, uniform = (ppa.deblur(y, each) for each in (estimate, estimate._replace(grid=None)))
    assert gain(followed, y, light) > max(gain(uniform, y, light) + 0.3, 3)


@pytest.mark.gpu
def test_a_gpu_follows_a_turning_blur_as_well_as_the_cpu():
    y, light = turning()
    estimate = estimate_of(y, device="cuda")
    assert estimate.linear
    assert estimate.grid is not None
    found, expected = (ppa.deblur(y, estimate, device=device) for device in ("cuda", "cpu"))
    assert psnr(found, expected.clip(0, 1)) > 45
    assert gain(found, y, light) > 3
