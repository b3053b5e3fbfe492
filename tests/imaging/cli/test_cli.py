import numpy as np
import pytest
import tifffile
from PIL import Image
from support import blurred, photograph, psnr, python

import ppa_torch as ppa
from ppa_torch.imaging.cli._main import main
from ppa_torch.imaging.io import Picture, read_image, write_image


@pytest.fixture(autouse=True)
def photos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y = (
        blurred(photograph(), ppa.kernels.gaussian(1.5), boundary="reflect")
        .clamp(0, 1)
        .numpy()[..., None]
    )
    write_image("in/a.png", Picture((255 * y).astype(np.uint8)))
    write_image("in/b.tif", Picture(y.astype(np.float32)))
    write_image(
        "in/c.png",
        Picture((65535 * y.repeat(3, 2)).astype(np.uint16), (65535 * y).astype(np.uint16), b"icc"),
    )
    return tmp_path


def run(line):
    return main(line.split())


@pytest.mark.parametrize("model", ["tv", "learned"])
def test_one_file_with_a_comparison(model, capsys):
    assert (
        run(f"deblur in/c.png --kernel gaussian:1.5 -o x.png --compare check.png --model {model}")
        == 0
    )
    before, after = read_image("in/c.png"), read_image("x.png")
    scores = [psnr(p.pixels[..., 0] / 65535, photograph()) for p in (before, after)]
    assert scores[1] > scores[0] + 2
    np.testing.assert_equal((after.alpha, after.profile), (before.alpha, before.profile))
    with Image.open("check.png") as comparison:
        assert comparison.width > 1000
    assert capsys.readouterr().out == "in/c.png -> x.png\n"


def test_a_bad_file_is_reported_and_the_rest_are_done(photos, capsys):
    (photos / "in/aa.png").write_bytes((photos / "in/a.png").read_bytes()[:200])
    tifffile.imwrite("in/nan.tif", np.full((20, 20), np.nan, np.float32))
    assert run("denoise in -o out -q") == 1
    assert sorted(p.name for p in (photos / "out").iterdir()) == ["a.png", "b.tif", "c.png"]
    first, second = capsys.readouterr().err.splitlines()
    assert first == "ppa-torch: in/aa.png: the PNG file is truncated"
    assert "nan.tif: image has 400 NaN" in second


def test_files_are_replaced_only_when_asked(photos, capsys):
    original = (photos / "in/a.png").read_bytes()
    assert run("denoise in/a.png -o in") == 1
    assert "--overwrite" in capsys.readouterr().err
    assert (photos / "in/a.png").read_bytes() == original
    assert run("denoise in/a.png -o in --overwrite --lam 0.1") == 0
    assert (photos / "in/a.png").read_bytes() != original


@pytest.mark.parametrize("kernel", ["gaussian:0.5,0.5,0.5", "disk:1"])
def test_stacks_with_a_mask(kernel):
    stack = np.full((6, 10, 10), 900, np.uint16)
    stack[:, 5, 5] = 0
    tifffile.imwrite("stack.tif", stack)
    Image.fromarray(stack[0] > 0).save("mask.png")
    assert run(f"deblur stack.tif -k {kernel} --mask mask.png --fidelity poisson -o x.tif") == 0
    np.testing.assert_allclose(tifffile.imread("x.tif"), np.full_like(stack, 900), atol=2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("deblur in/a.png -k missing.txt -o x.png", "no such file"),
        ("deblur in/a.png -k disk:90 -o x.png", "kernel has size"),
        ("deblur in/a.png -k gaussian:1,1,1 -o x.png", "kernel is a stack"),
        ("deblur in/c.png -k disk:2 -o x.jpg", "JPEG cannot hold"),
        ("denoise gone.png -o x.png", "gone.png: No such file"),
        ("denoise in -o x.png", "expected a folder"),
        ("denoise in in/a.png -o out", "written twice"),
        ("denoise in/a.png -o x.png --compare x.png", "written twice"),
        ("denoise in/a.png -o x.png --lam -1", "lam is -1"),
        ("denoise in/a.png -o x.png --device cuda:99", "--device cuda:99"),
    ],
)
def test_errors_take_one_line_and_write_nothing(line, message, photos, capsys):
    assert run(line) != 0
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert [p.name for p in photos.iterdir()] == ["in"]


def test_help_shows_the_kernel_forms_and_examples(capsys):
    with pytest.raises(SystemExit):
        run("deblur --help")
    assert {"disk:RADIUS,", "examples:", "--overwrite"} <= set(capsys.readouterr().out.split())


@pytest.mark.slow
def test_every_public_png_and_exif_file_goes_through(data, photos):
    assert (
        main(["denoise", str(data / "png"), str(data / "exif"), "-o", "out", "-q", "--lam", "0.01"])
        == 0
    )
    for source in [*(data / "png").iterdir(), *(data / "exif").iterdir()]:
        before, after = read_image(source), read_image(photos / "out" / source.name)
        assert (after.pixels.shape, after.pixels.dtype) == (
            before.pixels.shape,
            before.pixels.dtype,
        )
        np.testing.assert_equal((after.alpha, after.profile), (before.alpha, before.profile))
        assert (
            np.abs(after.pixels.astype(int) - before.pixels).mean()
            < 0.03 * np.iinfo(after.pixels.dtype).max
        )


@pytest.mark.slow
def test_ranks_share_a_folder_and_one_failure_stops_nobody(photos):
    (photos / "in/0.png").touch()
    result = python(
        "-m",
        "ppa_torch",
        "deblur",
        "in",
        "-k",
        "disk:2",
        "-o",
        "out",
        ranks=2,
        check=False,
        cwd=photos,
    )
    assert result.returncode != 0
    assert result.stdout.count("->") == len(list((photos / "out").iterdir())) == 3


@pytest.mark.slow
def test_compile_and_check_reach_every_kind_of_kernel(capsys):
    assert main(["compile"]) == 0
    assert main(["check"]) == 0
    report = capsys.readouterr().out
    assert report.count("agrees") == report.count("torch.float32: ") == 14
    assert main(["check", "--device", "abacus"]) == 2
