"""`ppa.cuda_graphs` changes nothing but the time. Without a GPU the graphs are emulated."""

import copy
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from contract import CASES, checks
from support.emulated_graphs import emulate
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import ppa_torch as ppa
from ppa_torch import _capture
from ppa_torch.layers import _custom_op, _replay

CLOSE = {"rtol": 1e-7, "atol": 1e-9}


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request, monkeypatch):
    if request.param == "cpu":
        emulate(monkeypatch)
    _replay._kinds.clear()
    strict = warnings.catch_warnings(action="error", category=RuntimeWarning)
    with ppa.fused_kernels(request.param == "cuda"), ppa.cuda_graphs(True, 2**32), strict:
        yield torch.device(request.param)
    _replay._kinds.clear()


@pytest.fixture
def eager_calls(monkeypatch):
    """A list that grows whenever the layer's Python code runs."""
    calls, eagerly = [], _custom_op._eagerly
    monkeypatch.setattr(_custom_op, "_eagerly", lambda *a, **k: calls.append(1) or eagerly(*a, **k))
    return calls


def images(device, count=1, side=12):
    return torch.rand(count, 1, side, side, dtype=torch.float64).to(device)


def deblurring(device, **options):
    return ppa.TVDeblur(ppa.kernels.gaussian(1.0, 5), 0.01, **options).to(device, torch.float64)


def trained(device):
    return deblurring(device, tol=0, max_iter=5, learn=["lam", "steps"])


def warmed(layer, y, **given):
    for _ in range(2):
        layer(y, **given)
    return layer


def eagerly(function, *arguments, **given):
    with ppa.cuda_graphs(False, 2**32):
        return function(*arguments, **given)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.replayed])
def test_the_contract_holds_under_emulation(name, monkeypatch):
    emulate(monkeypatch)
    with ppa.fused_kernels(False):
        checks.replays(CASES[name], torch.device("cpu"))


@pytest.mark.parametrize("count", [1, 3])
def test_each_sample_stops_where_it_would_have(device, eager_calls, count):
    layer, y = deblurring(device), images(device, count)
    warmed(layer, y, lam=torch.full((count,), 0.1).to(y))
    eager_calls.clear()
    stops = set()
    for lam in torch.tensor([[1e-3, 0.1, 0.02], [0.1, 1e-4, 0.05], [0.02, 0.02, 0.02]]).to(y):
        expected = layer.solve(y := images(device, count), lam=lam[:count])
        assert_close(layer(y, lam=lam[:count]), expected.x, **CLOSE)
        stops |= set(expected.iterations.tolist())
    assert len(stops) > 1
    assert not eager_calls


@pytest.mark.slow
def test_a_harder_problem_runs_eagerly_and_then_gets_more_blocks(device, eager_calls):
    layer, y = deblurring(device), images(device)
    warmed(layer, y, lam=1.0)
    expected = layer.solve(y, lam=3e-5)
    assert expected.iterations > 2 * layer.solve(y, lam=1.0).iterations
    for _ in range(3):
        eager_calls.clear()
        assert_close(layer(y, lam=3e-5), expected.x, **CLOSE)
    assert not eager_calls


def test_errors_and_warnings_still_come(device):
    layer, y = deblurring(device, max_iter=48), images(device)
    lam, kernel = y.new_tensor(0.1), layer.kernel
    warmed(layer, y, lam=lam, kernel=kernel)
    with pytest.raises(ValueError, match="no negative values"):
        layer(y, kernel, -lam)
    with pytest.raises(ValueError, match="all zeros"):
        layer(y, 0 * kernel, lam)
    with pytest.warns(ppa.ConvergenceWarning, match="not finite"):
        layer(y * torch.nan, kernel, lam)
    with pytest.warns(ppa.ConvergenceWarning, match="max_iter=48"):
        layer(y, kernel, 1e-5 * lam)
    with pytest.raises(ValueError, match="lam is -1"):
        trained(device)(y, lam=-1)


def test_an_operator_of_another_size_is_not_taken_for_the_captured_one(device):
    layer, y = ppa.Reconstruct(None, 0.05).to(device), images(device).float()
    weights = 0.5 + y.flip(-1)
    warmed(layer, y, operator=ppa.operators.Diagonal(weights), lam=0.05)
    small = layer(1e-12 * y, ppa.operators.Diagonal(1e-12 * weights), 0.05e-24)
    assert_close(small, layer(y, ppa.operators.Diagonal(weights), 0.05), rtol=0, atol=2e-2)


def in_place(layer, y):
    h = y * 1
    h += layer(h)
    return h


def second_order(layer, y):
    return torch.autograd.grad(layer(y).pow(3).sum(), y, create_graph=True)[0]


