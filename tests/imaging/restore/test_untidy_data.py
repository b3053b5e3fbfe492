"""Noise that is not white, any units, any kind of array, and measured kernels."""

import io
import warnings

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch
from PIL import Image, ImageDraw
from support import psnr
from torchvision import tv_tensors

import ppa_torch as ppa

SCENE = skimage.data.camera()[60:188, 160:288] / 255
KERNEL = ppa.kernels.gaussian(1.2).numpy()
NOISE = np.random.default_rng(0).standard_normal(SCENE.shape)
BLURRED = scipy.ndimage.convolve(SCENE, KERNEL)
Y = (BLURRED + 0.01 * NOISE).astype("f4")
SMALL = Y[:40, :48]


def spoiled(x, kind, level):
    if kind == "smoothed":
        return x + 3 * level * scipy.ndimage.gaussian_filter(NOISE, 0.9)
    file, y = io.BytesIO(), (255 * (x + level * NOISE)).clip(0, 255).round().astype("u1")
    Image.fromarray(y).save(file, kind, quality=70)
    return np.array(Image.open(file).convert("L"))[3:, 5:] / 255  # Off the blocks' grid.


@pytest.mark.parametrize("kind", ["jpeg", "webp", "smoothed"])
def test_noise_that_is_not_white(kind):
    truth = SCENE if kind == "smoothed" else SCENE[3:, 5:]
    y = spoiled(BLURRED, kind, 0.008)
    for model in "tv", "learned":
        assert psnr(ppa.deblur(y, KERNEL, model=model), truth) > psnr(y, truth) + 1
    y = spoiled(SCENE, kind, 0.04)
    assert psnr(ppa.denoise(y), truth) > psnr(y, truth) + 1


def test_graphics_are_left_alone_but_few_photons_are_not():
    page = Image.new("L", (128, 64), 230)
    for row in range(4):
        ImageDraw.Draw(page).text((2, 15 * row), "Quick zephyrs blow, vexing", fill=20 * row)
    np.testing.assert_allclose(ppa.denoise(np.array(page)), page, atol=1)
    rate = np.pad(np.full((24, 24), 0.6), 20, constant_values=0.05)
    y = np.random.default_rng(0).poisson(rate).astype("f4")
    assert psnr(ppa.denoise(y), rate) > psnr(y, rate) + 2


@pytest.mark.parametrize("model", ["tv", "learned", "denoise"])
@pytest.mark.parametrize(("scale", "offset"), [(1e-25, 0), (3e20, 0), (7, -900), (1e-3, 1)])
def test_any_scale_and_offset_give_the_same_picture(model, scale, offset):
    def restore(y):
        return ppa.denoise(y) if model == "denoise" else ppa.deblur(y, KERNEL, model=model)

    moved = restore(SMALL * np.float32(scale) + np.float32(offset)).astype(float)
    assert psnr((moved - offset) / scale, restore(SMALL)) > 50


def test_layers_work_in_any_unit():
    y, kernel = torch.from_numpy(SMALL), torch.from_numpy(KERNEL)
    x = ppa.TVDeblur(kernel)(y)
    for scale in 1e-24, 1e22:
        assert psnr(ppa.TVDeblur(kernel)(y * scale, lam=1e-3 * scale) / scale, x) > 55
    model = ppa.LearnedDeblur.pretrained()
    assert psnr(model(4000 * y + 100, kernel).sub(100) / 4000, model(y, kernel)) > 40


def test_options_in_the_wrong_unit_get_a_message():
    counts = (4000 * SMALL).astype("u2")
    for options in {"bounds": (100, 65535)}, {"noise_std": 12}:
        with pytest.raises(ValueError, match="divide counts by 65535"):
            ppa.denoise(counts, **options)
    for image, options in (counts, {"lam": 30}), (255 * SMALL, {"bounds": (0, 1)}):
        with pytest.warns(ppa.InputWarning, match="the image spans"):
            ppa.denoise(image, **options)


def test_channel_axis_and_doubtful_guesses():
    stack = np.stack([Y[k : k + 24, :32] * (k + 1) ** 3 for k in range(5)])
    alone = np.stack([ppa.deblur(plane, KERNEL) for plane in stack])
    for axis in range(3):
        moved = ppa.deblur(np.moveaxis(stack, 0, axis), KERNEL, channel_axis=axis)
        np.testing.assert_allclose(np.moveaxis(moved, axis, 0), alone, rtol=1e-3)
    np.testing.assert_allclose(ppa.deblur(stack, KERNEL, channel_axis=None), alone, rtol=1e-3)
    for image in stack, torch.rand(9, 9, 3):
        with pytest.warns(ppa.InputWarning, match="channel_axis"):
            ppa.denoise(image)
    with pytest.raises(ValueError, match="channel_axis is 3"):
        ppa.denoise(stack, channel_axis=3)


