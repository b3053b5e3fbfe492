"""`DataConsistency`, against a dense solve."""

import pytest
import torch
from support import rand, randn

import ppa_torch as ppa
from ppa_torch import operators as op

pytestmark = pytest.mark.filterwarnings("error::ppa_torch.ConvergenceWarning")
SHAPE = (2, 1, 6, 8)
OPERATORS = {
    "holes": (lambda: rand(6, 8), op.Diagonal),
    "blur": (lambda: rand(3, 2), lambda k: op.Convolution(k, (6, 8))),
    "four blurs": (lambda: rand(4, 3, 2), lambda k: op.Convolution(k, (6, 8))),
    "downsampling": (lambda: rand(2, 1, 3, 3), lambda k: op.Downsampling(k, 2)),
    "resizing": (lambda: rand(3, 3), lambda k: op.Downsampling(k, 2, boundary="open")),
    "one coil": (lambda: rand(6, 8), op.MaskedFourier),
    "a real image": (lambda: rand(6, 8), lambda m: op.MaskedFourier(m, real=True)),
    "coils": (
        lambda: randn(3, 6, 8) + 1j * randn(3, 6, 8),
        lambda maps: op.MaskedFourier(torch.arange(8) % 2 == 0, maps, centred=True),
    ),
    "CT": (lambda: 3 * rand(4), lambda angles: op.Radon(angles, (6, 8))),
    "a cropped blur": (
        lambda: rand(3, 3),
        lambda k: op.Crop((6, 8), (4, 5)) @ op.Convolution(k, (6, 8)),
    ),
    "a function": (
        lambda: rand(8),
        lambda w: op.LinearMap(lambda x: (w * x).cumsum(-1), rand(*SHAPE)),
    ),
}


def by_matrices(z, y, A, weight, mask=None):
    def flat(t):
        return (torch.view_as_real(t) if t.is_complex() else t).flatten(1)

    units = torch.eye(flat(z).shape[1], dtype=torch.float64)
    shaped = [
        torch.view_as_complex(u.view(*z.shape[1:], 2)) if z.is_complex() else u for u in units
    ]
    root = 1 if mask is None else mask.sqrt()
    images = [root * A(u.view(z.shape[1:]).expand_as(z).contiguous()) for u in shaped]
    M, w = torch.stack([flat(each) for each in images], 2), weight.view(-1, 1, 1)
    rhs = M.mT @ flat(root * y)[..., None] + w * flat(z)[..., None]
    x = torch.linalg.solve(M.mT @ M + w * units, rhs)
    return torch.view_as_complex(x.view(*z.shape, 2)) if z.is_complex() else x.view(z.shape)


def posed(name):
    source, make = OPERATORS[name]
    source, z = source().requires_grad_(), randn(*SHAPE)
    z = z + 1j * randn(*SHAPE) if "coil" in name else z
    y = torch.randn_like(make(source)(z)).requires_grad_()
    return z.requires_grad_(), y, source, (0.1 + rand(2)).requires_grad_(), make


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", OPERATORS)
def test_the_step_and_its_gradients_are_those_of_a_dense_solve(name, masked):
    *inputs, make = z, y, source, weight, _ = posed(name)
    mask = (0.1 + rand(*y.shape)).requires_grad_() if masked else None
    inputs += [mask] * masked
    layer, results = ppa.DataConsistency(max_iter=300, tol=1e-9), []
    for x in (
        layer(z, y, make(source), weight, mask=mask),
        by_matrices(z, y, make(source), weight, mask),
    ):
        results.append((x, *torch.autograd.grad(x.abs().pow(3).sum(), inputs)))
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-6)


def test_the_default_error_is_below_tol_in_any_unit():
    z, y, maps, weight, make = (t.detach() if torch.is_tensor(t) else t for t in posed("coils"))
    exact = by_matrices(z, y, make(maps), weight)
    for unit in 1e-15, 1.0, 1e15:
        x = ppa.DataConsistency(weight)(*(unit * t.cfloat() for t in (z, y)), make(maps))
        assert (x.cdouble() / unit - exact).norm() < 1e-2 * (exact - z).norm()


def test_memory_does_not_grow_with_the_steps_and_a_short_budget_warns():
    z, y, maps, _, make = posed("coils")
    counts = []
    for steps in 2, 20:
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t, s=saved: s.append(t), lambda t: t):
            ppa.DataConsistency(max_iter=steps, tol=0)(z, y, make(maps))
        counts.append(len(saved))
    assert counts[0] == counts[1]
    with pytest.warns(ppa.ConvergenceWarning, match="2 steps"):
        ppa.DataConsistency(max_iter=2)(z, y, make(maps))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["blur", "coils", "a cropped blur"])
def test_it_compiles_whole_and_takes_transforms(name):
    z, y, source, _, make = posed(name)
    layer, results = (
        ppa.DataConsistency(0.3, max_iter=None if name == "coils" else 3, learn=True),
        [],
    )
    layer.tol = 1e-2 if name == "coils" else 0
    whole = name == "blur" or torch.__version__ >= "2.12"
    for call in layer, torch.compile(layer, fullgraph=whole, backend="aot_eager"):
        x = call(z, y, make(source))
        results.append((x, *torch.autograd.grad(x.abs().sum(), [z, y, source, layer.raw_weight])))
    torch.testing.assert_close(*results)
    layer, A = ppa.DataConsistency(0.3, max_iter=200, tol=1e-9), make(source.detach())
    slope = torch.func.jvp(lambda z: layer(z, y, A), (z.detach(),), (z.detach(),))[1]
    torch.testing.assert_close(slope, layer(z, 0 * y, A), rtol=1e-5, atol=1e-5)


def test_layouts_precisions_and_holes():
    z, y, kernel, layer = (
        torch.rand(2, 3, 8, 8),
        torch.rand(2, 3, 8, 8),
        rand(3, 3),
        ppa.DataConsistency(),
    )
    x = layer(z, y, kernel)
    torch.testing.assert_close(layer(z[0, 0], y[0, 0], kernel), x[0, 0])
    assert layer(z[:0], y[:0], kernel).shape == (0, 3, 8, 8)
    with torch.autocast("cpu", torch.bfloat16):
        found = layer(z.bfloat16().contiguous(memory_format=torch.channels_last), y, kernel)
    assert found.is_contiguous(memory_format=torch.channels_last)
    torch.testing.assert_close(found, layer(z.bfloat16().float(), y, kernel))
    holed = layer(z, y.where(y > 0.5, torch.nan), op.Identity(), mask=y > 0.5)
    torch.testing.assert_close(holed, z.where(y <= 0.5, (z + y) / 2))


def test_wrong_arguments_are_named():
    z, layer, A = torch.rand(2, 1, 8, 8), ppa.DataConsistency(), op.Identity()
    for call, message in [
        (lambda: ppa.DataConsistency(0.0), "weight"),
        (lambda: ppa.DataConsistency(max_iter=0), "max_iter"),
        (lambda: ppa.DataConsistency(learn="lam"), "learn"),
        (lambda: layer(z, z, A, torch.ones(3)), "each of the 2 samples"),
        (lambda: layer(z, z, A, -torch.ones(2)), "positive"),
        (lambda: layer(z, z, op.Downsampling(rand(2, 2), 2)), r"expected \(2, 1, 16, 16\)"),
        (lambda: layer(z.cfloat(), z, op.MaskedFourier(rand(8), real=True)), "z is complex"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
