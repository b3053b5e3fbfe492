"""The command on volumes in blocks, on microscopes' files, and on FITS and NIfTI."""

import struct
import sys

import numpy as np
import pytest
import tifffile

import ppa_torch as ppa
from ppa_torch.imaging.cli import _draft, _streaming, main

zarr = pytest.importorskip("zarr")
pytestmark = pytest.mark.usefixtures("in_scratch")
STACK = (
    np.random.default_rng(0).poisson(50 + 100 * np.indices((2, 2, 6, 40, 24))[3] // 20).astype("u2")
)
FACTS = {
    "axes": "TCZYX",
    **{f"PhysicalSize{axis}": size for axis, size in zip("ZYX", (0.3, 0.1, 0.1), strict=True)},
    "Channel": {"Name": ["DAPI", "GFP"], "EmissionWavelength": [461, 509]},
}


def run(line):
    return main([*line.split(), "-q"])


def write_stack():
    tifffile.imwrite("a.ome.tif", STACK, photometric="minisblack", metadata=FACTS)


def test_ome_zarr_keeps_the_axes_the_voxel_and_the_names(tmp_path):
    write_stack()
    assert run("denoise a.ome.tif -o b.zarr") == 0
    store = zarr.open("b.zarr")
    image = store.attrs["ome"]["multiscales"][0]
    assert [axis["name"] for axis in image["axes"]] == list("tczyx")
    assert image["datasets"][0]["coordinateTransformations"][0]["scale"] == [1, 1, 0.3, 0.1, 0.1]
    expected = ppa.denoise(STACK[1, 0], ndim=3, channel_axis=None)
    np.testing.assert_array_equal(store["0"][1, 0], expected)
    assert run("denoise b.zarr --lam 0 -o c.ome.tif") == 0
    with tifffile.TiffFile("c.ome.tif") as file:
        np.testing.assert_array_equal(file.asarray(), store["0"][:])
        assert all(s in file.ome_metadata for s in ('Name="GFP"', 'SizeZ="0.3"', 'Wavelength="461'))
    assert (run("denoise a.ome.tif -o b.zarr"), run("denoise b.zarr -o b.zarr --overwrite")) == (
        1,
        0,
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.ome.tif", "b.zarr", "c.ome.tif"]


def test_a_folder_that_is_no_store_is_never_replaced(tmp_path):
    write_stack()
    (kept := tmp_path / "b.zarr" / "notes").mkdir(parents=True)
    assert run("denoise a.ome.tif -o b.zarr --overwrite") == 1
    assert kept.exists()


@pytest.mark.parametrize("target", ["b.zarr", "b.tif"])
def test_a_stopped_job_looks_unfinished_and_goes_on(target, monkeypatch, tmp_path):
    tifffile.imwrite(
        "a.tif", STACK[0].swapaxes(0, 1), imagej=True, metadata={"axes": "ZCYX", "note": "kept"}
    )
    monkeypatch.setattr(_streaming, "_LARGE", 100)
    keep, calls = _draft._keep, []

    def stopping(*given):
        calls.append(given[-1])
        if len(calls) in (3, 6):
            raise KeyboardInterrupt
        keep(*given)

    monkeypatch.setattr(_draft, "_keep", stopping)
    line = f"deblur a.tif -k gaussian:1,1,1 --tile 16 --dtype float32 -o {target}"
    assert (run(line + " --lam 1e-5"), run(line)) == (130, 130)
    assert not (tmp_path / target).exists()
    assert run(line) == 0
    assert len(calls) == 3 + 1 + 2 * 3 * 2  # Other options began anew, and the same went on.
    found = (
        zarr.open(target)["0"][0] if "zarr" in target else tifffile.imread(target).swapaxes(0, 1)
    )
    lazy = ppa.deblur(zarr.array(STACK[0, 1]), ppa.kernels.gaussian((1, 1, 1)), tile=16, dtype="f4")
    np.testing.assert_allclose(found[1], lazy.compute(), atol=1e-2)
    assert "zarr" in target or tifffile.TiffFile(target).imagej_metadata["note"] == "kept"


def test_a_scheduler_gives_the_same():
    distributed = pytest.importorskip("distributed")
    write_stack()
    with distributed.LocalCluster(
        n_workers=1, processes=False, host="127.0.0.1", protocol="tcp", dashboard_address=None
    ) as cluster:
        assert run(f"denoise a.ome.tif -o b.zarr --scheduler {cluster.scheduler_address}") == 0
    assert run("denoise a.ome.tif -o c.zarr") == 0
    np.testing.assert_array_equal(zarr.open("b.zarr")["0"][:], zarr.open("c.zarr")["0"][:])


def test_widefield_takes_each_channels_optics_from_the_file_or_the_options(monkeypatch, capsys):
    write_stack()
    line = (
        "deblur a.ome.tif -k widefield --tol 0 --max-iter 2 -o b.ome.tif --numerical-aperture 1.2"
    )
    assert run(line) == 1
    assert "give --refractive-index" in capsys.readouterr().err
    made, seen = ppa.kernels.widefield, set()
    monkeypatch.setattr(ppa.kernels, "widefield", lambda *a: seen.add(a[2:]) or made(*a))
    assert run(line + " --refractive-index 1.33") == 0
    assert sorted(seen) == [pytest.approx((wave, 1.2, 1.33)) for wave in (0.461, 0.509)]


@pytest.mark.slow
def test_real_deltavision_and_leica_files(data):
    assert run(f"denoise {data}/microscopy/toxo.dv --lam 0 -o dv.zarr") == 0
    store = zarr.open("dv.zarr")
    np.testing.assert_array_equal(
        store["0"][0], pytest.importorskip("mrc").imread(str(data / "microscopy/toxo.dv"))
    )
    assert [each["label"] for each in store.attrs["ome"]["omero"]["channels"]] == [
        "525 nm",
        "632 nm",
    ]
    assert run(f"denoise {data}/microscopy/xz.lif --lam 0 -o out/") == 0
    with tifffile.TiffFile("out/xz.ome.tif") as file:
        assert [each.axes for each in file.series] == ["TCZYX", "CZYX", "CZYX"]
        theirs = pytest.importorskip("liffile").imread(data / "microscopy/xz.lif", 1)
        np.testing.assert_array_equal(file.series[1].asarray(), theirs.transpose(1, 2, 0, 3))


def test_fits_keeps_its_header_its_tables_and_its_blanks():
    fits = pytest.importorskip("astropy.io.fits")
    image = STACK[0, 0, 0].astype(">f4")
    image[3, 4] = np.nan
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5])])
    fits.HDUList([fits.PrimaryHDU(image, fits.Header({"OBJECT": "M 31"})), table]).writeto("a.fits")
    fits.writeto("k.fits", (kernel := ppa.kernels.motion(3, 30)).numpy())
    assert run("deblur a.fits -k k.fits -o b.fits") == 0
    with fits.open("b.fits") as file:
        assert (file[0].header["OBJECT"], file[1].data["flux"]) == ("M 31", 1.5)
        expected = ppa.deblur(image, kernel, mask=np.isfinite(image))
        np.testing.assert_allclose(file[0].data, expected + 0 * image, atol=1e-2)
    fits.writeto("counts.fits", STACK[0, 0] + 40000)
    assert run("denoise counts.fits --lam 0 -o c.fits") == 0
    np.testing.assert_array_equal(fits.getdata("c.fits"), STACK[0, 0] + 40000)


