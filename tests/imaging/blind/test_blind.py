"""Deblurring with no kernel, and the pixels that no kernel explains."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from evaluate_deblur import psnr, shifted_psnr
from PIL import Image, ImageDraw
from skimage import data

import ppa_torch as ppa
from ppa_torch.imaging.blind import Photograph, _critic, _evidence, _looks, _region, _support
from ppa_torch.imaging.cli._main import main
from ppa_torch.imaging.io import Picture, read_image, read_kernel, write_image
from ppa_torch.imaging.restore import _misfits

SCENE = data.astronaut()[20:220, 120:320] / 255
SHAKE = ppa.kernels.shake(15, seed=2).numpy()
CROSS = torch.zeros(19, 19)
CROSS[9], CROSS[:, 9], CROSS[9, 9] = 0.01, 0.01, 0.64


def taken(scene, kernel, noise=0.005):
    y = scipy.ndimage.convolve(np.atleast_3d(scene), kernel[..., None])
    y = y + noise * np.random.default_rng(0).standard_normal(y.shape)
    return np.round(255 * y.clip(0, 1)).astype(np.uint8)


def gain(restored, given, truth=SCENE):
    after, before = (shifted_psnr(x / 255, truth, 15, 6, 2) for x in (restored, given))
    return after - before


def likeness(a, b):
    """The greatest correlation over all shifts, once a shift of half a pixel no longer matters."""
    a, b = (scipy.ndimage.gaussian_filter(np.pad(each, 3), 0.7) for each in (a, b))
    return scipy.signal.correlate(a, b).max() / np.linalg.norm(a) / np.linalg.norm(b)


def as_grey(pixels):
    grey = torch.from_numpy(np.atleast_3d(pixels).mean(2) / 255).float()[None, None]
    return grey, grey >= 0


def test_the_command_finds_the_shake_and_saves_it(in_scratch):
    write_image("photo.png", Picture(y := taken(SCENE, SHAKE)))
    line = "deblur photo.png -o sharp.png --save-kernel k.txt --compare check.png"
    assert main(line.split()) == 0
    assert gain(read_image("sharp.png").pixels, y) > 5
    assert likeness(read_kernel("k.txt").numpy(), SHAKE) > 0.9
    assert read_image("check.png").pixels.shape[1] > 400
    assert main([*line.split(), "--overwrite", "--kernel=disk:2"]) == 2


def test_a_batch_gets_a_kernel_each_whatever_its_unit():
    disk = ppa.kernels.disk(4).numpy()
    images = np.stack([taken(SCENE.mean(2), kernel) for kernel in (disk, SHAKE)])
    kernels = ppa.estimate_kernel(1e3 * torch.from_numpy(images).permute(0, 3, 1, 2) + 50, 21)
    assert kernels.shape == (2, 1, 21, 21)
    assert kernels.min() >= 0
    torch.testing.assert_close(kernels.sum((1, 2, 3)), torch.ones(2))
    for found, truth in zip(kernels[:, 0].numpy(), (disk, SHAKE), strict=True):
        assert likeness(found, truth) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("image", "reason"),
    [
        (data.camera()[60:220, 160:320], "looks sharp"),
        (data.brick(), "looks sharp|no kernel that was tried"),
        (data.brick().T[:300, :300], "looks sharp|no kernel that was tried"),
        (data.brick()[100:500, 50:450], "looks sharp|no kernel that was tried"),
        (data.grass()[:128, :128], "looks sharp|no kernel that was tried"),
        (taken(np.full((90, 90), 0.5), SHAKE, 0.02), "too little structure"),
        (np.tile(np.arange(90, dtype=np.uint8) // 30 * 90, (90, 1)), "too little structure"),
        (data.camera()[:40], "under 48 pixels"),
    ],
)
def test_an_image_with_no_blur_to_find_comes_back_unchanged(image, reason):
    with pytest.warns(ppa.InputWarning, match=reason):
        assert np.array_equal(ppa.deblur(image), image)


def test_a_point_with_faint_arms_or_a_soft_lens_is_no_blur_but_a_short_streak_is():
    lens = torch.tensor([[0.3, 1, 0.5], [1.2, 3, 0.9], [0.2, 1, 0.3]])
    for kernel in CROSS, lens / lens.sum(), ppa.kernels.gaussian(0.7):
        assert not _support.is_a_blur(kernel)
    for kernel in ppa.kernels.motion(3), ppa.kernels.disk(1.5):
        assert _support.is_a_blur(kernel)


@pytest.mark.slow
def test_a_barely_soft_lens_is_left_alone_and_a_softer_one_is_undone():
    barely, softer = (taken(SCENE, ppa.kernels.gaussian(sigma).numpy()) for sigma in (0.5, 0.75))
    with pytest.warns(ppa.InputWarning, match="no blur was found"):
        assert np.array_equal(ppa.deblur(barely), barely)
    assert gain(ppa.deblur(softer), softer) > 2


@pytest.mark.parametrize("angle", [0, 30, 45, 90])
def test_a_streak_in_any_direction_does_not_look_sharp(angle):
    assert _looks.looks_sharp(as_grey(data.camera())[0])
    shaken = taken(data.camera() / 255, ppa.kernels.motion(15, angle).numpy())
    assert not _looks.looks_sharp(as_grey(shaken)[0])


def test_false_arms_are_told_from_a_true_path_that_rings_on_black():
    rested = np.zeros((31, 31))
    rested[15, 15], rested[16:, 15] = 0.35, 0.65 / 15
    sharp = data.camera()[60:220, 160:320]
    page = Image.new("L", (160, 160))
    ImageDraw.Draw(page).multiline_text(
        (5, 0), "white print\non a black\nground", 255, font_size=36
    )
    false, true = (
        _critic.assess(*as_grey(image), torch.from_numpy(rested).float()).odds
        for image in (sharp, taken(np.asarray(page) / 255, rested, 0.01))
    )
    assert false < -2.5
    assert true > 1.25


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [ppa.kernels.motion(3), ppa.kernels.motion(5, 40)])
def test_a_short_streak_is_found_and_removed(kernel):
    scene = data.astronaut()[:400:2, :400:2] / 255  # A scene's own softness would count as blur.
    y = taken(scene, kernel.numpy())
    assert gain(ppa.deblur(y), y, scene) > 3


def test_a_kernel_moves_onto_the_grid_as_scipy_moves_it():
    kernel = ppa.kernels.gaussian(1.5, 15).double()
    moved = torch.from_numpy(scipy.ndimage.shift(kernel.numpy(), (0.3, -0.4)))
    torch.testing.assert_close(_support.on_grid(moved), kernel, rtol=0, atol=2e-3)


def test_even_lines_of_print_do_not_enter_the_kernel():
    rng, page = np.random.default_rng(0), Image.new("L", (300, 300), 255)
    for top in range(0, 300, 24):
        letters = "".join(rng.choice(list("abdeghkmnprsw  "), 40))
        ImageDraw.Draw(page).text((0, top), letters, 20, font_size=20)
    kernel = ppa.kernels.shake(35, seed=1).numpy()
    assert likeness(ppa.estimate_kernel(taken(np.asarray(page) / 255, kernel, 0.01)), kernel) > 0.9


def test_dense_print_on_white_paper_gives_up_its_kernel():
    rng, page = np.random.default_rng(0), Image.new("L", (260, 260), 255)
    top = 40
    while top < 260:
        size, letters = int(rng.integers(16, 50)), "".join(rng.choice(list("abdeghkmnprsw"), 30))
        ImageDraw.Draw(page).text((0, top), letters, 40, font_size=size, stroke_width=size // 16)
        top += int(0.7 * size)
    kernel = ppa.kernels.shake(37, seed=2).numpy()
    assert likeness(ppa.estimate_kernel(taken(np.asarray(page) / 255, kernel, 0.01)), kernel) > 0.9


@pytest.mark.slow
def test_a_search_that_sticks_at_one_spot_starts_again(data):
    if not (data / "lai").is_dir():
        pytest.skip("the public test images hold no lai/")
    photo = read_image(data / "lai" / "blurred" / "text_01_kernel_04.png").pixels
    kernel = read_kernel(data / "lai" / "kernels" / "kernel_04.png").numpy()
    assert likeness(ppa.estimate_kernel(photo), kernel) > 0.9


def test_the_few_edges_of_an_empty_scene_are_enough():
    page = Image.new("L", (765, 765), 20)
    ImageDraw.Draw(page).ellipse((300, 300, 540, 540), 220)
    y = taken(np.asarray(page.reduce(3)) / 255, SHAKE, 0.02)[None, None, ..., 0] / 255
    evidence = _evidence.Evidence(torch.from_numpy(y).float(), torch.from_numpy(y >= 0))
    assert evidence(torch.from_numpy(SHAKE)) > 0.02
    assert evidence(torch.from_numpy(SHAKE.T.copy())) < 0


def test_a_cloud_has_many_specks_and_a_path_few():
    specks = torch.rand(41, 41, generator=torch.Generator().manual_seed(0)) ** 4
    assert _support.speck_count(specks / specks.sum()) > 100
    assert _support.speck_count(ppa.kernels.shake(21, seed=1)) < 15


@pytest.mark.parametrize("seed", range(3))
def test_the_critic_knows_a_true_kernel_from_a_false_one_in_a_scene_that_it_never_saw(seed):
    true, other = (ppa.kernels.shake(17, seed=seed + k) for k in (0, 10))
    cloud = torch.rand(31, 31, generator=torch.Generator().manual_seed(seed)) ** 30
    photo, state = (
        as_grey(taken(data.coins()[:200, :203] / 255, true.numpy())),
        torch.get_rng_state(),
    )
    _critic._shipped.cache_clear()
    assert _critic.assess(*photo, true).odds > 1.25
    assert torch.equal(state, torch.get_rng_state())
    for false in other, cloud / cloud.sum():
        assert _critic.assess(*photo, false).odds < 0


def test_the_critic_passes_over_a_doubtful_kernel_and_stops_once_it_is_sure():
    shake, (grey, seen) = torch.from_numpy(SHAKE), as_grey(taken(SCENE, SHAKE))
    kernels = iter([shake.T, torch.lerp(shake, shake.T, 0.45), shake, CROSS])
    best = Photograph(grey, seen, seen).best_of(kernels)
    assert best.kernel is shake
    assert not best.linear
    assert next(kernels) is CROSS


@pytest.mark.slow
def test_thin_streaks_of_light_do_not_pass_for_a_short_blur(data):
    if not (data / "real").is_dir():
        pytest.skip("the public test images hold no real/")
    with pytest.warns(ppa.InputWarning, match="no blur was found"):
        ppa.estimate_kernel(read_image(data / "real" / "car4.jpg").pixels)


def test_the_rim_of_a_wide_defocus_is_not_taken_for_specks():
    disk = ppa.kernels.disk(9).numpy()
    assert likeness(ppa.estimate_kernel(taken(SCENE, disk)), disk) > 0.98


def test_a_defocus_too_wide_to_leave_any_detail_is_found():
    page = Image.new("L", (560, 420), 150)
    words = "Five quacking\nzephyrs jolt\nmy wax bed\nat 10:45"
    ImageDraw.Draw(page).multiline_text((50, 40), words, 30, font_size=70)
    disk = ppa.kernels.disk(22).numpy()
    blurred = scipy.signal.fftconvolve(np.pad(page, len(disk) // 2, "edge") / 255, disk, "valid")
    assert likeness(ppa.estimate_kernel(taken(blurred, np.ones((1, 1)))), disk) > 0.97


@pytest.mark.parametrize("turns", range(4))
def test_a_soft_line_along_one_side_is_a_frame(turns):
    grey = torch.from_numpy(taken(0.6 * SCENE[:150], SHAKE).mean(2) / 255)
    grey[0], grey[1] = 1, 0.8
    lines = _misfits._frame_lines(grey.rot90(turns)[None, None], torch.ones(1))[0, 0].rot90(-turns)
    assert lines[:2].all()
    assert not lines[2:].any()


def test_a_white_frame_line_does_not_ring():
    y = taken(0.6 * SCENE, SHAKE)
    framed = y.copy()
    framed[[0, -1]] = framed[:, [0, -1]] = 255
    assert gain(ppa.deblur(framed), y, 0.6 * SCENE) > 4


def test_masked_pixels_do_not_sway_the_estimate():
    y = taken(SCENE.mean(2), SHAKE)[..., 0] / 255
    seen = np.random.default_rng(0).random(y.shape) > 0.01
    seen[150:170, 20:80] = seen[:, 185:] = False
    assert likeness(ppa.estimate_kernel(np.where(seen, y, np.nan), mask=seen), SHAKE) > 0.9
    with pytest.warns(ppa.InputWarning, match="too little structure"):
        ppa.estimate_kernel(y, mask=np.zeros_like(seen))


def test_the_critic_sees_a_detail_that_a_specked_kernel_cannot_have_blurred():
    specks = torch.rand(21, 21, generator=torch.Generator().manual_seed(0)) ** 8
    kernel = specks / specks.sum()
    grey, seen = as_grey(taken(0.5 * SCENE.mean(2), kernel.numpy()))
    assert (clean := _critic.assess(grey, seen, kernel).odds) > 1.25
    grey[..., 100:103, 60:63] = 1
    assert _critic.assess(grey, seen, kernel).odds < clean - 1.25


def test_autocast_does_not_reach_the_estimate():
    y = torch.from_numpy(taken(SCENE.mean(2), SHAKE)[..., 0] / 255).float()
    with torch.autocast("cpu"):
        assert likeness(ppa.estimate_kernel(y).numpy(), SHAKE) > 0.9


def test_the_default_dtype_does_not_reach_the_estimate():
    torch.set_default_dtype(torch.float64)
    try:
        assert likeness(ppa.estimate_kernel(taken(SCENE, SHAKE)), SHAKE) > 0.9
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.filterwarnings("ignore::ppa_torch.InputWarning")
def test_the_largest_window_fits_the_smallest_image():
    kernel = ppa.estimate_kernel(taken(SCENE, SHAKE)[80:128, 80:128], 24)
    assert kernel.shape == (24, 24)
    assert kernel.sum() == pytest.approx(1)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="size is 99"):
        ppa.estimate_kernel(SCENE[:100], 99)
    with pytest.raises(ValueError, match="ndim is 3 and kernel is None"):
        ppa.deblur(np.zeros((60, 60, 60)), ndim=3)
    with pytest.raises(ValueError, match="NaN"):
        ppa.deblur(np.full((60, 60), np.nan))


@pytest.mark.parametrize("model", ["tv", "learned"])
@pytest.mark.parametrize(("kernel", "lamp"), [(ppa.kernels.disk(4).numpy(), 20), (SHAKE, 5)])
def test_blown_highlights_cost_little_away_from_them(kernel, lamp, model):
    dim = 0.6 * SCENE[:128, :128, 1:2]
    lit = dim.copy()
    for row, column in [(30, 40), (70, 90), (100, 30)]:
        lit[row : row + 3, column : column + 3] = lamp
    far = ~scipy.ndimage.binary_dilation(taken(lit, kernel) == 255, iterations=4)
    with_lamps, without = (
        psnr(ppa.deblur(taken(scene, kernel), kernel, model=model)[far] / 255, dim[far])
        for scene in (lit, dim)
    )
    assert with_lamps > without - 2


@pytest.mark.parametrize("kind", [ppa.PlugAndPlay, ppa.LearnedDeblur])
def test_a_large_blown_sky_leaves_no_stain(kind):
    scene = 0.4 * SCENE[..., 1:2]
    scene[:110] = 1.1
    scene[20:24, 100:104] = scene[108:112, 40:44] = 9
    restored = ppa.deblur(taken(scene, SHAKE, 0.01), SHAKE, model=kind.pretrained()) / 255
    assert restored[:100].min() > 0.85
    assert psnr(restored[130:], scene[130:]) > 33


@pytest.mark.parametrize("reach", [0, 1, 2, 5, 40])
def test_the_running_maximum_equals_scipys(reach):
    values = torch.rand(1, 1, 13, 17)
    expected = scipy.ndimage.maximum_filter(values[0, 0].numpy(), 2 * reach + 1, mode="nearest")
    assert np.array_equal(_region.greatest_within(values, reach)[0, 0], expected)


def test_a_halved_kernel_has_the_same_low_frequencies():
    kernel = ppa.kernels.gaussian(3.0)
    assert _support.radius(_support.halved(kernel)) == pytest.approx(1.5 * 2**0.5, rel=0.03)
