"""`FeatureTV` against CVXPY and finite differences."""

import pytest
import torch
from benchmarks.features import activations
from support import TVReference, distance, rand, randn, saved_bytes
from support.kernels import tight, with_and_without_kernels

import ppa_torch as ppa

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
SHAPES = [(2, 2, 17), (2, 2, 5, 7), (1, 2, 3, 4, 3), (1, 2, 1, 6)]
both = pytest.mark.parametrize("isotropic", [False, True])


@both
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_values_and_gradients_are_those_of_the_solution(shape, isotropic):
    layer, y = tight(shape, isotropic, tol=1e-8, max_iter=10**6), rand(*shape).requires_grad_()
    x = layer(y)
    for c, lam in enumerate(layer.lam.tolist()):
        reference = TVReference(
            y[0, c : c + 1].detach(), None, lam, boundary="reflect", isotropic=isotropic
        )
        assert reference.value(x[0, c]) == pytest.approx(reference.optimum, rel=1e-7)

    def function(y, raw):
        return torch.func.functional_call(layer, {"raw_lam": raw}, y)

    assert torch.autograd.gradcheck(
        function, (y, layer.raw_lam), eps=1e-4, atol=1e-3, fast_mode=True
    )


@pytest.mark.parametrize("lam", [0.05, 0.9, 30.0], ids=["many cuts", "few cuts", "no cut"])
def test_a_long_signal_meets_the_conditions_of_optimality(lam):
    torch.manual_seed(0)
    y = randn(2, 70_001) * torch.linspace(1, 0.3, 70_001)
    layer = ppa.FeatureTV(2, torch.tensor(lam, dtype=y.dtype), ndim=1)
    x = layer(y.requires_grad_())
    dual, jumps = (x - y).cumsum(1) / lam, x.diff().sign()
    assert dual.abs().max() < 1 + 1e-7
    assert dual[:, -1].abs().max() < 1e-7
    assert (dual[:, :-1] - jumps)[jumps != 0].abs().max() < 1e-7
    assert distance(torch.autograd.grad(x, y, x.detach())[0], x) < 1e-12  # It averages the flats.
    y = y.detach().index_fill(1, torch.tensor(60_000), torch.nan)
    with pytest.warns(ppa.ConvergenceWarning, match="not finite"):
        assert layer(y).isnan().all()


@pytest.mark.slow
@both
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_kernels_equal_the_plain_path(shape, isotropic):
    """Conjugate gradients amplify rounding half way, so gradients are compared early and late."""
    found, expected = with_and_without_kernels(shape, isotropic)
    torch.testing.assert_close(found[0], expected[0], atol=1e-6, rtol=0)
    assert distance(found[1], expected[1]) < 1e-4
    for options in {"tol": 0, "max_iter": 12}, {"tol": 1e-8, "max_iter": 10**5}:
        results = with_and_without_kernels(shape, isotropic, **options)
        torch.testing.assert_close(*results, atol=1e-6, rtol=0)


@both
@pytest.mark.parametrize("side", [32, 14])
def test_the_defaults_are_accurate_on_activations(side, isotropic):
    y, results = activations(16, side, 4).requires_grad_(), []
    grad = torch.randn_like(y)
    for options in ({}, {"tol": 0, "max_iter": 3000}):
        x = ppa.FeatureTV(16, 0.1, isotropic=isotropic, **options)(y)
        results.append((x, torch.autograd.grad(x, y, grad)[0].flatten()))
    assert distance(results[0][0], results[1][0]) < 5e-3
    assert torch.cosine_similarity(results[0][1], results[1][1], 0) > 0.98


