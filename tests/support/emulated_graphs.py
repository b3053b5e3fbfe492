"""CUDA graphs on the CPU, so that the logic of the replay is tested on every machine."""

from contextlib import nullcontext

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ppa_torch import _capture, _modes
from ppa_torch.layers import _replay


class Graph(TorchDispatchMode):
    """Notes each operation, and repeats it into the same memory. As on a GPU, a capture may read
    nothing and leaves no usable values."""

    def capture_begin(self, **options):
        self.calls = []
        self.__enter__()

    def capture_end(self):
        self.__exit__(None, None, None)
        for op, _, _, made in self.calls:
            for tensor in () if op._schema.is_mutable else made:
                tensor.data.fill_(torch.nan if tensor.is_floating_point() else 0)

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op is torch.ops.aten._local_scalar_dense.default:
            raise RuntimeError("operation not permitted when stream is capturing")
        result = op(*args, **(kwargs or {}))
        if not (op.is_view or op is torch.ops.aten._unsafe_view.default):
            made = [t.detach() for t in tree_leaves(result) if isinstance(t, torch.Tensor)]
            self.calls.append((op, args, kwargs or {}, made))
        return result

    def replay(self):
        with torch.inference_mode(False), torch.no_grad():
            for op, args, kwargs, made in self.calls:
                for old, new in zip(made, tree_leaves(op(*args, **kwargs)), strict=False):
                    old.data.copy_(new)


def emulate(monkeypatch):
    """Each capture counts as a thousand bytes."""
    reserved = iter(range(0, 10**9, 1000))
    monkeypatch.setattr(torch.cuda, "CUDAGraph", Graph)
    monkeypatch.setattr(_capture, "new_pool", lambda: None)
    monkeypatch.setattr(_capture, "capture_stream", lambda device: nullcontext())
    monkeypatch.setattr(_modes, "on_host", lambda x: False)
    monkeypatch.setattr(_modes, "_dispatching", lambda: False)
    monkeypatch.setattr(_replay, "_on_gpu", lambda x: True)
    monkeypatch.setattr(_replay, "_stream", lambda device: None)
    monkeypatch.setattr(_replay, "_memory", 2**32)
    monkeypatch.setattr(_replay, "_kinds", type(_replay._kinds)())
    monkeypatch.setattr(_replay, "_reserved", lambda device: next(reserved))
