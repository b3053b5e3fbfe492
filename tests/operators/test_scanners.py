"""The operators of MRI, CT and resizing, against their definitions."""

import itertools
import math

import numpy as np
import pytest
import torch
from skimage import data, transform
from support import dense, distance, photograph, psnr, rand, randn
from torch.nn import functional as F

import ppa_torch as ppa
from ppa_torch import operators as op

pytestmark = pytest.mark.filterwarnings("error::ppa_torch.InputWarning")


def complex_noise(*shape):
    return torch.complex(randn(*shape), randn(*shape))


def assert_adjoint_and_normal(A, x, **close):
    y = torch.randn_like(A(x))
    torch.testing.assert_close(
        (A(x).conj() * y).sum().real, (x.conj() * A.adjoint(y)).sum().real, **close
    )
    torch.testing.assert_close(A.gram_product(x)(x), A.adjoint(A(x)), **close)


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("coils", [0, 3])
@pytest.mark.parametrize(
    ("space", "ndim", "mask"),
    [
        ((17, 19), 2, (2, 1, 17, 19)),
        ((18, 35), 2, (35,)),
        ((20, 6), 2, (20, 1)),
        ((3, 4, 5), 3, (4, 5)),
        ((4, 5, 6), 2, (4, 1, 6)),
        ((7,), 1, (7,)),
    ],
)
def test_cartesian_mri_is_numpys(space, ndim, mask, coils, centred, fused):
    x, mask, axes = complex_noise(2, 1, *space), rand(*mask), tuple(range(-ndim, 0))
    maps = complex_noise(coils, *space[-ndim:]) if coils else None
    A = op.MaskedFourier(mask, maps, centred=centred, ndim=ndim)
    seen = x if maps is None else x * maps.view(coils, *[1] * (len(space) - ndim), *space[-ndim:])
    k = np.fft.fftn(np.fft.ifftshift(seen, axes) if centred else seen, axes=axes, norm="ortho")
    with ppa.fused_kernels(fused):
        np.testing.assert_allclose(
            A(x), mask.numpy() * (np.fft.fftshift(k, axes) if centred else k)
        )
        assert_adjoint_and_normal(A, x)


@pytest.mark.slow
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("coils", [0, 2])
@pytest.mark.parametrize(("space", "ndim"), [((5, 6), 2), ((3, 4, 5), 3), ((2, 4, 5), 2)])
def test_centred_solves_agree_with_a_plain_map(space, ndim, coils, real):
    """The mask has whole lines, so with coils the data are transformed back along one axis."""
    x = randn(1, 1, *space) if real else complex_noise(1, 1, *space)
    mask = (rand(*space[:-2], 1, space[-1]) > 0.3).expand(space).double()
    maps = complex_noise(coils, *space[-ndim:]) if coils else None
    time, options = len(space) > ndim, {"ndim": len(space), "tol": 1e-9}
    A = op.MaskedFourier(mask, maps, real, True, ndim, time)
    y = A(x) + 0.1 * torch.randn_like(A(x))
    found = ppa.Reconstruct(op.MaskedFourier(mask, maps, real, True, ndim), 0.1, **options).solve(y)
    expected = ppa.Reconstruct(op.LinearMap(A, x), 0.1, **options).solve(y)
    assert found.objective == pytest.approx(float(expected.objective), rel=1e-6)
    assert (found.plan.method == "ADMM") == (not coils and not time)


def _centred_scan(**options):
    x = photograph(32)[None, None].expand(2, 1, 32, 32)
    return op.MaskedFourier(torch.ones(32), **options), op.MaskedFourier(torch.ones(32))(x)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: _centred_scan(centred=True), "centred=False"),
        (lambda: (_centred_scan()[0], torch.fft.fftshift(_centred_scan()[1])), "centred=True"),
        (lambda: (op.MaskedFourier(rand(8, 1)), rand(1, 8, 8, 2)), "view_as_complex"),
        (lambda: (op.MaskedFourier(rand(2, 8, 8), rand(2, 8, 8)), rand(2, 2, 8, 8)), "unsqueeze"),
        (lambda: (op.Radon(torch.arange(0.0, 180, 20), (4, 4)), rand(9, 6)), "radians"),
        (lambda: (op.NUFFT(rand(9, 2) - 0.5, (4, 4)), rand(9)), "radians"),
        (
            lambda: (op.Downsampling(rand(5, 5), 2), torch.arange(32.0).expand(32, 32).double()),
            'boundary="open"',
        ),
    ],
)
def test_data_in_another_convention_warn(make, words):
    A, y = make()
    with pytest.warns(ppa.InputWarning, match=words):
        ppa.Reconstruct(A, tol=0, max_iter=1)(y)


