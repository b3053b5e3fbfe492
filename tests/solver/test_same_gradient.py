"""However a layer is wrapped, and whatever changes before backward, its gradient is the same."""

import random

import pytest
import torch
from contract.cases import CASES, KERNEL, Smoother
from contract.checks import difference
from support import distance, photograph, rand
from torch.utils.checkpoint import checkpoint

import ppa_torch as ppa
from ppa_torch import operators

pytestmark = pytest.mark.filterwarnings("ignore::ppa_torch.ConvergenceWarning")


def drawn(seed, names):
    """A layer with random options, and its data."""
    choice = random.Random(seed).choice
    case = CASES[names[seed % len(names)]]
    options = dict(case.fixed)
    if case.has_options:
        options["backward"] = choice(["unrolled", "checkpoint", "implicit", "jacobian-free"])
        options |= {"tol": choice([0, 1e-2]), "max_iter": choice([5, 12]), "backward_tol": 1e-2}
    return case.make("cpu", torch.float64, **options)


def gradients(x, call, y):
    return torch.autograd.grad(x.tanh().sum(), [y, *call.parameters()], materialize_grads=True)


def strided(t):
    return t if t.ndim < 2 or t.layout != torch.strided else t.mT.contiguous().mT


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(CASES)))
def test_under_torchs_checkpoints_and_hooks(seed):
    call, y = drawn(seed, list(CASES))
    expected = gradients(call(y * 1), call, y)
    difference(gradients(checkpoint(call, y * 1, use_reentrant=False), call, y), expected, 1e-5)
    checkpoint(call, y * 1, use_reentrant=True).tanh().sum().backward()
    found = [torch.zeros_like(t) if t.grad is None else t.grad for t in (y, *call.parameters())]
    difference(found, expected, 1e-5)
    for setting in (
        torch.autograd.graph.saved_tensors_hooks(torch.Tensor.detach, strided),
        ppa.fused_kernels(False),
    ):
        with setting:
            x = call(y * 1)
        difference(gradients(x, call, y), expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("edited", ["input", "output", "parameters"])
@pytest.mark.parametrize("seed", range(len(CASES)))
def test_after_an_edit_in_place_or_else_torch_raises(seed, edited):
    call, y = drawn(seed + 100 * len(edited), list(CASES))
    expected, h = gradients(call(y * 1) + 1, call, y), y * 1
    x = call(h)
    try:
        x = x.add_(1) if edited == "output" else x + 1
        with torch.no_grad():
            for tensor in {"input": [h], "parameters": call.parameters()}.get(edited, []):
                tensor.mul_(0.5)
        difference(gradients(x, call, y), expected, 1e-5)
    except RuntimeError as error:
        if "inplace" not in str(error).replace("-", "").replace("in place", "inplace"):
            raise


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_under_inductor_after_a_checkpoint(seed):
    call, y = drawn(seed, ["Lasso", "TVDeblur, learned kernel", "ConvLasso", "FeatureTV"])

    def net(y):
        return 3 * call(checkpoint(torch.sigmoid, y, use_reentrant=False)).tanh()

    torch.compiler.reset()
    found = gradients(torch.compile(net, fullgraph=True)(y), call, y)
    difference(found, gradients(net(y), call, y), 1e-5)


class Blur(torch.nn.Module):
    """As in deepinv, whose physics are given new parameters for each batch."""

    def __init__(self):
        super().__init__()
        self.register_buffer("weight", torch.tensor(0.5, dtype=torch.float64))

    def A(self, x):  # noqa: N802
        return x + self.weight * x.roll(1, -1)

    def A_adjoint(self, y):  # noqa: N802
        return y + self.weight * y.roll(-1, -1)


@pytest.mark.parametrize("backward", ["unrolled", "checkpoint", "implicit"])
@pytest.mark.parametrize("prior", ["tv", "network"])
def test_a_physics_may_change_before_backward(prior, backward):
    options, y = {"backward": backward, "tol": 0, "max_iter": 8}, rand(1, 1, 8, 8).requires_grad_()
    layer = ppa.Reconstruct(lam=0.02, **options)
    layer = layer if prior == "tv" else ppa.PlugAndPlay(Smoother(1, 1, 1).double(), **options)
    expected, physics = gradients(layer(y, Blur()), layer, y), Blur()
    x = layer(y, physics)
    physics.weight = -physics.weight
    difference(gradients(x, layer, y), expected, 1e-6)


def test_the_objective_outlasts_its_inputs():
    y, kernel = rand(2, 1, 8, 8), KERNEL.double()
    expected, solution = (
        ppa.TVDeblur().solve(*inputs, 0.02) for inputs in ((y.clone(), kernel.clone()), (y, kernel))
    )
    y.uniform_(), kernel.uniform_()
    assert distance(solution.objective, expected.objective) < 1e-12


def _coils():
    u = torch.linspace(-1, 1, 48, dtype=torch.float64)
    places = (1, 0), (-1, 0), (0, 1), (0, -1)
    maps = [-((u[:, None] - a) ** 2 + (u - b) ** 2) / 1.2 + 1j * a * u for a, b in places]
    lines = (rand(48) < 0.15) | (torch.fft.fftfreq(48, 1 / 48).abs() < 4)
    return operators.MaskedFourier(lines, torch.stack(maps).exp())


OPERATORS = {
    "coils": _coils,
    "halving": lambda: operators.Downsampling(ppa.kernels.gaussian(1.0).double(), 2),
    "holes": lambda: operators.Diagonal((rand(48, 48) < 0.4).double()),
    "blur": lambda: operators.Convolution(ppa.kernels.gaussian(1.5).double(), (48, 48)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_slope_in_lam_is_that_of_the_loss(name):
    x, A = photograph(48)[None, None], OPERATORS[name]()
    y = A(x + 0j if name == "coils" else x)
    y, layer = y + 0.01 * torch.randn_like(y), ppa.Reconstruct(A)

    def loss(power):
        return (layer(y, lam=0.03 * power.exp()) - x).abs().square().sum().log()

    def at(power):
        return torch.tensor(power, dtype=torch.float64, requires_grad=True)

    (slope,) = torch.autograd.grad(loss(zero := at(0.0)), zero)
    own = (loss(at(0.1)) - loss(at(-0.1))).detach() / 0.2
    assert float(slope) == pytest.approx(float(own), rel=0.15, abs=0.01)
