"""TIFF files keep their axes, the meaning of their values, and their metadata."""

import struct
import tracemalloc

import numpy as np
import pytest
import scipy.ndimage
import tifffile
from PIL import Image
from support import psnr

import ppa_torch as ppa
from ppa_torch.imaging.cli._main import main
from ppa_torch.imaging.io import read_image, write_image

pytestmark = pytest.mark.usefixtures("in_scratch")


def counts(*shape, dtype="u2", low=100, high=200):
    return np.random.default_rng(0).integers(low, high, shape).astype(dtype)


def through(source="a.tif", target="b.tif", options="--lam 0"):
    assert main(f"denoise {source} -o {target} -q {options}".split()) == 0
    return target


def facts(path):
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        labels = page.photometric, page.extrasamples, page.bitspersample, page.resolution
        arrays = [(each.axes, each.asarray()) for each in file.series]
        return arrays, labels, page.colormap, file.imagej_metadata, page.description


TABLE = np.stack([np.arange(256, dtype="u2") * 257] * 3)[:, ::-1]
FILES = {
    "hyperstack": (counts(2, 3, 2, 6, 7), {"imagej": True, "metadata": {"axes": "TZCYX"}}),
    "one directory": (counts(5, 6, 7), {"imagej": True, "truncate": True, "byteorder": ">"}),
    "colour film": (counts(2, 6, 7, 3, dtype="u1"), {"imagej": True, "metadata": {"axes": "TYXS"}}),
    "table": (counts(6, 7, dtype="u1"), {"imagej": True, "colormap": TABLE}),
    "ome": (counts(2, 3, 5, 6, 7), {"ome": True, "metadata": {"axes": "CTZYX"}, "tile": (16, 16)}),
    "channels last": (counts(5, 6, 7, 2), {"metadata": {"axes": "ZYXC", "note": "kept"}}),
    "four slices": (counts(4, 6, 7), {"metadata": {"axes": "ZYX"}, "photometric": "rgb"}),
    "planar": (counts(2, 3, 6, 7), {"photometric": "rgb", "planarconfig": "separate"}),
    "extra": (counts(6, 7, 5), {"photometric": "rgb", "extrasamples": [2, 0]}),
    "ycbcr": (counts(6, 7, 3, dtype="u1"), {"photometric": "ycbcr", "subsampling": (1, 1)}),
    "lab": (counts(6, 7, 3, dtype="u1"), {"photometric": "cielab"}),
    "12 bits": (counts(6, 7), {"photometric": "miniswhite", "bitspersample": 12}),
    "packed": (counts(5, 6, 7, dtype="i2"), {"compression": "zlib", "resolution": (3, 7)}),
    "deep pages": (counts(5, 16, 16), {"volumetric": True, "tile": (16, 16)}),
}


@pytest.mark.parametrize("name", FILES)
def test_with_no_smoothing_a_file_comes_back_as_it_was(name):
    array, options = FILES[name]
    tifffile.imwrite("a.tif", array, **options)
    np.testing.assert_equal(facts(through()), facts("a.tif"))
    if name not in ("hyperstack", "ome"):
        write_image("c.tif", read_image("a.tif"))
        np.testing.assert_equal(facts("c.tif"), facts("a.tif"))


def test_only_neighbours_in_space_are_coupled():
    levels = 1000 * np.arange(1, 13).reshape(2, 3, 1, 2, 1, 1)  # Positions, times and channels.
    with tifffile.TiffWriter("a.ome.tif") as file:
        for level in levels:
            file.write((level + counts(5, 1, 8, 8)).astype("u2"), metadata={"axes": "TZCYX"})
    through("a.ome.tif", "b.ome.tif", "--lam 0.002")
    for (_, result), level in zip(facts("b.ome.tif")[0], levels, strict=True):
        np.testing.assert_allclose(result, np.broadcast_to(level + 150, result.shape), atol=6)


