"""Dask and Zarr arrays, and the widefield PSF."""

import os
import signal
import types

import numpy as np
import pytest
import torch
from scipy import integrate, ndimage, special

import ppa_torch as ppa
from ppa_torch.imaging.restore import _lazy

da, zarr = pytest.importorskip("dask.array"), pytest.importorskip("zarr")
pytestmark = pytest.mark.filterwarnings("error::ppa_torch.InputWarning")
OPTICS = (0.3, 0.1, 0.1), 0.52, 1.2, 1.33
PSF = ppa.kernels.widefield((5, 7, 7), *OPTICS).numpy()


def cells(*shape):
    rng = np.random.default_rng(0)
    truth = 200.0 * (ndimage.gaussian_filter(rng.standard_normal(shape), 2) > 0.03) + 20
    blurred = ndimage.convolve(truth, PSF) if len(shape) == 3 else truth
    return truth, rng.poisson(blurred).astype(np.float32)


def restored(image, kernel=PSF, **options):
    options = {"channel_axis": None, "ndim": image.ndim, "tile": 32} | options
    return ppa.denoise(image, **options) if kernel is None else ppa.deblur(image, kernel, **options)


@pytest.mark.parametrize(
    ("shape", "kernel", "options"),
    [((20, 70, 40), PSF, {}), ((20, 70, 40), None, {}), ((70, 100), None, {"model": "learned"})],
)
def test_the_result_is_lazy_free_of_the_chunks_and_of_seams(shape, kernel, options):
    truth, y = cells(*shape)
    whole = restored(y, kernel, **options, tile=500)
    sources = da.from_array(y, 17), zarr.array(y, chunks=(9,) * y.ndim)
    first, second = (restored(each, kernel, **options) for each in sources)
    assert isinstance(second, da.Array)
    np.testing.assert_array_equal(first := first.compute(scheduler="sync"), second.compute())
    error = np.abs(whole - truth).mean()
    for axis in range(y.ndim):  # No plane, and so no seam, differs by much.
        planes = np.moveaxis(np.abs(first - whole), axis, 0).reshape(shape[axis], -1)
        assert planes.mean(1).max() < 0.1 * error


def test_nothing_is_read_until_it_is_computed():
    def fail():
        raise AssertionError

    lazy = restored(
        da.map_blocks(fail, chunks=((10**4,),) * 3, meta=np.empty((0,) * 3, "u2")), tile=2000
    )
    assert (lazy.shape, lazy.dtype) == ((10**4,) * 3, np.uint16)


def test_a_volume_that_is_only_sampled_gets_one_weight(monkeypatch):
    monkeypatch.setitem(_lazy._SAMPLES, 2, (3, 16))
    y = np.random.default_rng(0).standard_normal((64, 256)) * np.repeat([0.1, 1.0], 128)
    x = restored(da.from_array(y), None, tile=64).compute()
    assert x[:, :100].std() < 0.01 < y[:, :100].std()


def test_batches_channels_masks_and_types():
    y = np.stack([cells(40, 50)[1] * k for k in range(1, 5)]).reshape(2, 2, 40, 50).astype("u2")
    kernels = torch.stack([ppa.kernels.gaussian(k, 5) for k in (0.5, 1.0)])[:, None]
    options = {"channel_axis": 1, "dtype": "float32", "mask": y[0, 0] % 7 > 0, "ndim": 2}
    lazy = ppa.deblur(da.from_array(y, 13), kernels, **options)
    np.testing.assert_allclose(lazy.compute(), ppa.deblur(y, kernels, **options), atol=0.5)
    for wrong in {"kernel": None}, {"boundary": "circular"}, {"progress": print}:
        with pytest.raises(ValueError, match=r"Dask"):
            ppa.deblur(da.from_array(y), **{"kernel": kernels, **options, **wrong})


@pytest.mark.slow
def test_a_cluster_gives_the_same_even_if_a_worker_is_killed():
    distributed = pytest.importorskip("distributed")
    lazy = restored(da.from_array(cells(20, 70, 70)[1], 16))
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        victim, blocks = next(iter(client.run(os.getpid).values())), lazy.persist()
        next(distributed.as_completed(distributed.futures_of(blocks)))
        os.kill(victim, signal.SIGKILL)
        found = blocks.compute()
    np.testing.assert_allclose(found, lazy.compute(scheduler="sync"), atol=1e-2)


def test_workers_take_the_gpus_in_turn(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr("distributed.get_worker", lambda: types.SimpleNamespace(name=3))
    assert [str(_lazy.own_device(name)) for name in ("cuda", "cuda:0", None)] == [
        "cuda:1",
        "cuda:0",
        "cpu",
    ]


def test_a_known_background_is_a_lower_bound_that_is_left_out():
    truth, y = cells(12, 24, 24)
    x = ppa.deblur(y.astype("u2"), PSF, fidelity="poisson", background=20, dtype="float32")
    assert -1e-3 < x.min() < 1e-3
    assert abs(x.mean() - (truth.mean() - 20)) < 2
    with pytest.raises(ValueError, match="poisson"):
        ppa.deblur(y, PSF, background=20)


def test_the_widefield_psf_is_born_and_wolfs_integral():
    psf, k = ppa.kernels.widefield((8, 21, 12), *OPTICS).double(), 2 * np.pi / 0.52

    def intensity(z, r):
        def wave(rho):
            return (
                special.j0(k * 1.2 * r * rho)
                * np.exp(1j * k * z * (1.33**2 - (1.2 * rho) ** 2) ** 0.5)
                * rho
            )

        return abs(integrate.quad(wave, 0, 1, complex_func=True, limit=200)[0]) ** 2

    for z, y, x in [(0, 0, 0), (7, 20, 3), (4, 12, 6), (2, 10, 6)]:
        expected = intensity(0.3 * (z - 4), 0.1 * np.hypot(y - 10, x - 6)) / intensity(0, 0)
        assert psf[z, y, x] / psf[4, 10, 6] == pytest.approx(expected, rel=1e-5)


def test_it_is_the_propagated_pupil():
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(1024, 0.1)] * 2))
    axial = np.sqrt(np.maximum((1.33 / 0.52) ** 2 - frequency**2, 0))
    fields = (frequency < 1.2 / 0.52) * np.exp(
        2j * np.pi * axial * 0.3 * np.arange(-2, 3)[:, None, None]
    )
    expected = np.fft.fftshift(np.abs(np.fft.ifft2(fields)) ** 2, (1, 2))[:, 509:516, 509:516]
    np.testing.assert_allclose(PSF, expected / expected.sum(), atol=1e-3 * PSF.max())


def test_the_psf_is_differentiable_and_names_wrong_optics():
    given = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in OPTICS]
    assert torch.autograd.gradcheck(
        lambda *optics: ppa.kernels.widefield((3, 4, 5), *optics), given
    )
    for optics, message in [((520, 1.2, 1.33), "µm"), ((0.5, 1.4, 1.33), "less than")]:
        with pytest.raises(ValueError, match=message):
            ppa.kernels.widefield((5, 5), (0.1, 0.1), *optics)
