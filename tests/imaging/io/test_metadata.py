"""Metadata across formats, and the formats that are only read."""

import struct

import imagecodecs
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from PIL import ExifTags, Image, PngImagePlugin
from support import photograph, psnr

from ppa_torch.imaging.cli._main import main
from ppa_torch.imaging.io import read_image, read_kernel, write_image

pytestmark = pytest.mark.usefixtures("in_scratch")
GREY = (255 * photograph(48)[:32].numpy()).astype("u1")
PHOTO = Image.fromarray(np.dstack([GREY, GREY // 2, GREY]))
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><a tiff:Orientation="6" rating="5"/></x:xmpmeta>'


def camera_exif():
    exif = Image.Exif()
    exif.update({274: 6, 271: "maker", ExifTags.IFD.Exif: {37500: b"note\0\1\2", 34855: 400}})
    return exif.tobytes()


@pytest.mark.parametrize("middle", [".png", ".tif", ".jpg"])
def test_metadata_survives_another_format(middle):
    PHOTO.save("a.jpg", exif=camera_exif(), xmp=XMP, dpi=(300, 150))
    write_image("b" + middle, read_image("a.jpg"))
    write_image("c.jpg", read_image("b" + middle))
    with Image.open("c.jpg") as image:
        exif = image.getexif()
        assert (image.size, image.info["dpi"], exif.get(274, 1)) == ((32, 48), (150, 300), 1)
        assert exif.get_ifd(ExifTags.IFD.Exif) == {37500: b"note\0\1\2", 34855: 400}
        assert (exif[271], image.info["xmp"]) == ("maker", XMP.replace(b'"6"', b'"1"'))
        if middle != ".tif":  # A maker note points into the block, so no byte may move.
            assert sum(a != b for a, b in zip(image.info["exif"], camera_exif(), strict=True)) == 1


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
@pytest.mark.parametrize("tag", [None, (282, 2, 3, b"72\0\0"), (274, 2, 2, b"6\0\0\0")])
def test_odd_exif_never_stops_the_pixels(tag, suffix):
    block = b"II*\0\x08\0\0\0\x01\0" + struct.pack("<HHI4s", *tag) + bytes(4) if tag else bytes(30)
    PHOTO.save("a.jpg", exif=b"Exif\0\0" + block)
    write_image("b" + suffix, read_image("a.jpg"))
    assert psnr(read_image("b" + suffix).pixels / 255, np.array(PHOTO) / 255) > 28


def test_png_text_is_kept():
    text = PngImagePlugin.PngInfo()
    text.add_text("Title", "bars")
    text.add_itxt("Author", "Zoë", zip=True)
    PHOTO.save("a.png", pnginfo=text)
    write_image("b.png", read_image("a.png"))
    assert Image.open("b.png").text == {"Title": "bars", "Author": "Zoë"}


def test_interlaced_png_files_are_read_in_silence(data, caplog):
    interlaced = [path for path in (data / "png").iterdir() if path.read_bytes()[28]]
    assert all(read_image(path).pixels.size for path in interlaced)
    assert interlaced
    assert not caplog.records


@pytest.mark.parametrize("suffix", [".webp", ".bmp", ".avif", ".heic"])
def test_other_formats_come_back_as_png(suffix):
    if suffix == ".heic":
        pytest.importorskip("pillow_heif").register_heif_opener()
    PHOTO.save("a" + suffix, quality=95, exif=camera_exif())
    assert main(["denoise", ".", "-o", "out", "--lam", "0"]) == 0
    expected = np.rot90(PHOTO, 0 if suffix == ".bmp" else -1)
    assert psnr(read_image("out/a.png").pixels / 255, expected / 255) > 30


def test_a_deep_avif_keeps_its_depth(tmp_path):
    levels = np.arange(1023 * 3, dtype="u2").reshape(33, 31, 3) // 3
    (tmp_path / "a.avif").write_bytes(imagecodecs.avif_encode(levels, 100, bitspersample=10))
    np.testing.assert_allclose(read_image("a.avif").pixels / 65535, levels / 1023, atol=1e-3)


def test_a_format_that_cannot_be_read_is_named(tmp_path):
    PHOTO.save("a", "GIF")
    (tmp_path / "b").write_bytes(b"NRRD0004" + bytes(99))
    for name, kind in ("a", "GIF"), ("b", "NRRD"):
        with pytest.raises(ValueError, match=kind):
            read_image(name)


OCTAVE = """# Created by Octave 8.4.0
# name: f
# type: function handle
@<anonymous>
@(x) x + 1


# name: psf
# type: matrix
{}


# name: sigma
# type: scalar
2
"""


def test_matlab_and_octave_kernels(tmp_path):
    kernel = np.array([[1, 2, 3], [4, 0, 6]]) / 16
    (tmp_path / "a.mat").write_text(OCTAVE.format("# rows: 2\n# columns: 3\n 1 2 3\n 4 0 6"))
    (tmp_path / "b.txt").write_text(OCTAVE.format("# ndims: 2\n 2 3\n1\n4\n2\n0\n3\n6"))
    scipy.io.savemat("c.mat", {"psf": scipy.sparse.csc_array(kernel), "about": {"a": [1, 2]}})
    scipy.io.savemat("d.mat", {"psf": kernel, "xxfunction_workspace__": np.ones(9, "u1")})
    (tmp_path / "d.mat").write_bytes((tmp_path / "d.mat").read_bytes().replace(b"xxfu", b"__fu"))
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(read_kernel(path), kernel)