def test_what_an_array_says_of_itself_is_honoured():
    x, dead = ppa.deblur(SMALL, KERNEL), np.eye(40, 48, dtype=bool)
    record = np.zeros(SMALL.shape, [("flag", "u1"), ("value", ">f4")])
    record["value"] = SMALL
    with warnings.catch_warnings(action="ignore"):
        kinds = [record["value"], SMALL.astype(np.longdouble), np.matrix(SMALL)]
    for image in kinds:
        result = ppa.deblur(image, KERNEL.astype(image.dtype))
        assert (type(result), result.dtype) == (type(image), image.dtype)
        np.testing.assert_allclose(result.astype(float), x, atol=1e-3)
    masked = ppa.deblur(np.ma.array(np.where(dead, 1e6, SMALL), mask=dead), KERNEL)
    np.testing.assert_array_equal(masked.mask, dead)
    assert psnr(masked.data, x) > 35
    wide = ppa.deblur((1000 * SMALL).astype("i8") + 2**40, KERNEL)
    assert psnr((wide - 2**40) / 1000, x) > 45
    assert type(ppa.denoise(tv_tensors.Image(torch.rand(9, 9, 3)))) is tv_tensors.Image
    assert ppa.TVDeblur(KERNEL.astype(">f4")).kernel.tolist() == KERNEL.tolist()


def test_named_axes_are_honoured():
    xarray = pytest.importorskip("xarray")
    image = xarray.DataArray(np.stack([SMALL] * 2, 1), dims=("y", "time", "x"), attrs={"a": 1})
    result = ppa.denoise(image)
    assert (result.dims, result.attrs) == (image.dims, image.attrs)
    np.testing.assert_allclose(result[:, 1], ppa.denoise(SMALL), atol=1e-5)


def test_peaks_that_do_not_fit_are_reported_and_can_be_kept():
    x = np.full((32, 32), 5.0)
    x[16, 16] = 2000
    y = scipy.ndimage.convolve(x, KERNEL).round().astype("u1")
    with pytest.warns(ppa.InputWarning, match="dtype"):
        assert ppa.deblur(y, KERNEL).max() == 255
    assert ppa.deblur(y, KERNEL, dtype="float32").sum() == pytest.approx(x.sum(), rel=0.01)


@pytest.mark.parametrize("grain", [0, 0.002])
def test_a_pedestal_is_removed(grain):
    psf = np.pad(KERNEL / KERNEL.max(), 8) + 0.02
    psf += grain * NOISE[: len(psf), : len(psf)]
    with pytest.warns(ppa.InputWarning, match="pedestal"):
        assert psnr(ppa.deblur(Y, psf), SCENE) > psnr(ppa.deblur(Y, KERNEL), SCENE) - 0.3
    assert psnr(ppa.deblur(Y, psf, adjust_kernel=False), SCENE) < psnr(Y, SCENE)


def test_kernels_that_are_flat_or_long_tailed_by_design_stay():
    k, radius = ppa.kernels, np.hypot(*np.ogrid[-10:11, -10:11])
    kernels = [np.ones((7, 7)), np.ones((1, 9)), k.disk(4), k.motion(15, 20), k.shake(15)]
    kernels += [k.gaussian(sigma, 9) for sigma in (2, 5, 40)]
    for kernel in *kernels, 1 / (1 + radius**2), np.exp(-radius / 4):
        used, given = (ppa.deblur(SMALL, kernel, adjust_kernel=on) for on in (True, False))
        np.testing.assert_allclose(used, given, atol=1e-5)


@pytest.mark.parametrize("scale", [0.4, 1.5])
def test_a_kernel_of_another_pixel_size(scale):
    with pytest.warns(ppa.InputWarning, match="resampled"):
        x = ppa.deblur(Y, ppa.kernels.gaussian(1.2 / scale), kernel_scale=(scale, scale))
    assert psnr(x, SCENE) > psnr(Y, SCENE) + 2.5


@pytest.mark.parametrize(("boundary", "mode"), [("open", "nearest"), ("circular", "wrap")])
def test_a_kernel_deeper_than_the_stack(boundary, mode):
    x, kernel = np.zeros((8, 20, 20)), ppa.kernels.gaussian((1.8, 1, 1)).numpy()
    x[2:6, 6:12, 8:14] = 1
    y = scipy.ndimage.convolve(x, kernel, mode=mode) + 0.003 * NOISE.ravel()[:3200].reshape(x.shape)
    wrapped = pytest.warns(ppa.InputWarning, match="larger than the image, so it was wrapped")
    with wrapped if boundary == "circular" else warnings.catch_warnings(action="error"):
        assert psnr(ppa.deblur(y, kernel, boundary=boundary), x) > psnr(y, x) + 5


@pytest.mark.parametrize("shape", [(15, 15), (16, 16), (9, 15, 15), (33, 33, 33)], ids=str)
def test_the_haze_of_a_computed_psf_is_no_pedestal(shape):
    psf = ppa.kernels.widefield(shape, (0.5, 0.065, 0.065)[-len(shape) :], 0.52, 1.2, 1.33)
    y, options = torch.rand([side + 2 for side in shape]), {"lam": 0.01, "tol": 0, "max_iter": 2}
    found, expected = (
        ppa.deblur(y, psf, channel_axis=None, adjust_kernel=adjust, **options)
        for adjust in (True, False)
    )
    torch.testing.assert_close(found, expected)
