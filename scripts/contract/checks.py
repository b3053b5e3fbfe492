"""Each check takes a case and a device. It raises, or returns the relative difference it found."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

import ppa_torch as ppa
from ppa_torch.backends import ran_on_kernels

from .cases import Case, NotApplicable, rand

CPU, SINGLE, DOUBLE = torch.device("cpu"), torch.float32, torch.float64
Measure = Callable[[nn.Module, Tensor], Sequence[Tensor]]


def difference(found: Sequence[Tensor], expected: Sequence[Tensor], most: float) -> float:
    """The largest relative difference. A gradient that is next to nothing counts for little."""
    found, expected = ([t.detach().cpu().double() for t in each] for each in (found, expected))
    floor = 1e-3 * max(float(t.norm()) for t in expected)
    pairs = zip(found, expected, strict=True)
    worst = float(torch.stack([(a - b).norm() / (b.norm() + floor) for a, b in pairs]).max())
    assert worst <= most, f"differs by {worst:.1e}; expected {most:.0e} at most"
    return worst


def _loss(x: Tensor) -> Tensor:
    return (x * x * x).sum()


def with_gradients(call: nn.Module, y: Tensor) -> list[Tensor]:
    x = call(y)
    inputs = [y, *call.parameters()]
    return [x, *torch.autograd.grad(_loss(x), inputs, materialize_grads=True)]


def _value(call: nn.Module, y: Tensor) -> list[Tensor]:
    with torch.no_grad():
        return [call(y)]


def _second_derivative(call: nn.Module, y: Tensor) -> Sequence[Tensor]:
    (grad,) = torch.autograd.grad(_loss(call(y)), y, create_graph=True)
    return torch.autograd.grad(grad.square().sum(), y)


def _tangent(call: nn.Module, y: Tensor) -> Sequence[Tensor]:
    return torch.func.jvp(call, (y.detach(),), (rand(*y.shape).to(y) - 0.5,))


def _against_the_cpu(
    case: Case, device: torch.device, measure: Measure, dtype: Any, most: float, **options: Any
) -> float:
    with ppa.fused_kernels(False):
        expected = measure(*case.make(CPU, dtype, **options))
    return difference(measure(*case.make(device, dtype, **options)), expected, most)


def values(case: Case, device: torch.device) -> float:
    """Fixed steps give the CPU's plain result, and take fused kernels to do so."""
    if case.fused:
        run = partial(_value, *case.make(device, DOUBLE, **case.fixed))
        assert ran_on_kernels(run, device), "no fused kernel ran"
    return _against_the_cpu(case, device, _value, DOUBLE, 1e-6, **case.fixed)


def defaults(case: Case, device: torch.device) -> float:
    """It converges by itself in single precision. A GPU tests its stop at other steps."""
    with warnings.catch_warnings(action="error", category=ppa.ConvergenceWarning):
        return _against_the_cpu(case, device, _value, SINGLE, 3e-2)


def gradient(case: Case, device: torch.device) -> float:
    return _against_the_cpu(case, device, with_gradients, DOUBLE, 1e-5, **case.fixed)


def _other_gradient(case: Case, device: torch.device, most: float, **options: Any) -> float:
    if not case.has_options:
        raise NotApplicable("it has one kind of gradient")
    with warnings.catch_warnings(action="ignore", category=ppa.ConvergenceWarning):
        return _against_the_cpu(case, device, with_gradients, DOUBLE, most, **case.fixed | options)


def _higher(case: Case, device: torch.device, measure: Measure) -> float:
    if isinstance(case.make(CPU, DOUBLE)[0].layer, ppa.FeatureTV):
        raise NotApplicable("it has first derivatives in reverse mode only")
    if measure is _second_derivative and not case.twice:
        raise NotApplicable("its gradient is implicit")
    return _against_the_cpu(case, device, measure, DOUBLE, 1e-5, **case.fixed)


def _unmoved_by(case: Case, device: torch.device, setting: AbstractContextManager[Any]) -> float:
    """The result and its gradients are the same under a setting as without it."""
    call, y = case.make(device, SINGLE, **case.fixed)
    with setting:
        x = call(y)
    found = [x, *torch.autograd.grad(_loss(x), [y, *call.parameters()], materialize_grads=True)]
    return difference(found, with_gradients(call, y), 1e-2)


