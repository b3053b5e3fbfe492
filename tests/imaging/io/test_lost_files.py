"""Writes that fail, reads that half succeed, odd names and long jobs."""

import io
import os
import resource
import signal
import struct
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import ppa_torch as ppa
from ppa_torch.imaging.cli import _restorer
from ppa_torch.imaging.cli._main import main
from ppa_torch.imaging.io import Picture, atomic_file, read_image, write_image
from ppa_torch.imaging.io._kernel_files import write_kernel

PIXELS = np.random.default_rng(0).integers(0, 256, (48, 64, 3), np.uint8)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image("in/a.png", Picture(PIXELS))


def denoise(*arguments):
    return main(["denoise", *arguments, "--lam", "0.01"])


@contextmanager
def disk_of(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def by_pillow(path):
    with atomic_file(path, overwrite=True) as file:
        Image.fromarray(PIXELS).save(file, "JPEG")


def by_the_command(path):
    if denoise(str(path), "-o", str(path), "--overwrite", "-q"):
        raise OSError("the command failed")


WRITERS = {
    "picture": lambda path: write_image(path, Picture(PIXELS), overwrite=True),
    "kernel": lambda path: write_kernel(path, torch.arange(900.0).view(30, 30), overwrite=True),
    "pillow": by_pillow,
    "command": by_the_command,
}


@pytest.mark.parametrize(
    "name",
    [
        "picture.png",
        "picture.jpg",
        "picture.tif",
        "kernel.npy",
        "kernel.txt",
        "kernel.png",
        "kernel.tif",
        "pillow.jpg",
        "command.jpg",
        "command.tif",
        "command.png",
    ],
)
def test_a_write_cut_at_any_byte_leaves_the_old_file(name, capsys):
    path = Path(name)
    if path.stem == "command":
        write_image(path, Picture(PIXELS))
    old = path.read_bytes() if path.exists() else b"old"
    WRITERS[path.stem](path)
    size = path.stat().st_size
    path.write_bytes(old)
    for room in [*range(0, size, size // 12), size - 1]:
        with pytest.raises(OSError, match="too large|command failed"), disk_of(room):
            WRITERS[path.stem](path)
        assert path.read_bytes() == old
        assert sorted(os.listdir()) == sorted(["in", name])


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGHUP])
def test_a_process_told_to_end_leaves_no_draft(ending):
    program = (
        "import signal, ppa_torch as ppa\n"
        "with ppa.imaging.atomic_file('in/a.png', overwrite=True):\n"
        f"    signal.raise_signal({int(ending)})"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == -ending
    assert os.listdir("in") == ["a.png"]
    np.testing.assert_array_equal(read_image("in/a.png").pixels, PIXELS)
    assert signal.getsignal(ending) == signal.SIG_DFL


@pytest.mark.parametrize(
    "outputs",
    [
        "-o b.png --save-kernel in/a.png",
        "-o b.png --compare in/../in/a.png",
        "-o b.png --compare link.png",
        "-o k.png --kernel k.png",
        "-o k.png --mask k.png",
    ],
)
def test_no_other_output_replaces_an_input(outputs, capsys):
    write_image("k.png", Picture(PIXELS[:5, :5, :1]))
    Path("link.png").symlink_to("in/a.png")
    assert main(f"deblur in/a.png {outputs} --overwrite".split()) == 2
    assert "would replace the input" in capsys.readouterr().err


@pytest.mark.parametrize("damage", ["cut", "garbled"])
def test_lost_axes_are_named(damage):
    tifffile.imwrite("a.ome.tif", np.ones((3, 2, 8, 8), "u2"), metadata={"axes": "TCYX"})
    data = Path("a.ome.tif").read_bytes()
    Path("a.ome.tif").write_bytes(
        data[:-100] if damage == "cut" else data.replace(b"<Pix", b"<<ix")
    )
    with pytest.warns(ppa.InputWarning, match="time and channels"):
        assert read_image("a.ome.tif").pixels.shape == (6, 8, 8, 1)


def test_wide_colour_goes_into_png_and_is_missed_elsewhere():
    Image.fromarray(PIXELS).save("a.avif")
    plain, data = read_image("a.avif"), Path("a.avif").read_bytes()
    start = data.index(b"nclx") + 4
    Path("a.avif").write_bytes(data[:start] + struct.pack(">HH", 9, 16) + data[start + 4 :])
    write_image("a.png", read_image("a.avif"))
    assert read_image("a.png").extras["png"] == {b"cICP": bytes([9, 16, 0, 1])}
    assert "png" not in plain.extras
    with pytest.warns(ppa.InputWarning, match="colour space"):
        write_image("a.jpg", read_image("a.avif"))


def test_heic_keeps_its_colour_and_premultiplied_alpha():
    heif = pytest.importorskip("pillow_heif")
    half = np.tile(np.array([100, 50, 20, 128], "u1"), (16, 16, 1))
    colour = {"color_primaries": 12, "transfer_characteristics": 13}
    heif.from_bytes("RGBa", (16, 16), half.tobytes()).save("a.heic", quality=-1, **colour)
    write_image("a.png", read_image("a.heic"))
    picture = read_image("a.png")
    np.testing.assert_allclose(picture.pixels[8, 8], [200, 100, 40], atol=5)
    assert picture.extras["png"][b"cICP"][0] == 12


@pytest.mark.parametrize("named_in", ["first", "second"])
def test_a_gain_map_is_missed_aloud(named_in):
    xmp, image = (
        b'<x xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/"/>',
        Image.fromarray(PIXELS),
    )
    first = {"xmp": xmp} if named_in == "first" else {}
    image.save("a.jpg", "MPO", save_all=True, append_images=[image.copy()], **first)
    Path("a.jpg").write_bytes(Path("a.jpg").read_bytes() + xmp * (named_in == "second"))
    with pytest.warns(ppa.InputWarning, match="gain map"):
        read_image("a.jpg")


def test_pillows_size_limit_is_not_ours(monkeypatch):
    Image.fromarray(PIXELS).save("a.bmp")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    np.testing.assert_array_equal(read_image("a.bmp").pixels, PIXELS)


def test_ycbcr_becomes_rgb_for_png():
    coded = Image.fromarray(PIXELS).convert("YCbCr")
    tifffile.imwrite("a.tif", np.array(coded), photometric="ycbcr", subsampling=(1, 1))
    write_image("a.png", read_image("a.tif"))
    np.testing.assert_allclose(
        read_image("a.png").pixels, np.array(coded.convert("RGB"), int), atol=1
    )
    assert denoise("a.tif", "-o", "b.jpg") == 0


@pytest.mark.parametrize("name", ["5\" & <b>'s", "Zoë", "odd\udcff\x01"])
def test_a_name_enters_ome_xml_escaped(name):
    xml = tifffile.OmeXml(UUID="0")
    xml.addimage("u2", (2, 8, 8), (2, 1, 1, 8, 8, 1), axes="TYX")
    own = '<TiffData IFD="0" PlaneCount="2"><UUID FileName="a.tif">urn:uuid:0</UUID></TiffData>'
    described = xml.tostring(declaration=True).replace('<TiffData IFD="0" PlaneCount="2"/>', own)
    tifffile.imwrite("a.tif", np.ones((2, 8, 8), "u2"), description=described, metadata=None)
    assert denoise("a.tif", "-o", f"{name}.tif") == denoise(f"{name}.tif", "-o", "b.tif") == 0
    for path, written in (f"{name}.tif", name.replace("\udcff\x01", "\ufffd" * 2)), ("b.tif", "b"):
        root = ElementTree.fromstring(tifffile.tiffcomment(path))
        assert root.find(".//{*}UUID").get("FileName") == f"{written}.tif"


def test_a_name_that_cannot_be_printed_stops_nothing(monkeypatch):
    for name in "\udcff", "\x1b[2J", "猫":
        write_image(f"in/{name}.png", Picture(PIXELS))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert denoise("in", "-o", "out") == 0
    assert sorted(os.listdir("out")) == sorted(os.listdir("in"))
    sys.stdout.seek(0)
    assert "in/\\x1b[2J.png" in sys.stdout.read()


def test_a_folder_run_again_goes_on_where_it_stopped(capsys):
    assert denoise("in", "-o", "out", "-q") == 0
    write_image("in/b.png", Picture(PIXELS))
    assert denoise("in", "-o", "out") == 0
    said = capsys.readouterr()
    assert not said.err
    assert said.out.splitlines()[1:] == ["in/b.png -> out/b.png"]
    os.utime("out/a.png", (0, 0))  # The input has changed since.
    assert denoise("in", "-o", "out") == denoise("in", "-o", "in") == 1
    assert capsys.readouterr().err.count("--overwrite") == 3


def test_a_solve_in_one_piece_shows_progress():
    shares, kernel = [], ppa.kernels.gaussian(1.5)
    large = PIXELS.repeat(8, 0).repeat(8, 1)  # A small image is done after a test or two.
    ppa.deblur(large, kernel, lam=0.01, boundary="circular", dtype="f4", progress=shares.append)
    assert len(shares) > 2
    assert shares == sorted(shares)
    assert shares[-1] == 1


def test_want_of_memory_names_the_remedy(monkeypatch, capsys):
    monkeypatch.setattr(_restorer, "denoise", lambda *_, **__: torch.empty(2**60))
    assert denoise("in", "-o", "out") == 1
    assert "--tile" in capsys.readouterr().err
