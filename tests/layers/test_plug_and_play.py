"""`PlugAndPlay`, against the loops of the papers."""

import pytest
import torch
from support import distance, rand
from torch import nn

import ppa_torch as ppa
from ppa_torch import operators as op

pytestmark = pytest.mark.filterwarnings("error::ppa_torch.ConvergenceWarning")
METHODS = ["admm", "pdhg", "cppa", "hqs", "pgd", "fista"]


class Smoother(nn.Module):
    def __init__(self):
        super().__init__()
        self.share, self.calls = nn.Parameter(torch.tensor(0.5)), []

    def forward(self, v, sigma=1.0):
        if not torch.compiler.is_compiling():
            self.calls.append((v, sigma))
        return torch.lerp(v, (v.roll(1, -1) + v.roll(-1, -1)) / 2.5, (self.share * sigma).to(v))


def scanned(side=24):
    A = op.Radon(3 * rand(6), (side, side))
    return A, A(rand(2, 1, side, side)), float(A.norm(rand(1, 1, side, side))) ** 2


@pytest.mark.parametrize("method", ["hqs", "pgd", "fista"])
def test_each_iterate_is_that_of_the_plain_loop(method):
    (A, y, L), D, x0 = scanned(), Smoother(), rand(2, 1, 24, 24)
    penalties, sigmas = (L * (1 + rand(4))).requires_grad_(), rand(4, 2).requires_grad_()
    x, ahead, expected = x0, x0, []
    for k, (rho, sigma) in enumerate(zip(penalties, sigmas, strict=True)):
        if method == "hqs":
            v = ppa.DataConsistency(tol=1e-9)(ahead, y, A, rho)
        else:
            v = ahead - A.adjoint(A(ahead) - y) / rho
        expected.append(D(v, sigma.view(2, 1, 1, 1)))
        x, ahead = (
            expected[-1],
            expected[-1] + (method == "fista") * k / (k + 3) * (expected[-1] - x),
        )
    layer = ppa.PlugAndPlay(D, method=method, max_iter=4, inner_tol=1e-9)
    found = layer(y, A, x0, penalty=penalties, sigma=sigmas, iterates=True)
    results = [
        (each, *torch.autograd.grad(each.square().sum(), [penalties, sigmas, D.share]))
        for each in (found, torch.stack(expected))
    ]
    torch.testing.assert_close(*results)


def test_all_methods_but_hqs_share_a_fixed_point_and_its_gradient():
    (A, y, L), results = scanned(8), []
    mask = rand(*y.shape) > 0.2
    for method in "admm", "pdhg", "pgd", "fista":
        layer = ppa.PlugAndPlay(
            Smoother(),
            L,
            0.9,
            method=method,
            backward="implicit",
            tol=1e-9,
            learn=["penalty", "sigma"],
        ).double()
        x = layer(y.where(mask, torch.nan), A, mask=mask)
        results.append(
            torch.cat(
                [t.flatten() for t in (x, *torch.autograd.grad(x.sum(), [*layer.parameters()]))]
            )
        )
    assert all(distance(each, results[0]) < 1e-4 for each in results)


@pytest.mark.parametrize("method", METHODS)
def test_the_network_runs_once_a_step_as_the_user_set_it_up(method):
    net, y = nn.Sequential(D := Smoother(), nn.Conv2d(3, 3, 1)), torch.rand(2, 3, 8, 8)
    net[1].register_forward_hook(lambda module, inputs, output: kinds.append(output.dtype))
    layer, kinds = ppa.PlugAndPlay(net, 2.0, method=method, max_iter=3), []
    with torch.autocast("cpu", torch.bfloat16):
        x = layer(y.contiguous(memory_format=torch.channels_last), ppa.kernels.gaussian(0.5))
    assert kinds == [torch.bfloat16] * 3
    assert x.dtype == torch.float32
    assert all(v.is_contiguous(memory_format=torch.channels_last) for v, _ in D.calls)
    assert distance(layer.bfloat16()(y, ppa.kernels.gaussian(0.5)), x) < 0.05
    assert layer(y[:0], op.Identity()).shape == (0, 3, 8, 8)


def test_a_denoiser_in_any_problem_has_no_trial_run():
    y, D = rand(1, 1, 8, 8), Smoother()
    problem = ppa.Composite(
        ppa.functions.LeastSquares(y), [ppa.Term(ppa.functions.Denoiser(D, 1e-3))], y
    )
    ppa.solve(problem, ppa.ADMM(unchecked=True), tol=0, max_iter=5)
    assert [float(sigma) for _, sigma in D.calls] == pytest.approx([0.1] * 5)


