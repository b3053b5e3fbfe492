"""The host's share of a call on CUDA, measured without a GPU.

The CUDA backend takes CPU tensors. Triton compiles its kernels for sm_90 and goes through its whole
launcher, but a stand-in driver drops each launch. The images are tiny, so torch's own operations
cost little more than their dispatch. No result is computed, so each solve takes `STEPS` steps.
"""

import contextlib
import warnings
from argparse import Namespace
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any
from unittest import mock

import torch

import ppa_torch as ppa
from ppa_torch import _modes
from ppa_torch.backends import _switch

from . import tasks
from .problems import Deblurring
from .timing import header, ms, race, row

STEPS = 32


@contextlib.contextmanager
def without_launches() -> Iterator[None]:
    import triton
    from triton.backends.compiler import GPUTarget

    from ppa_torch.backends import cuda
    from ppa_torch.backends.cuda import _launch

    utils = SimpleNamespace(
        get_device_properties=lambda device: {"max_shared_mem": 2**17},
        load_binary=lambda *binary: ("module", "function", 0, 0, 1024),
    )
    driver = SimpleNamespace(
        get_current_device=lambda: 0,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", 90, 32),
        launcher_cls=lambda *kernel: lambda *arguments: None,
        utils=utils,
    )
    start = _launch.start

    def on_cuda(kernel: Any, grid: Any, like: torch.Tensor, *rest: Any) -> None:
        device = SimpleNamespace(is_cuda=True, dtype=like.dtype, get_device=like.get_device)
        start(kernel, grid, device, *rest)
        if kernel.arg_names[0] == "in0":  # A formula's result may be read, as a residual is.
            like.fill_(1.0)

    with (
        mock.patch.object(triton.runtime.driver, "_active", driver),
        mock.patch.object(_launch, "start", on_cuda),
        mock.patch.object(_switch, "_load", lambda device: cuda),  # noqa: PT008, as a mock is slow.
        mock.patch.object(_modes, "on_host", lambda x: False),  # noqa: PT008
        warnings.catch_warnings(action="ignore", category=ppa.ConvergenceWarning),
    ):
        yield
    _launch._bound.clear()


def run(args: Namespace) -> None:
    problem = Deblurring((1, 1, 8, 8), ppa.kernels.disk(1), 1e-3, torch.device("cpu"))
    layer = ppa.TVDeblur(problem.kernel, problem.lam, max_iter=STEPS)
    runs = {f"a solve of {STEPS} steps": lambda: layer(problem.y)}
    with without_launches():
        assert layer.solve(problem.y).iterations == STEPS
        seconds = race({**runs, "a training step": tasks.unrolled(problem)}, 10)
    header("call", "the host's time")
    for name, each in seconds.items():
        row(name, ms(each))
