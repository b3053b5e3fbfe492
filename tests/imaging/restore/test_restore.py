"""ppa.deblur and ppa.denoise, the kernel builders and the transform."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import skimage.data
import skimage.restoration
import tifffile
import torch
from PIL import Image
from support import blurred, photograph, psnr
from support.photographs import KERNEL, shot
from torchvision import tv_tensors
from torchvision.transforms import v2

import ppa_torch as ppa
from ppa_torch.estimation import noise_level
from ppa_torch.imaging.restore._tiles import tiles


@pytest.mark.parametrize("model", ["tv", "learned"])
@pytest.mark.parametrize("dtype", ["uint8", "uint16", ">u2", "float16", "float32", "float64"])
def test_the_same_kind_comes_back_sharper(dtype, model):
    y, truth = shot(skimage.data.astronaut()[60:140, 170:260] / 255)
    top = np.iinfo(dtype).max if np.dtype(dtype).kind == "u" else 1
    image = (y.clip(0, 1) * top).astype(dtype)
    before = image.copy()
    x = ppa.deblur(image, 255 * KERNEL, model=model)
    assert (x.shape, x.dtype) == (image.shape, image.dtype)
    assert psnr(x / top, truth) > psnr(y, truth) + 4
    np.testing.assert_array_equal(image, before)
    if dtype in ("uint8", "float32"):
        tensor = ppa.deblur(
            torch.from_numpy(image).permute(2, 0, 1), torch.from_numpy(255 * KERNEL), model=model
        )
        np.testing.assert_array_equal(tensor.permute(1, 2, 0), x)


def test_views_batches_and_scales():
    y = shot(photograph().numpy())[0]
    x = ppa.deblur(y, KERNEL)
    np.testing.assert_allclose(ppa.deblur(4095 * y, KERNEL) / 4095, x, atol=1e-6)
    np.testing.assert_allclose(
        ppa.deblur(np.stack([y, 0 * y])[..., None], KERNEL)[0, ..., 0], x, atol=1e-9
    )
    assert psnr(ppa.deblur(y[::-1, ::-1], KERNEL[::-1, ::-1])[::-1, ::-1], x) > 35


@pytest.mark.parametrize("noise", [0.005, 0.01, 0.05])
def test_the_noise_estimate_and_the_chosen_weight_are_good(noise):
    y, truth = shot(skimage.data.coins()[:160, :160] / 255, noise)
    soft = blurred(photograph(128), ppa.kernels.gaussian(2.0), noise)
    assert noise_level(soft[None], soft[None], None) == pytest.approx(noise, rel=0.05)
    best = max(
        psnr(ppa.deblur(y, KERNEL, lam=noise**1.5 * 2 ** (k / 2)), truth) for k in range(-4, 4)
    )
    assert psnr(ppa.deblur(y, KERNEL), truth) > best - 0.3


@pytest.mark.parametrize("smoothing", [0, 0.55, 0.7])
def test_caution_raises_only_a_noise_that_grows_towards_low_frequencies(smoothing):
    kernel = ppa.kernels.disk(5)
    grain = np.random.default_rng(0).standard_normal((256, 256))
    grain = 0.01 * scipy.ndimage.gaussian_filter(grain, smoothing)
    y = (blurred(photograph(256), kernel, 0) + torch.from_numpy(grain))[None]
    plain, cautious = (noise_level(y, y, kernel[None], caution) for caution in (1, 1.6))
    assert cautious > 1.2 * plain if smoothing else cautious == plain
    assert cautious <= 0.0105  # Smoothing leaves the lowest frequencies as they were.


def test_the_kernel_s_zeros_bound_the_noise_that_even_texture_seems_to_be():
    kernel, draws = ppa.kernels.shake(21, 2), np.random.default_rng(0).standard_normal((256, 256))
    texture = 0.2 * torch.from_numpy(scipy.ndimage.gaussian_filter(draws, 0.7))
    y = blurred(photograph(256) + texture, kernel, 0.005)[None]
    assert noise_level(y, y, kernel[None]) < 0.012 < 0.04 < noise_level(y, y, None)


def test_denoising_and_inpainting():
    truth = photograph().numpy()
    y, seen = (
        shot(np.pad(truth, 1), 0.05, np.pad([[1.0]], 1))[0],
        np.random.default_rng(1).random(truth.shape) > 0.3,
    )
    assert psnr(ppa.denoise(y), truth) > psnr(y, truth) + 3
    assert psnr(ppa.denoise(np.where(seen, truth, np.nan), mask=seen), truth) > 28


@pytest.mark.parametrize("model", ["tv", "learned"])
def test_tiles_leave_no_seam(model):
    y = shot(skimage.data.camera()[:330, 100:400] / 255)[0].astype(np.float32)
    whole, tiled = (ppa.deblur(y, KERNEL, model=model, tile=side) for side in (1000, 150))
    assert len(tiles(y.shape, KERNEL.shape, 150)) == 9
    assert psnr(tiled, whole) > (55 if model == "tv" else 45)


@pytest.mark.parametrize("seed", range(20))
def test_tile_weights_add_up_to_one(seed):
    size, reach, side = np.random.default_rng(seed).integers([40, 1, 1], [3000, 40, 700]).tolist()
    total = torch.zeros(size)
    for tile in tiles([size], [reach], side):
        total[tile.window] += tile.weighted(torch.ones(()))
    torch.testing.assert_close(total, torch.ones(size))


def test_half_the_pixels_may_be_salt_and_pepper():
    truth, kernel = photograph(96).float(), ppa.kernels.gaussian(2.0)
    draw = torch.rand(96, 96)
    y = torch.where(draw < 0.5, (draw < 0.25).float(), blurred(truth, kernel, 0.0))
    assert (
        psnr(ppa.deblur(y, kernel, fidelity="l1", bounds=(0, 1), boundary="circular"), truth) > 23
    )


@pytest.mark.slow
def test_the_microscopy_stack_beats_richardson_lucy(data):
    y, kernel, truth = (
        tifffile.imread(data / "microscopy" / f"{n}.tif") for n in ("data", "kernel", "actual")
    )
    best = 20  # Of all counts up to 300.
    peer = skimage.restoration.richardson_lucy(y / y.max(), kernel / kernel.sum(), best, clip=False)
    ours, theirs = (
        np.corrcoef(x.ravel(), truth.ravel())[0, 1] for x in (ppa.deblur(y, kernel), peer)
    )
    assert ours > max(0.6, theirs)


@pytest.mark.parametrize(
    ("image", "kernel", "options", "message"),
    [
        (np.full((9, 9), np.nan), KERNEL, {}, "81 NaN"),
        (np.ones((5, 20)), np.ones((9, 9)), {}, "kernel has size"),
        (np.ones((9, 9)), np.ones((0, 0)), {}, "kernel has shape"),
        (np.ones((9, 9)), 0 * KERNEL, {}, "all zeros"),
        (np.ones((9, 9)), KERNEL, {"model": "cnn"}, "model is 'cnn'"),
        (np.ones((9, 9)), KERNEL, {"model": "learned", "lam": 1}, "lam needs model='tv'"),
        ("photo.png", KERNEL, {}, "image is a str"),
    ],
)
def test_bad_input_gets_a_message(image, kernel, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ppa.deblur(image, kernel, **options)


def test_kernel_builders():
    k = ppa.kernels
    for kernel in (
        k.gaussian(1.3),
        k.gaussian([1, 2, 0.5]),
        k.disk(0.2),
        k.disk(3.4),
        k.motion(8.5, 70),
        k.shake(15),
    ):
        assert kernel.min() >= 0
        assert kernel.sum() == pytest.approx(1)
        assert scipy.ndimage.center_of_mass(kernel.numpy()) == pytest.approx(
            [n // 2 for n in kernel.shape], abs=0.1
        )
    impulse = np.pad([[1.0]], 7)
    np.testing.assert_allclose(
        k.gaussian(2.0, 15), scipy.ndimage.gaussian_filter(impulse, 2, radius=7), atol=1e-8
    )
    assert k.disk(6).max() == pytest.approx(1 / (36 * np.pi), rel=0.02)
    assert k.motion(5)[2].tolist() == pytest.approx([0.2] * 5)
    assert k.motion(9, 45)[2, 6] > 0 == k.motion(9, 45)[2, 2]
    assert torch.equal(k.shake(15, 3), k.shake(15, 3))
    assert not torch.equal(k.shake(15, 3), k.shake(15, 4))


@pytest.mark.parametrize("boundary", ["reflect", "circular"])
def test_the_transform_blurs_as_scipy_does(boundary):
    x, kernel = photograph(20), torch.rand(4, 5).double()
    torch.testing.assert_close(
        ppa.transforms.BlurAndNoise(kernel, 0, boundary=boundary)(x),
        blurred(x, kernel, 0, boundary),
    )


def test_the_transform_composes_with_torchvision():
    transform = v2.Compose(
        [v2.RandomHorizontalFlip(0), ppa.transforms.BlurAndNoise(7, (0.04, 0.06))]
    )
    image, mask = (
        tv_tensors.Image(torch.full((3, 40, 40), 128, dtype=torch.uint8)),
        tv_tensors.Mask(torch.eye(40)),
    )
    out = transform({"image": image, "mask": mask, "label": 3})
    assert (type(out["image"]), out["image"].dtype, out["label"]) == (
        tv_tensors.Image,
        torch.uint8,
        3,
    )
    assert 0.035 < out["image"].float().std() / 255 < 0.065
    assert torch.equal(out["mask"], mask)
    assert transform(Image.new("RGB", (16, 12))).size == (16, 12)
