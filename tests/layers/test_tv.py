"""The TV layers against CVXPY, and their default settings."""

import functools
import itertools

import pytest
import torch
from support import METHODS, TVReference, blurred, photograph, rand, random_kernel
from torch.nn.functional import pad

import ppa_torch as ppa

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
BOUNDARIES = ["circular", "reflect", "open"]
OPTIONS = {
    **{
        f"{boundary} {fidelity}": {"boundary": boundary, "fidelity": fidelity}
        for boundary, fidelity in itertools.product(BOUNDARIES, ["l2", "l1", "poisson"])
    },
    "anisotropic": {"isotropic": False},
    "bounds": {"bounds": (0.3, 0.6)},
    "lam map": {"boundary": "open", "lam": "map"},
    "joint": {"channels": "joint", "shape": (3, 4, 5)},
    "joint anisotropic": {"channels": "joint", "isotropic": False, "shape": (2, 4, 5)},
    "1-D": {"ndim": 1, "boundary": "reflect", "shape": (1, 15)},
    "3-D": {"ndim": 3, "boundary": "open", "spacing": (2.0, 1.0, 0.8), "shape": (1, 3, 4, 3)},
    "everything": {
        "boundary": "reflect",
        "fidelity": "l1",
        "bounds": (0.2, 0.8),
        "channels": "joint",
        "mask": True,
        "shape": (2, 5, 4),
    },
    "denoise": {"kernel": None, "boundary": "reflect"},
    "denoise circular anisotropic": {"kernel": None, "boundary": "circular", "isotropic": False},
    "denoise bounds": {"kernel": None, "boundary": "reflect", "bounds": (0.3, 0.6)},
    "denoise l1": {"kernel": None, "boundary": "reflect", "fidelity": "l1", "lam": 0.6},
    "inpaint": {"kernel": None, "boundary": "reflect", "mask": True},
}


@functools.cache
def case(name):
    torch.manual_seed(3)
    options = dict(OPTIONS[name])
    y = rand(*options.pop("shape", (1, 6, 7)))
    kernel = options.pop("kernel", random_kernel(*(2, 3, 2)[: y.ndim - 1]))
    lam = options.pop("lam", 0.05)
    lam = 0.1 * rand(*y.shape[1:]) + 0.01 if lam == "map" else lam
    mask = rand(*y.shape[1:]) > 0.3 if options.pop("mask", False) else None
    reference = TVReference(y, kernel, lam, mask=mask, **options)
    y = y if mask is None else y.masked_fill(~mask, torch.nan)

    def solve(**solver):
        if kernel is None:
            return ppa.TVDenoise(lam, **options, **solver).solve(y, mask=mask)
        return ppa.TVDeblur(kernel, lam, **options, **solver).solve(y, mask=mask)

    return solve, reference


@pytest.mark.parametrize("method", ["admm", "cppa"])
@pytest.mark.parametrize("name", OPTIONS)
def test_agrees_with_cvxpy(name, method):
    """PDHG is C-PPA without relaxation, and meets the same optima in the test of the defaults."""
    solve, reference = case(name)
    solution = solve(method=method, tol=1e-6, max_iter=100_000)
    assert reference.value(solution.x) == pytest.approx(reference.optimum, rel=1e-6)
    assert solution.objective == pytest.approx(reference.optimum, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", OPTIONS)
def test_defaults_reach_three_digits_with_every_option(name, method):
    solve, reference = case(name)
    assert reference.value(solve(method=method).x) <= 1.001 * reference.optimum


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "name",
    [
        "circular l2",
        "anisotropic",
        "joint",
        "denoise",
        "denoise circular anisotropic",
        "denoise bounds",
    ],
)
def test_gap_bounds_the_true_error_and_closes(name, method):
    solve, reference = case(name)
    for steps in (1, 3, 10, 40, 1500):
        solution = solve(method=method, tol=0, max_iter=steps)
        assert solution.gap >= reference.value(solution.x) - reference.optimum - 1e-10
    assert solution.gap < 1e-4 * reference.optimum


@pytest.mark.parametrize("name", ["open l2", "reflect l2", "circular l1", "bounds", "inpaint"])
def test_gap_is_none_where_no_bound_is_known(name):
    assert case(name)[0]().gap is None


@functools.cache
def sweep():
    """A batch over kernels and weights, with each optimum from a long run in double precision."""
    torch.manual_seed(0)
    kernels = [ppa.kernels.gaussian(2.0), ppa.kernels.disk(3), ppa.kernels.motion(11, 30)]
    kernels = [pad(k, [(15 - len(k)) // 2] * 4).double() for k in [*kernels, ppa.kernels.shake(15)]]
    y = torch.stack([blurred(photograph(48), k) for k in kernels]).repeat_interleave(4, 0)[:, None]
    kernels = torch.stack(kernels).repeat_interleave(4, 0)[:, None]
    lam = torch.tensor([1e-4, 1e-3, 1e-2, 1e-1]).repeat(4)
    best = ppa.TVDeblur(tol=1e-5).solve(y, kernels, lam)
    return y.float(), kernels.float(), lam, best.objective


@pytest.mark.parametrize("scale", [1e-3, 1, 255])
@pytest.mark.parametrize(("method", "ceiling"), [("admm", 120), ("pdhg", 500), ("cppa", 350)])
def test_defaults_reach_three_digits_across_weights_scales_and_kernels(method, ceiling, scale):
    y, kernels, lam, optimum = sweep()
    solution = ppa.TVDeblur(method=method).solve(scale * y, kernels, scale * lam)
    assert (solution.objective / scale**2 <= 1.001 * optimum).all()
    assert solution.iterations.max() <= ceiling
    assert solution.x.dtype == torch.float32


@pytest.mark.parametrize("method", METHODS)
def test_denoising_defaults_are_certified_by_the_gap(method):
    y = (photograph() + 0.05 * torch.randn(5, 1, 64, 64)).float()
    lam = torch.tensor([1e-4, 1e-3, 1e-2, 1e-1, 0.3])
    solution = ppa.TVDenoise(method=method).solve(y, lam)
    best = ppa.TVDenoise(tol=1e-5).solve(y.double(), lam)
    assert (solution.objective <= 1.001 * (best.objective - best.gap)).all()


def test_per_sample_and_per_channel_kernels_act_on_their_own_planes():
    y, kernels = rand(2, 3, 17, 19), torch.stack([random_kernel(4, 3) for _ in range(6)])
    layer = ppa.TVDeblur(lam=0.01, tol=1e-6)
    together = layer(y, kernels.view(2, 3, 4, 3))
    apart = layer(y.view(6, 1, 17, 19), kernels[:, None])
    torch.testing.assert_close(together, apart.view_as(y), atol=2e-3, rtol=0)
    torch.testing.assert_close(layer(y[0], kernels[:3]), together[0])