def twice_backward(layer, y):
    x = layer(y)
    return x * torch.autograd.grad(x.sum(), y, retain_graph=True)[0]


USES = {
    "three calls": lambda layer, y: layer(layer(layer(y))),
    "checkpoint": lambda layer, y: checkpoint(lambda v: layer(layer(v)), y, use_reentrant=False),
    "in place": in_place,
    "second order": second_order,
    "twice backward": twice_backward,
}


@pytest.mark.parametrize("use", USES)
def test_gradients_are_the_eager_ones(device, use):
    layer = trained(device)

    def gradients(y):
        return torch.autograd.grad(USES[use](layer, y).pow(2).sum(), [y, *layer.parameters()])

    for _ in range(3):
        y = images(device, 2).requires_grad_()
        found = gradients(y)
        assert_close(found, eagerly(gradients, y), **CLOSE)
        with torch.no_grad():
            layer.raw_lam += 0.3
    assert any(kind.recording for kind in _replay._kinds.values())


def test_an_unused_parameter_gets_no_gradient(device):
    layer = trained(device)
    layer(images(device), lam=0.1).square().sum().backward()
    assert layer.raw_lam.grad is None
    assert layer.raw_steps.grad.any()


def test_a_result_outlives_the_next_call_in_any_mode(device):
    layer, first, second = deblurring(device), images(device), images(device)
    with torch.inference_mode():
        x = warmed(layer, first)(first)
    layer(second)
    assert_close(x, layer.solve(first).x, **CLOSE)


def test_threads_do_not_mix_their_data(device):
    layer, batch = deblurring(device, tol=0, max_iter=3), images(device, 16)
    warmed(layer, batch[:1])
    with ThreadPoolExecutor(4) as pool:
        assert_close(torch.cat(list(pool.map(layer, batch.split(1)))), layer.solve(batch).x)


def test_memory_is_bounded_and_the_least_recent_goes(device):
    layer, sides = deblurring(device, tol=0, max_iter=2), (8, 10, 12)
    for side in sides:
        warmed(layer, images(device, side=side))
    sizes = [kind.recording.bytes for kind in _replay._kinds.values()]
    with ppa.cuda_graphs(True, memory=sum(sizes) - 1):
        assert [bool(kind.recording) for kind in _replay._kinds.values()] == [False, True, True]
    with ppa.cuda_graphs(True, memory=10), pytest.warns(RuntimeWarning, match="memory is 10"):
        warmed(layer, images(device, side=14))
    assert not any(kind.recording for kind in _replay._kinds.values())


@pytest.mark.parametrize("fault", ["reads", "differs"])
def test_a_bad_capture_warns_once_and_harms_nothing(device, monkeypatch, fault):
    def faulty(tensors, recipe):
        x = honest(tensors, recipe)
        if fault == "reads":
            x.sum().item()
        return x + (fault == "differs" and _capture.on_tape())

    honest, layer, y = _custom_op._eagerly, deblurring(device), images(device)
    monkeypatch.setattr(_custom_op, "_eagerly", faulty)
    with pytest.warns(RuntimeWarning, match="cannot be a CUDA graph") as caught:
        results = [layer(y) for _ in range(5)]
    assert len(caught) == 1
    assert_close(results, [layer.solve(y).x] * 5)
    assert torch.rand(3, device=device).all()
    monkeypatch.setattr(_custom_op, "_eagerly", honest)
    assert_close(warmed(layer, y[..., 1:])(y[..., 1:]), layer.solve(y[..., 1:]).x, **CLOSE)


def test_a_prior_with_weights_is_not_left_out_of_the_call(device):
    prior = ppa.priors.FilterBank(3, 3, knee=0.3)
    layer = ppa.Reconstruct(ppa.operators.Identity(), 0.1, prior, tol=0, max_iter=3)
    layer, y = layer.to(device, torch.float64), images(device)
    assert_close(warmed(layer, y)(y), eagerly(layer, y), **CLOSE)


@pytest.mark.gpu
@pytest.mark.filterwarnings("ignore:The AccumulateGrad")  # torch warms up on a stream of its own.
@pytest.mark.parametrize("replays", [False, True])
def test_fixed_steps_go_into_a_graph_of_the_callers(replays):
    layer, y = trained("cuda"), images("cuda", 2).requires_grad_()
    twin = copy.deepcopy(layer)
    with ppa.cuda_graphs(replays):
        graphed = torch.cuda.make_graphed_callables(twin, (images("cuda", 2).requires_grad_(),))
    found, expected = (
        torch.autograd.grad(each(y).pow(3).sum(), [y, *each.parameters()])
        for each in (graphed, layer)
    )
    assert_close(found, expected, **CLOSE)