def test_memory_modes_and_odd_inputs():
    layer, y = ppa.FeatureTV(8, 0.1), torch.rand(3, 8, 12, 10, requires_grad=True)
    x = layer(y)
    assert saved_bytes(lambda: layer(y)) < 2.1 * y.nbytes
    torch.testing.assert_close(ppa.FeatureTV(8, 0.1, mode="sharpen")(y), 2 * y - x)
    torch.testing.assert_close(layer(y.contiguous(memory_format=torch.channels_last)), x)
    torch.testing.assert_close(torch.func.vmap(layer)(y), x)
    per_sample = torch.func.vmap(torch.func.grad(lambda v: layer(v).square().sum()))(y)
    torch.testing.assert_close(per_sample, torch.autograd.grad(x.square().sum(), y)[0])
    torch.testing.assert_close(ppa.FeatureTV(8, 1e-9)(1e-8 * y), 1e-8 * x, atol=1e-12, rtol=0)
    assert layer(y.bfloat16()).dtype == torch.bfloat16
    assert layer(y[:0]).shape == (0, 8, 12, 10)
    assert torch.autograd.grad(layer(0 * y).sum(), layer.raw_lam)[0].abs().max() == 0
    broken = y.detach().index_fill(0, torch.tensor(0), torch.nan)
    with pytest.warns(ppa.ConvergenceWarning, match="8 of 24 planes are not finite"):
        assert torch.equal(layer(broken)[1:], x[1:])
    with pytest.warns(ppa.ConvergenceWarning, match="max_iter=2"):
        ppa.FeatureTV(8, 0.1, max_iter=2)(y)
    with pytest.raises(ValueError, match=r"features has shape \(3, 4, 12, 10\)"):
        layer(y[:, :4])


@both
def test_tv_denoise_takes_many_small_planes_the_same_way(isotropic):
    y, grad = rand(2, 8, 9, 9).requires_grad_(), randn(2, 8, 9, 9)
    layer = ppa.TVDenoise(0.1, isotropic=isotropic, backward="implicit")
    exact = ppa.TVDenoise(0.1, isotropic=isotropic, tol=1e-6).solve(y)
    x, found = layer(y), layer.solve(y)
    assert (found.plan.steps, found.converged.all()) == ("TV prox", True)
    assert torch.equal(found.x, x)
    assert (found.gap <= 1e-4 * found.objective).all()
    assert ppa.TVDenoise(0.1, isotropic=isotropic).solve(y, start=found.state).iterations.max() <= 8
    assert (exact._reader.problem.objective(x) <= 1.001 * exact.objective).all()
    assert distance(*(torch.autograd.grad(t, y, grad)[0] for t in (x, exact.x))) < 0.1


def flat_planes(kind):
    y = torch.zeros(3, 1, 32, 32)
    if kind == "sparse":
        return torch.rand_like(y) * (torch.rand_like(y) < 0.01)
    for k, plane in enumerate(y[:, 0] if kind == "pieces" else ()):
        plane[5 + k : 20 + k, 8 : 18 + 2 * k] = 1
    return y + 0.5


@both
@pytest.mark.parametrize("kind", ["constant", "sparse", "pieces"])
def test_the_backward_pass_goes_on_where_the_forward_pass_stops_at_once(kind, isotropic):
    """The reference is a central difference of the solution, whose Jacobian is symmetric."""
    y = flat_planes(kind).requires_grad_()
    grad = 1e-25 * (torch.randn_like(y) + 0.2)  # Its squares would vanish.
    found = 1e25 * torch.autograd.grad(ppa.FeatureTV(1, 0.1, isotropic=isotropic)(y), y, grad)[0]
    exact = ppa.FeatureTV(1, 0.1, isotropic=isotropic, tol=0, max_iter=20_000).double()
    with torch.no_grad():
        expected = (exact(y + 1e20 * grad.double()) - exact(y - 1e20 * grad.double())) / 2e-5
    assert distance(found, expected) < (0.06 if isotropic and kind == "pieces" else 0.02)


def test_the_answer_is_the_same_with_and_without_a_gradient():
    layer, y = ppa.FeatureTV(16, 0.1), activations(16, 14, 2)
    with torch.no_grad():
        expected = layer(y)
    assert torch.equal(layer(y), expected)


def test_a_backward_pass_that_falls_short_warns():
    x = ppa.FeatureTV(1, 0.1, max_iter=12)(flat_planes("constant"))
    with pytest.warns(ppa.ConvergenceWarning, match="backward pass at max_iter=12"):
        x.backward(torch.randn_like(x))
