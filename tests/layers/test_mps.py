"""Apple's MPS has no float64. Here the CPU stands in for it, and a tensor counts as moved off the
device only if it went through ``.cpu()``."""

import pytest
import torch
from support import LAYERS, small
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakTensorKeyDictionary

import ppa_torch as ppa
from ppa_torch import _modes
from ppa_torch.solver._krylov import gmres


class OnMPS(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.moved = WeakTensorKeyDictionary()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if getattr(func, "__self__", None) is torch.Tensor.is_mps:
            return args[0] not in self.moved
        result = func(*args, **(kwargs or {}))
        given, made = (
            [t for t in tree_leaves(each) if isinstance(t, torch.Tensor)]
            for each in ((args, kwargs), result)
        )
        if func is torch.Tensor.cpu:
            made = [result := result.clone()]
        for t in made:
            wide = t.dtype in (torch.float64, torch.complex128)
            assert not wide or not given or any(g in self.moved for g in given), func
            if wide or func is torch.Tensor.cpu:
                self.moved[t] = True
        return result


def layers(**options):
    kernel, y = ppa.kernels.disk(1), torch.rand(1, 2, 8, 8)
    yield from (small(kind, **options) for kind in LAYERS)
    yield ppa.Reconstruct(ppa.operators.Downsampling(kernel, 2), 0.01, "huber", **options), y
    yield ppa.ConvLasso(torch.randn(3, 2, 3, 3), 0.1, **options), y
    yield ppa.FeatureTV(2, 0.1), y


@pytest.mark.slow
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
def test_float64_stays_off_the_device(backward, monkeypatch):
    monkeypatch.setattr(_modes, "on_host", lambda x: False)
    for layer, y in layers(tol=1e-2, backward=backward):
        assert all(t.dtype != torch.float64 for t in layer.state_dict().values())
        with ppa.fused_kernels(False), OnMPS():
            assert layer(y.requires_grad_()).dtype == torch.float32
            if hasattr(layer, "solve"):
                gap = layer.solve(y).gap
                assert gap is None or gap.dtype == torch.float32


def test_so_it_does_in_the_implicit_backward_pass():
    """Autograd leaves the stand-in behind, so its linear solver is called directly."""
    scales, rhs = torch.linspace(1, 2, 6), torch.rand(2, 6)
    with OnMPS():
        x, _ = gmres(lambda v: scales * v, rhs, 1e-5, 28, lambda sums: sums)
    torch.testing.assert_close(x, rhs / scales, atol=1e-4, rtol=0)


def test_the_stand_in_notices_float64():
    with pytest.raises(AssertionError), OnMPS():
        torch.ones(2).double()