def test_a_time_series_with_a_psf_for_each_channel(capsys):
    truth = np.full((2, 12, 2, 24, 24), 20.0)
    truth[0, 4:8, :, 6:14, 8:16] = truth[1, 5:9, :, 12:20, 6:12] = 900
    widths = (0.8, 1.0, 1.0), (1.2, 1.8, 1.8)
    y = np.stack(
        [scipy.ndimage.gaussian_filter(truth[:, :, c], (0, *widths[c])) for c in (0, 1)], 2
    )
    y = np.random.default_rng(0).poisson(y).astype("u2")
    names = {"Channel": {"Name": ["DAPI", "GFP"]}, "PhysicalSizeZ": 0.3}
    tifffile.imwrite("a.ome.tif", y, metadata={"axes": "TZCYX", **names})
    psfs = [ppa.kernels.gaussian((2 * z, a, b), 15).numpy() for z, a, b in widths]
    sizes = {"axes": "CZYX", "PhysicalSizeZ": 150, "PhysicalSizeZUnit": "nm"}
    tifffile.imwrite("psf.ome.tif", np.stack(psfs), metadata=sizes)
    line = "deblur a.ome.tif -k psf.ome.tif --dtype float32 -o b.ome.tif"
    assert main(line.split()) == 0
    assert "resampled" in capsys.readouterr().err
    [(axes, x)], *_, description = facts("b.ome.tif")
    assert (axes, x.dtype) == ("TZCYX", "float32")
    assert all(fact in description for fact in ('Type="float"', "GFP", 'PhysicalSizeZ="0.3"'))
    for t, c in np.ndindex(2, 2):
        part = np.s_[t, :, c]
        assert psnr(x[part], truth[part]) > psnr(y[part].astype(float), truth[part]) + 5


def test_memory_follows_one_volume():
    peaks = []
    for times in 2, 2, 20:
        tifffile.imwrite("a.tif", counts(times, 8, 64, 64), imagej=True, metadata={"axes": "TZYX"})
        tracemalloc.start()
        through(options="--lam 0 --overwrite")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.25 * counts(18, 8, 64, 64).nbytes


def test_values_keep_their_meaning_in_other_formats(capsys):
    stored = counts(6, 7)
    tifffile.imwrite("a.tif", stored, photometric="miniswhite", bitspersample=12)
    np.testing.assert_array_equal(read_image("a.tif").pixels[..., 0], 4095 - stored)
    tifffile.imwrite("a.tif", stored, photometric="miniswhite", description="ImageJ=1.54f\n")
    np.testing.assert_array_equal(read_image("a.tif").pixels[..., 0], stored)
    half = np.tile(np.array([50, 20, 10, 51], "u1"), (6, 7, 1))
    tifffile.imwrite("a.tif", half, photometric="rgb", extrasamples=["assocalpha"])
    assert Image.open(through(target="b.png")).getpixel((0, 0)) == (250, 100, 50, 51)
    tifffile.imwrite("a.tif", half[..., :3], photometric="cielab")
    assert main(["denoise", "a.tif", "-o", "c.png"]) == 1
    assert "cannot hold Lab" in capsys.readouterr().err


def test_each_page_keeps_its_own_tags():
    with tifffile.TiffWriter("a.tif") as file:
        for k, plane in enumerate(counts(3, 6, 7)):
            own = [(65000, "d", 1, k / 2, True), (315, "s", 0, "Zoë".encode(), True)]
            file.write(plane, description=f"frame {k}", extratags=own, metadata=None)
    with tifffile.TiffFile(through()) as file:
        found = [(p.description, p.tags[65000].value, p.tags[315].value) for p in file.pages]
    assert found == [(f"frame {k}", k / 2, "Zoë") for k in range(3)]


@pytest.mark.parametrize(
    "description", ["<?xml version='1.0'?><OME><Ima></OME>", '{"shape": [9', "ImageJ=1\nimages=x"]
)
def test_odd_metadata_never_stops_the_pixels(description):
    extra = [(65000, "s", 0, "far away", True)]
    tifffile.imwrite("a.tif", counts(6, 7), description=description, metadata=None, extratags=extra)
    with tifffile.TiffFile("a.tif", is_shaped=False) as file:
        pointer = file.pages.first.tags[65000].offset + 8
    with open("a.tif", "r+b") as file:
        file.seek(pointer)
        file.write(struct.pack("<I", 2**30))
    np.testing.assert_array_equal(read_image(through()).pixels[..., 0], counts(6, 7))


def test_one_file_of_a_set_keeps_its_place_in_it():
    def xml(uuid):
        planes = "".join(
            f'<TiffData FirstT="{t}" IFD="0" PlaneCount="2"><UUID FileName="{name}.tif">'
            f"urn:uuid:{name}</UUID></TiffData>"
            for t, name in enumerate("az")
        )
        return (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{uuid}"><Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint16" '
            'DimensionOrder="XYZCT" SizeX="7" SizeY="6" SizeZ="2" SizeC="1" SizeT="2">'
            f'<Channel ID="Channel:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )

    for name, array in zip("az", counts(2, 2, 6, 7), strict=True):
        tifffile.imwrite(f"{name}.tif", array, description=xml(name), metadata=None)
    np.testing.assert_array_equal(tifffile.imread(through()), counts(2, 2, 6, 7))
