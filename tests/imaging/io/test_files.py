"""Image and kernel files."""

import codecs
import pickle
import struct
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps

from ppa_torch.imaging.io import Picture, atomic_file, read_image, read_kernel, write_image

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def noise(*shape, dtype=np.uint8):
    top = np.iinfo(dtype).max if np.issubdtype(dtype, np.integer) else 1
    return (np.random.default_rng(0).random(shape) * top).astype(dtype)


def assert_same(a, b):
    assert a.pixels.dtype == b.pixels.dtype
    np.testing.assert_equal((a.pixels, a.alpha, a.profile), (b.pixels, b.alpha, b.profile))


@pytest.mark.parametrize("alpha", [False, True])
@pytest.mark.parametrize(
    ("suffix", "shape", "dtype"),
    [
        *(
            (s, (5, 7, c), d)
            for s in (".png", ".tif")
            for c in (1, 3)
            for d in (np.uint8, np.uint16)
        ),
        (".tif", (5, 7, 3), np.float32),
        (".tif", (5, 7, 2), np.int16),
        (".tiff", (3, 5, 4, 1), np.float32),
        (".tiff", (4, 5, 7, 3), np.uint16),
    ],
)
def test_lossless_formats_keep_everything(tmp_path, suffix, shape, dtype, alpha):
    picture = Picture(
        noise(*shape, dtype=dtype), noise(*shape[:-1], 1, dtype=dtype) if alpha else None, PROFILE
    )
    write_image(tmp_path / f"a{suffix}", picture)
    assert_same(read_image(tmp_path / f"a{suffix}"), picture)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
def test_images_are_upright_as_a_viewer_shows_them(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif.update({274: orientation, 271: "maker"})
    Image.fromarray(noise(8, 16, 3)).save(tmp_path / f"a{suffix}", exif=exif, icc_profile=PROFILE)
    picture = read_image(tmp_path / f"a{suffix}")
    with Image.open(tmp_path / f"a{suffix}") as stored:
        np.testing.assert_array_equal(picture.pixels, ImageOps.exif_transpose(stored))
    write_image(tmp_path / f"b{suffix}", picture)
    with Image.open(tmp_path / f"b{suffix}") as written:
        assert ImageOps.exif_transpose(written).size == written.size == picture.pixels.shape[1::-1]
        assert written.info["icc_profile"] == PROFILE
        assert suffix == ".tif" or written.getexif()[271] == "maker"


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [("P", ".png"), ("P", ".tif"), ("1", ".png"), ("1", ".tif"), ("CMYK", ".jpg")],
)
def test_palettes_bits_and_ink_look_the_same_after_a_round_trip(tmp_path, mode, suffix):
    Image.fromarray(noise(2, 2, 3)).resize((32, 32)).convert(mode).save(tmp_path / f"a{suffix}")
    write_image(tmp_path / f"b{suffix}", read_image(tmp_path / f"a{suffix}"))
    with (
        Image.open(tmp_path / f"a{suffix}") as before,
        Image.open(tmp_path / f"b{suffix}") as after,
    ):
        difference = np.array(before.convert("RGB"), int) - np.array(after.convert("RGB"))
    assert abs(difference).max() <= (4 if suffix == ".jpg" else 0)


def test_an_imagej_hyperstack_keeps_its_axes_and_spacing(tmp_path):
    stack, metadata = (
        noise(4, 2, 5, 6, dtype=np.uint16),
        {"axes": "ZCYX", "spacing": 0.3, "unit": "um"},
    )
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata=metadata, resolution=(8, 8))
    picture = read_image(tmp_path / "a.tif")
    assert picture.pixels.shape == (4, 5, 6, 2)
    write_image(tmp_path / "b.tif", picture)
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        np.testing.assert_array_equal(file.asarray(), stack)
        assert (file.series[0].axes, file.imagej_metadata["spacing"]) == ("ZCYX", 0.3)
        assert file.pages.first.resolution == (8, 8)


def test_every_file_of_the_png_suite(data, tmp_path):
    paths = sorted((data / "png").glob("*.png"))
    assert paths
    for path in paths:
        picture, depth = read_image(path), path.read_bytes()[24]
        assert picture.pixels.dtype == (np.uint16 if depth == 16 else np.uint8)
        with Image.open(path) as image:
            assert (picture.alpha is not None) == image.has_transparency_data, path.name
            if image.mode.startswith("I"):
                np.testing.assert_array_equal(picture.pixels[..., 0], image, path.name)
            else:  # Pillow keeps the high byte of 16-bit colour.
                high = picture.pixels >> (8 if depth == 16 else 0)
                assert (high == np.array(image.convert("RGBA"))[..., :3]).all(), path.name
        write_image(tmp_path / path.name, picture)
        assert_same(read_image(tmp_path / path.name), picture)
        assert read_image(tmp_path / path.name).extras == picture.extras


def test_the_rotated_photograph_matches_the_upright_one(data):
    upright, rotated = (read_image(data / "exif" / f"Landscape_{n}.jpg").pixels for n in (1, 6))
    # They are compressed separately, and each shows its own number.
    assert np.corrcoef(upright.ravel(), rotated.ravel())[0, 1] > 0.98


@pytest.mark.parametrize("kept", [0.0, 0.01, 0.5, 0.9])
@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "stack.tif"])
def test_truncated_files_are_refused(tmp_path, name, kept):
    write_image(
        tmp_path / name, Picture(noise(9, 16, 16, 1) if name == "stack.tif" else noise(40, 40, 3))
    )
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: int(kept * len(whole))])
    with pytest.raises(ValueError, match="truncated|empty"):
        read_image(tmp_path / name)