def autocast(case: Case, device: torch.device) -> float:
    return _unmoved_by(case, device, torch.autocast(device.type, torch.bfloat16))


def deterministic(case: Case, device: torch.device) -> float:
    call, y = case.make(device, SINGLE, **case.fixed)
    expected, before = with_gradients(call, y), torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        return difference(with_gradients(call, y), expected, 1e-2)
    finally:
        torch.use_deterministic_algorithms(before)


def compiled(case: Case, device: torch.device, mode: str | None = None) -> float:
    """A layer that is traced step by step is run by Dynamo alone, which takes seconds."""
    if mode is not None and (device.type != "cuda" or not case.one_op):
        raise NotApplicable("it needs CUDA, and a layer that compiles to one operation")
    torch.compiler.reset()
    if case.one_op:
        call, y = case.make(device, SINGLE)
        fast: Any = torch.compile(call, fullgraph=True, mode=mode)
    else:
        call, y = case.make(device, SINGLE, **case.fixed and {"tol": 0, "max_iter": 1})
        fast = torch.compile(call, backend="eager")
    for _ in range(3 if mode else 1):  # A CUDA graph is replayed from the third call on.
        found = [t.detach().clone() for t in with_gradients(fast, y)]
    return difference(found, with_gradients(call, y), 1e-2)


def captured(case: Case, device: torch.device) -> float:
    """A CUDA graph of the forward and the backward pass is right for other data too."""
    if device.type != "cuda" or not case.capturable:
        raise NotApplicable("it needs CUDA, and a layer that never waits for the device")
    (call, y), graph = case.make(device, SINGLE, **case.fixed), torch.cuda.CUDAGraph()
    side = torch.cuda.Stream(device)
    side.wait_stream(torch.cuda.current_stream(device))
    with torch.cuda.stream(side):
        for _ in range(2):
            with_gradients(call, y)
    torch.cuda.synchronize(device)
    with torch.cuda.graph(graph, stream=side):
        found = with_gradients(call, y)
    with torch.no_grad():
        y.copy_(0.7 * y.flip(-1))
    graph.replay()
    found = [t.detach().clone() for t in found]
    return difference(found, with_gradients(call, y.detach().clone().requires_grad_()), 1e-2)


def replays(case: Case, device: torch.device) -> float:
    """`ppa.cuda_graphs` serves other data too: at the defaults, and in training."""

    def altered(y: Tensor) -> Tensor:
        return (0.7 * y.detach().flip(-1)).requires_grad_()

    differences = []
    for measure, options in (_value, {}), (with_gradients, case.fixed):
        call, y = case.make(device, SINGLE, **options)
        with ppa.cuda_graphs(True, 2**32), warnings.catch_warnings():
            warnings.filterwarnings("error", "this call runs eagerly")
            for _ in range(2):
                measure(call, y)
            with mock.patch.object(type(call.layer), "solve", side_effect=AssertionError("eager")):
                found = measure(call, altered(y))
        differences.append(difference(found, measure(call, altered(y)), 1e-2))
    return max(differences)


def _replay(case: Case, device: torch.device) -> float:
    if device.type != "cuda" or not case.replayed:
        raise NotApplicable("it needs CUDA, and a layer that ppa.cuda_graphs serves")
    return replays(case, device)


CHECKS: dict[str, Callable[[Case, torch.device], float]] = {
    "values": values,
    "defaults": defaults,
    "gradient": gradient,
    "checkpoint": partial(_other_gradient, most=1e-5, backward="checkpoint"),
    "implicit": partial(
        _other_gradient, most=1e-2, backward="implicit", max_iter=40, backward_tol=1e-2
    ),
    "jacobian-free": partial(_other_gradient, most=1e-5, backward="jacobian-free"),
    "second derivative": partial(_higher, measure=_second_derivative),
    "forward mode": partial(_higher, measure=_tangent),
    "autocast": autocast,
    "deterministic": deterministic,
    "compile": compiled,
    "reduce-overhead": partial(compiled, mode="reduce-overhead"),
    "graph capture": captured,
    "replay": _replay,
}
