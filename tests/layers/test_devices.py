"""Torch's ways to build and copy a module, and its global settings, for every layer."""

import importlib
import warnings

import numpy as np
import pytest
import torch
from contract import CASES
from contract.checks import with_gradients
from support import blurred, photograph, python
from torch.utils._python_dispatch import TorchDispatchMode

import ppa_torch as ppa
from ppa_torch import _modes
from ppa_torch._batch import medians

each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def fixed(case):
    return case.make("cpu", torch.float32, **case.fixed)


@each_case
def test_a_replica_of_data_parallel_trains_the_original(case, monkeypatch):
    module = importlib.import_module("torch.nn.parallel.replicate")

    def copies(tensors, devices, detach=False):
        return [[t.clone() for t in tensors] for _ in devices]

    monkeypatch.setattr(module, "_broadcast_coalesced_reshape", copies)
    monkeypatch.setattr(module, "_get_device_index", lambda device, *_: device)
    call, y = fixed(case)
    x = module.replicate(call, [0, 1])[1](y)
    grads = torch.autograd.grad(x.pow(3).sum(), [y, *call.parameters()], materialize_grads=True)
    torch.testing.assert_close([x, *grads], with_gradients(call, y), atol=1e-4, rtol=1e-4)


@each_case
@pytest.mark.parametrize("assign", [True, False])
def test_a_layer_built_on_the_meta_device_takes_its_weights_later(case, assign):
    call, y = fixed(case)
    expected, weights = call(y), call.layer.state_dict()
    with torch.device("meta"):
        call.layer = case.build(**case.fixed, **({"learn": case.learn} if case.learn else {}))
    if not assign:
        call.layer.to_empty(device="cpu")
    call.layer.load_state_dict(weights, assign=assign)
    torch.testing.assert_close(call(y), expected)
    assert all(parameter.ndim for parameter in call.parameters()), "FSDP needs an axis"


def test_arguments_may_be_made_on_the_meta_device_too():
    with torch.device("meta"):
        kernels = [ppa.kernels.shake(5), ppa.kernels.disk(2), ppa.kernels.motion(3)]
        layers = [
            *(ppa.TVDeblur(kernel, learn=["lam", "kernel"]) for kernel in kernels),
            ppa.Lasso(np.ones((3, 4)), groups=[[0, 3], [1, 2]]),
            ppa.Reconstruct(ppa.operators.Convolution(kernels[0], (8, 8)), learn="operator"),
            ppa.PlugAndPlay.pretrained(),
        ]
    assert all(t.is_meta for layer in layers for t in layer.state_dict().values())


def test_an_optimiser_that_was_stored_with_a_number_for_lam_goes_on():
    old = torch.nn.Parameter(torch.tensor(-2.0))
    stored, layer = torch.optim.Adam([old], 0.1), ppa.TVDenoise(learn="lam")
    old.square().backward()
    stored.step()
    optimiser = torch.optim.Adam(layer.parameters())
    optimiser.load_state_dict(
        torch.utils._pytree.tree_map_only(torch.Tensor, torch.clone, stored.state_dict())
    )
    layer.load_state_dict({"raw_lam": old.detach().clone()})
    for parameter, each in (old, stored), (layer.raw_lam, optimiser):
        parameter.grad = torch.full_like(parameter, 3.0)
        each.step()
    assert layer.lam.shape == ()
    torch.testing.assert_close(layer.lam, old.exp())


def restorations():
    """Calls of the functions for whole images, which guess much and so reach much code."""
    kernel = ppa.kernels.shake(9)
    y = blurred(photograph(96), kernel, boundary="reflect").float()
    hole = torch.ones(96, 96, dtype=torch.bool)
    hole[5:9] = False
    return [
        lambda: ppa.deblur(y),
        lambda: ppa.deblur(y, kernel, tile=64),
        lambda: ppa.deblur(y.numpy(), ppa.imaging.read_kernel("disk:2"), model="learned"),
        lambda: ppa.denoise(y.expand(3, 96, 96), mask=hole, model="learned"),
    ]


@pytest.mark.slow
@each_case
def test_the_default_device_does_not_matter(case):
    """The meta device stands for CUDA: nothing that is made there by mistake can be used."""
    call, y = case.make("cpu", torch.float32)
    expected = with_gradients(call, y)
    with torch.device("meta"):
        torch.testing.assert_close(with_gradients(call, y), expected)


def test_nor_does_it_for_whole_images():
    for restore in restorations():
        with warnings.catch_warnings(action="ignore", category=ppa.InputWarning):
            expected = restore()
            with torch.device("meta"):
                found = restore()
        torch.testing.assert_close(found, expected)


class RefusingAsCuda(TorchDispatchMode):
    """Refuses what CUDA does under torch.use_deterministic_algorithms."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        assert not str(op).startswith(("aten.median.dim", "aten.nanmedian.dim")), op
        assert not ("adaptive" in str(op) and "backward" in str(op)), op
        return op(*args, **(kwargs or {}))


@pytest.mark.slow
def test_nothing_runs_that_deterministic_cuda_refuses(monkeypatch):
    monkeypatch.setattr(_modes, "on_host", lambda x: False)
    with RefusingAsCuda(), warnings.catch_warnings(action="ignore"):
        for case in CASES.values():
            with_gradients(*fixed(case))
        ppa.Lasso(torch.randn(4, 6))(torch.randn(4))
        for restore in restorations():
            restore()


def test_the_median_by_sorting_is_torchs(monkeypatch):
    rows = torch.randn(40, 7).masked_fill(torch.rand(40, 7) < torch.rand(40, 1), torch.nan)
    monkeypatch.setattr(_modes, "on_host", lambda x: False)
    torch.testing.assert_close(medians(rows), rows.nanmedian(1).values, equal_nan=True)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="this torch has one flag")
@pytest.mark.parametrize("place", ["backends", "backends.cudnn", "backends.cuda.matmul"])
def test_an_inherited_tf32_setting_is_still_inherited_afterwards(place):
    python(
        "-c",
        f"""
import torch, ppa_torch as ppa
torch.{place}.fp32_precision, seen = "tf32", []
with ppa.fused_kernels(False):
    ppa.Lasso(torch.eye(2)).solve(
        torch.ones(2), callback=lambda _: seen.append(torch.backends.cuda.matmul.fp32_precision)
    )
assert set(seen) == {{"ieee"}} and torch.backends.cuda.matmul.fp32_precision == "tf32"
torch.{place}.fp32_precision = "ieee"
assert torch.backends.cuda.matmul.fp32_precision == "ieee"
""",
    )


def test_a_rough_adjoint_is_replaced_on_every_device(monkeypatch):
    call, y = fixed(CASES["Reconstruct, physics"])
    expected = call(y)
    monkeypatch.setattr(_modes, "on_host", lambda x: False)
    with ppa.fused_kernels(False):
        torch.testing.assert_close(call(y), expected)
        torch.testing.assert_close(torch.func.vmap(call, randomness="same")(y[None])[0], expected)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["check", "compile"])
def test_a_check_in_which_no_kernel_ran_fails(command, monkeypatch, capsys):
    from ppa_torch.imaging.cli._main import main

    monkeypatch.setattr("ppa_torch.backends._switch._load", lambda device: None)
    assert main([command, "--device", "cpu"]) == 1
    assert "NO KERNEL RAN" in capsys.readouterr().out