@pytest.mark.parametrize("shape", [(7,), (5, 6), (3, 4, 2)])
def test_nufft_is_its_sum(shape):
    points, maps = 2 * math.pi * (rand(20, len(shape)) - 0.5), complex_noise(2, *shape)
    A, x = op.NUFFT(points, shape, maps), complex_noise(3, 1, *shape)
    places = torch.tensor(list(itertools.product(*(range(-(n // 2), n - n // 2) for n in shape))))
    matrix = torch.exp(-1j * (points @ places.double().T)) / math.prod(shape) ** 0.5
    torch.testing.assert_close(A(x), (maps * x).flatten(2) @ matrix.T)
    assert_adjoint_and_normal(A, x)
    assert distance(torch.view_as_real(A(x.to(torch.complex64))), torch.view_as_real(A(x))) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("kind", ["NUFFT", "Radon", "fan"])
def test_gradients_reach_the_geometry(kind, adjoint):
    def apply(where, v):
        fan = {"source_distance": 9.0, "detector_distance": 3.0} if kind == "fan" else {}
        A = op.NUFFT(where, (4, 5)) if kind == "NUFFT" else op.Radon(where[:, 0], (4, 5), 6, **fan)
        return A.adjoint(v) if adjoint else A(v)

    data = complex_noise(1, 1, 3) if kind == "NUFFT" else randn(1, 1, 3, 6)
    where, v = 3 * rand(3, 2), (data if adjoint else randn(1, 1, 4, 5)).requires_grad_()
    assert torch.autograd.gradgradcheck(lambda v: apply(where, v), v)
    assert torch.autograd.gradcheck(lambda v: apply(where, v), v, check_batched_grad=True)
    assert torch.autograd.gradcheck(apply, (where.requires_grad_(), v), check_forward_ad=True)


def _blob(shape, row, column, width):
    rows, columns = (torch.arange(n, dtype=torch.float64) - n // 2 for n in shape)
    return torch.exp(-((rows[:, None] - row) ** 2 + (columns - column) ** 2) / (2 * width**2))


GEOMETRIES = [
    {},
    {"detectors": 90, "centre": 40.3, "spacing": 0.8},
    {"source_distance": 70.0, "detector_distance": 30.0, "spacing": 1.2},
]


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_radon_of_a_gaussian_is_known(geometry, fused):
    """Its integral along a line depends only on the line's distance from its middle."""
    angles, x = torch.arange(96).double() * math.pi / 48, _blob((61, 50), 6, -4, 4)[None, None]
    A, sin, cos = op.Radon(angles, (61, 50), **geometry), angles.sin(), angles.cos()
    across, along = (-4 * cos - 6 * sin)[:, None], (-4 * sin + 6 * cos)[:, None]
    place = (torch.arange(A.detectors) - A.centre) * A.spacing
    gap = across - place
    if "source_distance" in geometry:
        gap = (across * 100 - place * (70 + along)) / torch.hypot(place, torch.tensor(100.0))
    with ppa.fused_kernels(fused):
        assert distance(A(x)[0, 0], 4 * (2 * math.pi) ** 0.5 * torch.exp(-(gap**2) / 32)) < 5e-3
        assert_adjoint_and_normal(A, torch.randn_like(x))
        assert distance(A.fbp(A(x)), x) < 0.02


def test_radon_and_its_inverse_are_scikit_images():
    x, degrees = transform.resize(data.shepp_logan_phantom(), (64, 64)), np.arange(0, 180, 3.0)
    A = op.Radon(np.deg2rad(degrees), (64, 64))
    expected = transform.radon(x, degrees, circle=False)
    assert distance(A(torch.tensor(x)), expected.T) < 0.02
    inverse = transform.iradon(expected, degrees, 64, circle=False)
    # The first corner lies past the last detector, where scikit-image does not interpolate.
    assert distance(A.fbp(torch.tensor(expected.T)).flatten()[1:], inverse.ravel()[1:]) < 1e-6


def test_few_views_beat_filtered_back_projection():
    x = torch.tensor(transform.resize(data.shepp_logan_phantom(), (64, 64))).float()
    A = op.Radon(torch.arange(20) * math.pi / 20, (64, 64))
    assert psnr(ppa.Reconstruct(A, 0.05)(A(x)), x) > psnr(A.fbp(A(x)), x) + 8


@pytest.mark.parametrize("boundary", ["circular", "open"])
@pytest.mark.parametrize("factor", [2, 3, 4])
def test_a_centred_box_is_average_pooling(factor, boundary):
    x, box = randn(2, 2, 12, 24), torch.ones(factor, factor).double() / factor**2
    A = op.Downsampling(box, factor, align="centre", boundary=boundary)
    torch.testing.assert_close(A(x), F.avg_pool2d(x, factor))
    assert_adjoint_and_normal(A, x)


def test_an_open_triangle_is_torchs_resizing():
    taps, x = torch.tensor([1.0, 3, 3, 1]).double() / 8, randn(1, 2, 10, 14)
    A = op.Downsampling(taps[:, None] * taps, 2, align="centre", boundary="open")
    torch.testing.assert_close(A(x), F.interpolate(x, (5, 7), mode="bilinear", antialias=True))
    torch.testing.assert_close(dense(A.adjoint, A(x)), dense(A, x).T)


@pytest.mark.parametrize(("size", "factor"), [(5, 2), (4, 3), (5, 3)])
def test_centred_samples_of_a_ramp_do_not_shift(size, factor):
    ramp, taps = torch.arange(36.0).expand(1, 1, 36, 36), torch.ones(size, size) / size**2
    found = op.Downsampling(taps, factor, align="centre", boundary="open")(ramp)
    torch.testing.assert_close(found[..., 2:-2], F.avg_pool2d(ramp, factor)[..., 2:-2])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: op.Radon(rand(3), (8, 8), source_distance=4.0), "outside the image"),
        (lambda: op.Radon(rand(3), (8, 8))(rand(1, 1, 8, 9)), "last axes"),
        (lambda: op.Radon(rand(3), (8, 8)).fbp(rand(12, 3)), r"last axes \(3, 12\)"),
        (lambda: op.Radon(rand(3) * torch.nan, (8, 8)), "NaN"),
        (lambda: op.Radon(rand(3), 8), "a size for each axis"),
        (lambda: op.NUFFT(rand(2, 9), (8, 8)), "one column for each"),
        (lambda: op.MaskedFourier(rand(4), rand(2, 4, 4))(rand(1, 1, 2, 4, 4)), "time=True"),
        (lambda: op.Downsampling(rand(3, 3), 2, align="center"), "'centre'"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def scanned(space, centred):
    """The true maps of four coils, where the object is, and its k-space with half of the lines."""
    places = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, n) for n in space], indexing="ij"))
    wires = 2 * 1j ** torch.arange(4).view(-1, *[1] * len(space))
    maps = F.normalize(1 / (places[0] + 1j * places[-1] - wires), dim=0)
    inside = places.norm(dim=0) < 0.7
    lines = (torch.arange(space[-1]) % 2 == 0) | (torch.linspace(-1, 1, space[-1]).abs() < 0.6)
    lines = lines if centred else torch.fft.ifftshift(lines)
    A = op.MaskedFourier(lines, maps, centred=centred, ndim=len(space))
    return maps, inside, A((inside * (1 + torch.rand(space)))[None, None])


@pytest.mark.parametrize(
    ("space", "centred"), [((48, 48), True), ((45, 51), False), ((24, 20, 30), True)]
)
def test_espirit_finds_the_true_maps_up_to_a_phase(space, centred):
    maps, inside, kspace = scanned(space, centred)
    found = ppa.estimate_sensitivities(torch.cat([kspace, 1e-12 * kspace]), centred)
    assert (found.conj() * maps).sum(1).abs()[:, inside].min() > 0.995
    torch.testing.assert_close(found[0, :, inside], found[1, :, inside], atol=1e-3, rtol=0)


def test_espirit_is_sigpys():
    mri = pytest.importorskip("sigpy.mri")
    _, inside, kspace = scanned((48, 48), True)
    theirs = torch.from_numpy(mri.app.EspiritCalib(kspace[0].numpy(), show_pbar=False).run())
    assert (ppa.estimate_sensitivities(kspace)[0].conj() * theirs).sum(0).abs()[
        inside
    ].min() > 0.9999


def test_espirit_names_what_it_cannot_calibrate_on():
    kspace = scanned((48, 48), True)[2]
    for wrong, centred, message in [
        (kspace, False, "expected centred=True"),
        (kspace * (torch.arange(48) % 2 == 0), True, "at least 8"),
        (kspace.abs(), True, "complex"),
    ]:
        with pytest.raises(ValueError, match=message):
            ppa.estimate_sensitivities(wrong, centred)