def test_nifti_keeps_its_affine_and_restores_each_time_point():
    nibabel = pytest.importorskip("nibabel")
    affine = np.array([[0, 2, 0, 5], [-1, 0, 0, 6], [0, 0, 3, 7], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image(STACK.reshape(4, 6, 40, 24)[:3].T.astype("i2"), affine)
    image.header["descrip"] = b"kept"
    image.to_filename("a.nii.gz")
    assert run("denoise a.nii.gz -o out/") == 0
    found = nibabel.load("out/a.nii.gz")
    assert (found.header["descrip"], found.get_data_dtype()) == (b"kept", "i2")
    np.testing.assert_array_equal(found.affine, affine)
    expected = ppa.denoise(STACK[0, 1].astype("i2"), ndim=3, channel_axis=None)
    np.testing.assert_array_equal(found.dataobj[..., 1].T, expected)
    nibabel.Nifti1Image(np.ones((3, 4, 5), "f4"), affine).to_filename("k.nii")
    assert ppa.imaging.read_kernel("k.nii").shape == (5, 4, 3)


@pytest.mark.parametrize(
    ("start", "module", "message"),
    [
        (b"II*\0" + bytes(124) + b"DICM", "", "DICOM"),
        (b"SIMPLE  =", "astropy.io.fits", "ppa_torch[fits]"),
        (b"SIMPLE  =", "", "FITS file is truncated or damaged"),
        (b"ZISRAWFILE", "czifile", "ppa_torch[microscopy]"),
        (b"ZISRAWFILE", "", "CZI file is truncated or damaged"),
        (struct.pack("<I", 0x0ABECEDA), "", "ND2 file is truncated or damaged"),
    ],
)
def test_a_refusal_names_the_format_or_the_extra(
    start, module, message, monkeypatch, capsys, tmp_path
):
    (tmp_path / "a.bin").write_bytes(start + bytes(20))
    monkeypatch.setitem(sys.modules, module, None)
    assert run("denoise a.bin -o b.tif") == 1
    assert message in capsys.readouterr().err