def test_the_pixel_limit_is_applied_before_decoding(tmp_path):
    write_image(tmp_path / "a.png", Picture(noise(4, 4, 1)))
    whole = (tmp_path / "a.png").read_bytes()
    (tmp_path / "a.png").write_bytes(whole[:16] + struct.pack(">II", 30_000, 30_000) + whole[24:])
    tifffile.imwrite(tmp_path / "a.tif", shape=(30_000, 30_000), dtype=np.uint8)  # A sparse file.
    for name in ("a.png", "a.tif"):
        with pytest.raises(ValueError, match="30000×30000 pixels.*500,000,000"):
            read_image(tmp_path / name)


def test_a_format_that_would_lose_something_is_refused(tmp_path):
    plain = Picture(noise(4, 4, 3))
    for name, picture, lost in [
        ("a.jpg", replace(plain, alpha=noise(4, 4, 1)), "transparency"),
        ("a.jpg", Picture(noise(4, 4, 3, dtype=np.uint16)), "uint16"),
        ("a.png", Picture(noise(4, 4, 3, dtype=np.float32)), "float32"),
        ("a.png", Picture(noise(2, 4, 4, 1)), "a stack"),
        ("a.bmp", plain, "suffix"),
    ]:
        with pytest.raises(ValueError, match=lost):
            write_image(tmp_path / name, picture)
    assert not list(tmp_path.iterdir())


def test_writing_is_atomic_and_never_replaces_unasked(tmp_path):
    path = tmp_path / "a"
    with pytest.raises(FileExistsError), atomic_file(path):
        path.write_text("another process was faster")
    with pytest.raises(ZeroDivisionError), atomic_file(path, overwrite=True) as file:
        file.write(b"half" * (1 // 0))
    assert [p.read_text() for p in tmp_path.iterdir()] == ["another process was faster"]


KERNEL = np.array([[0, 0.5, 0.25], [1.25, 0, 0.5]])
TEXT = "0 0.5 0.25\n1.25 0 0.5\n"


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.replace(" ", ","),
        TEXT.replace(" ", ", ").replace("\n", "\r\n"),
        TEXT.replace(" ", "\t").replace(".", ","),
        TEXT.replace(" ", ";").replace(".", ","),
        TEXT.replace(".", ","),
        '"0","0,5","0,25"\n"1,25","0","0,5"\n',
        "[0 0.5 0.25;\n 1.25 0 5e-1];",
        "Shake 3, measured; 2×3\n\n# rows\n" + TEXT.replace(" ", ";") + ";;\n",
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        ("Unschärfe\n" + TEXT).encode("cp1252"),
    ],
)
def test_text_kernels_as_people_save_them(tmp_path, content):
    (tmp_path / "k.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    np.testing.assert_allclose(read_kernel(tmp_path / "k.csv"), KERNEL / KERNEL.sum(), atol=1e-7)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no numbers"),
        ("0 0\n0 0", "all zeros"),
        ("1 -1\n0 0", "sums to 0"),
        ("1 nan\n0 0", "NaN"),
        ("0,25\n0,5\n0,25", "ambiguous"),
        ("1,5;2.5\n1;1", "ambiguous"),
        ("1,200;35\n800;1,050", "thousands"),
        ("n/a,2,3\n4,5,6", "line 1 holds 'n/a'"),
        ("#DIV/0!,2,3\n4,5,6", "line 1 holds"),
        ("1 2 3\n4 5", "line 2 has 2 numbers"),
        ("1 2\n4 five", "line 2 holds 'five'"),
    ],
)
def test_bad_text_kernels_get_a_message(tmp_path, content, message):
    (tmp_path / "k.txt").write_text(content)
    with pytest.raises(ValueError, match=f"k.txt: .*{message}"):
        read_kernel(tmp_path / "k.txt")


def test_kernels_in_binary_files(tmp_path):
    grey = (200 * KERNEL).astype(np.uint8)
    Image.fromarray(grey).save(tmp_path / "grey.png")
    Image.fromarray(grey).convert("RGBA").save(tmp_path / "colour.png")
    np.save(tmp_path / "k.npy", np.asfortranarray(KERNEL))
    scipy.io.savemat(tmp_path / "k.mat", {"psf": KERNEL, "sigma": 2.0})
    tifffile.imwrite(tmp_path / "k.tif", KERNEL.astype(np.float32))
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(read_kernel(path), KERNEL / KERNEL.sum(), atol=1e-7)
    tifffile.imwrite(tmp_path / "stack.tif", np.ones((5, 2, 6), np.uint16))
    assert read_kernel(tmp_path / "stack.tif").shape == (5, 2, 6)


class Marker:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


def test_no_file_is_unpickled(tmp_path):
    marker = Marker(tmp_path / "unpickled")
    np.save(tmp_path / "objects.npy", np.array([marker]), allow_pickle=True)
    (tmp_path / "bare.npy").write_bytes(pickle.dumps(marker))
    torch.save(marker, tmp_path / "k.pt")
    for path in list(tmp_path.iterdir()):
        with pytest.raises(ValueError, match="kernel"):
            read_kernel(path)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    "spec", ["gaussian", "gaussian:0", "disk:1,2", "motion:x", "shake:8", "disk:1e9", "blob:2"]
)
def test_bad_specifications_get_a_message(spec):
    with pytest.raises(ValueError, match="expected|no such file"):
        read_kernel(spec)