@pytest.mark.parametrize(
    ("options", "most"),
    [({"method": "pgd"}, 20), ({"method": "pdhg"}, 21), ({"inner_iter": 2}, 50)],
)
def test_the_operator_is_applied_within_the_budget(options, most, monkeypatch):
    (A, y, _), calls, apply = scanned(), [], op.Radon._apply
    monkeypatch.setattr(op.Radon, "_apply", lambda *given: calls.append(1) or apply(*given))
    ppa.PlugAndPlay(Smoother(), **options)(y, A)
    assert len(calls) <= most + 1


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_it_compiles_whole(method):
    (A, y, L), results = scanned(), []
    layer = ppa.PlugAndPlay(Smoother(), [L, 2 * L], [0.5, 0.2], method=method, learn="penalty")
    torch.compiler.reset()
    for call in (
        layer,
        torch.compile(layer, fullgraph=torch.__version__ >= "2.12", backend="aot_eager"),
    ):
        x = call(y, A)
        results.append((x, *torch.autograd.grad(x.sum(), [*layer.parameters()])))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5)


def test_a_stored_pdhg_keeps_its_inner_solve():
    (A, y, _), layer = scanned(), ppa.PlugAndPlay(Smoother(), 50.0, method="pdhg", max_iter=3)
    new, state = layer(y, A), layer.state_dict()
    layer.load_state_dict({"denoisers.0.share": state["denoisers.0.share"]})
    assert torch.equal(
        layer(y, A), ppa.PlugAndPlay(Smoother(), 50.0, method=ppa.PDHG(), max_iter=3)(y, A)
    )
    layer.load_state_dict(state)
    assert torch.equal(layer(y, A), new)


def test_wrong_arguments_are_named():
    (A, y, L), D = scanned(), Smoother()
    with pytest.warns(ppa.ConvergenceWarning, match="gradient steps grow"):
        ppa.PlugAndPlay(D, L / 10, method="pgd")(y, A)
    for call, message in [
        (lambda: ppa.PlugAndPlay(D, [1.0, 2.0], max_iter=3), "penalty has 2 values"),
        (lambda: ppa.PlugAndPlay(D, [1.0, -2.0]), "penalty"),
        (lambda: ppa.PlugAndPlay(D, learn="sigma"), "sigma is None"),
        (lambda: ppa.PlugAndPlay(D)(y, A, sigma=rand(2)), r"\(1, N\)"),
        (lambda: ppa.PlugAndPlay(D)(y, A, x0=y), "x0 has shape"),
        (lambda: ppa.PlugAndPlay(D, backward="implicit")(y, A, iterates=True), "iterates"),
        (lambda: ppa.PlugAndPlay(D)(y), "operator"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["DRUNet", "TV"])
def test_deepinvs_denoisers_losses_and_trainer_work(kind):
    dinv = pytest.importorskip("deepinv")
    physics = dinv.physics.Inpainting(
        (1, 32, 32), 0.7, noise_model=dinv.physics.GaussianNoise(0.05)
    )
    layer = ppa.Reconstruct(lam=0.05, tol=0, max_iter=3, learn="lam")
    if kind == "DRUNet":
        net = dinv.models.DRUNet(1, 1, (4, 4, 4, 4), 1, pretrained=None)
        layer = ppa.PlugAndPlay(
            net, [0.1, 0.2], [0.1, 0.05], method="hqs", learn=["penalty", "sigma"]
        )
    before = [p.detach().clone() for p in layer.parameters()]
    losses = [dinv.loss.SureGaussianLoss(0.05), dinv.loss.EILoss(dinv.transform.Shift())]
    dinv.Trainer(
        layer, physics, torch.optim.Adam(layer.parameters()),
        torch.utils.data.DataLoader(list(torch.rand(2, 1, 32, 32)), 2), epochs=1, losses=losses,
        online_measurements=True, save_path=None, device="cpu", show_progress_bar=False,
    ).train()  # fmt: skip
    assert not any(map(torch.equal, before, layer.parameters()))
    split = dinv.loss.SplittingLoss(eval_n_samples=1)
    model, y = split.adapt_model(layer).train(), physics(torch.rand(2, 1, 32, 32))
    assert split(
        x_net=model(y, physics, update_parameters=True), y=y, physics=physics, model=model
    ).requires_grad
