"""The Triton kernels: interpreted and compiled anywhere, and run where there is a GPU."""

import itertools
import warnings
from functools import partial
from unittest.mock import MagicMock

import contract
import pytest
import torch
from support import METHODS, PATHS, distance, fake_cuda, python, rand
from support.kernels import (
    CASES,
    STEPS,
    coding,
    enlarging,
    outputs,
    scanning,
    with_and_without_kernels,
)
from torch.utils._python_dispatch import TorchDispatchMode

import ppa_torch as ppa
from ppa_torch import _modes
from ppa_torch.backends import _layout, _planner, _switch
from ppa_torch.backends._tracing import rule_of
from ppa_torch.functions import KINDS
from ppa_torch.operators import Convolution

triton = pytest.importorskip("triton")
from ppa_torch.backends import cuda  # noqa: E402
from ppa_torch.backends.cuda import (  # noqa: E402
    _large_planes,
    _launch,
    _prox,
    _rays,
    _tv_kernels,
    _x_step_kernels,
)


@pytest.mark.slow
def test_interpreted_triton_equals_the_plain_step():
    """Triton picks the interpreter on import, so this runs in a process of its own."""
    result = python("-m", "support.interpreted", TRITON_INTERPRET="1", PYTHONPATH=PATHS)
    assert result.stdout.count("agrees") == len(CASES) + len(STEPS) + 7


def prox_flags(kind, dtype, backward):
    rule = _prox._compiled(rule_of(KINDS[kind], dtype, backward))
    radial = KINDS[kind].radial
    return {"RULE": rule, "RADIAL": radial, "MASKED": radial and backward, "BACKWARD": backward}


def tv_flags(*on, **others):
    names = "ISOTROPIC", "MAP", "EXTRAPOLATES", "IN_RUN", "BACKWARD", "DIRECTED"
    return {"NDIM": 2, "MEMBERS": 1, **{name: name in on for name in names}, **others}


PLANES = (
    *(cuda.tv_prox.forward, cuda.tv_prox.backward),
    *(_large_planes.forward, _large_planes.backward),
)
VARIANTS = [
    (_tv_kernels.tv_update, tv_flags("ISOTROPIC", "IN_RUN"), "fp32"),
    (_tv_kernels.tv_update, tv_flags("ISOTROPIC", "IN_RUN", "BACKWARD", MEMBERS=3), "fp32"),
    (_tv_kernels.tv_update, tv_flags("MAP", "EXTRAPOLATES", NDIM=1), "fp32"),
    (_tv_kernels.tv_update, tv_flags("MAP", "EXTRAPOLATES", "BACKWARD", NDIM=3), "fp64"),
    (_tv_kernels.tv_update, tv_flags("MAP", "DIRECTED", "BACKWARD", NDIM=3), "fp32"),
    (_tv_kernels.tv_adjoint, {"NDIM": 3, "EXTRAPOLATES": True}, "fp32"),
    (_x_step_kernels.divide, {"TERMS": 2, "BLURS": True, "OFFSET": True}, "fp32"),
    *((_rays.along_rays, {"ADJOINT": way, "BLOCK": 128}, "fp32") for way in (False, True)),
    *(
        (cuda.tgv.apply_order, {"ORDER": order, "TRANSPOSED": way}, "fp32")
        for order, way in itertools.product((1, 2), (False, True))
    ),
    (cuda.tgv.eliminate, {}, "fp64"),
    (_x_step_kernels.divide_pairs, {"TERMS": 1}, "fp32"),
    (_x_step_kernels.eliminate, {"TERMS": 2, "COUNT": 9}, "fp64"),
    (_x_step_kernels.couple, {"TERMS": 1, "CHANNELS": 1, "ROWS": 1, "BLOCK": 32}, "fp32"),
    (_x_step_kernels.couple, {"TERMS": 1, "CHANNELS": 3, "ROWS": 4, "BLOCK": 32}, "fp32"),
    *(
        (_prox.prox_update, prox_flags(kind, dtype, backward), name)
        for kind in ("squares", "absolute", "poisson", "box", "norm", "LogSum")
        for dtype, name, backward in [(torch.float64, "fp64", False), (torch.float32, "fp32", True)]
    ),
    *(
        (kernel, {"DEEP": way, "ISOTROPIC": way}, "fp64" if way else "fp32")
        for kernel in PLANES
        for way in (False, True)
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "constants", "dtype"), VARIANTS)
def test_kernels_compile_for_sm_90(kernel, constants, dtype):
    if any(kernel is each for each in PLANES) and not hasattr(triton.language, "gather"):
        pytest.skip("this Triton cannot gather, so FeatureTV takes the plain path")
    check_compiles(kernel, constants, dtype)


def check_compiles(kernel, constants, dtype):
    from triton.backends.compiler import GPUTarget

    constants = {"BLOCK": _launch.BLOCK, **constants}
    signature = {
        p.name: "constexpr"
        if p.name in constants
        else "i64"
        if p.name.startswith("bits")
        else "i32"
        if p.do_not_specialize
        else "*i32"
        if p.name == "steps"
        else "*i64"
        if p.name in ("sources", "targets")
        else f"*{dtype}"
        for p in kernel.params
    }
    source = triton.compiler.ASTSource(kernel, signature, constants)
    compiled = triton.compile(source, target=GPUTarget("cuda", 90, 32))
    assert ".target sm_90" in compiled.asm["ptx"]
    assert compiled.asm["cubin"]


@pytest.mark.parametrize("method", ["admm", "cppa"])
def test_the_kernels_are_given_contiguous_cuda_tensors_and_nothing_is_read(method, monkeypatch):
    given = []
    for name, answer in {"readable": True, "recorded": False, "why_not_kernels": ""}.items():
        monkeypatch.setattr(_planner, name, lambda *_, answer=answer: answer)
    monkeypatch.setattr(_launch, "launch", lambda *arguments, **constants: given.extend(arguments))
    layer = ppa.TVDeblur(method=method, boundary="open", bounds=(0, 1), tol=0, max_iter=3)
    with fake_cuda():
        x = layer(torch.empty(2, 3, 9, 8, device="cuda"), torch.empty(3, 3, device="cuda"), 0.01)
    tensors = [t for t in given if isinstance(t, torch.Tensor)]
    assert tensors
    assert all(t.device.type == "cuda" and t.is_contiguous() for t in [x, *tensors])


@pytest.mark.skipif(not _launch._BINDS, reason="this Triton's launches are not bound")
def test_a_bound_launch_gives_the_driver_what_triton_would(monkeypatch):
    from triton.backends.compiler import GPUTarget

    driver, launch = MagicMock(), MagicMock()
    driver.get_current_device.return_value, driver.launcher_cls.return_value = "stand-in", launch
    driver.get_current_target.return_value = GPUTarget("cuda", 90, 32)
    driver.utils.get_device_properties.return_value = {"max_shared_mem": 2**16}
    driver.utils.load_binary.return_value = "module", "function", 0, 0, 1024
    monkeypatch.setattr(triton.runtime.driver, "_active", driver)
    monkeypatch.setattr(_launch, "_bound", {})
    x, like = torch.empty(9), MagicMock(is_cuda=True)
    for tensors in [x] * 5, [x[1:]] * 5:
        given, constants = (
            (*tensors, 1, 2, 4, 8, 1),
            {"NDIM": 2, "EXTRAPOLATES": False, "BLOCK": 512},
        )
        _launch.start(_tv_kernels.tv_adjoint, (3, 1, 1), like, given, constants)
        assert len(_launch._bound) == 1
    first, second = (call.args for call in launch.call_args_list)
    assert (first[:6], first[14:], len(first)) == (second[:6], second[14:], len(second))
    assert all(a is b for a, b in zip(second[9:14], tensors, strict=True))
    (compiled,) = _tv_kernels.tv_adjoint.device_caches["stand-in"][0].values()
    assert "divisibility" not in compiled.asm["ttir"], "it must serve tensors at any address"


class Counted(TorchDispatchMode):
    """What would be launched on a GPU, and how often the host would wait for it."""

    launches = reads = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name = op.overloadpacket.__name__
        free = op.is_view or "empty" in name or name in ("_unsafe_view", "promote_types")
        self.reads += name in ("_local_scalar_dense", "nonzero", "equal", "lift_fresh", "randn")
        self.launches += not free and name != "_local_scalar_dense"
        result = op(*args, **(kwargs or {}))
        return result.fill_(1) if "empty" in name else result  # No kernel will fill it.


def counted(monkeypatch, layer, y, backward=False, formulas=None, residual=1.0):
    def launch(kernel, like, *arguments, **constants):
        mode.launches += 1
        if "in0" in kernel.arg_names:  # It was written from a formula.
            if formulas is not None:
                formulas[id(kernel)] = kernel
            like.fill_(residual)
            mode.launches -= 1

    monkeypatch.setattr(_launch, "launch", launch)
    monkeypatch.setattr(_switch, "_load", lambda device: cuda)
    monkeypatch.setattr(_modes, "on_host", lambda x: False)
    monkeypatch.setattr(_modes, "_dispatching", lambda: False)
    for _ in range(2):  # The first call fills the caches.
        with warnings.catch_warnings(action="ignore"), Counted() as mode:
            x = layer(y)
            if backward:
                x.sum().backward()
    assert not _switch._broken
    return mode.launches, mode.reads


def test_launches_and_host_reads_are_few(monkeypatch):
    def deblur(steps, residual=1.0, **options):
        layer = ppa.TVDeblur(ppa.kernels.gaussian(1.5), max_iter=steps, **options)
        return counted(monkeypatch, layer, torch.rand(1, 1, 128, 128), residual=residual)

    (eight, _), (sixteen, _), (tested, reads) = deblur(8, tol=0), deblur(16, tol=0), deblur(24)
    assert sixteen - eight == 5 * 8
    assert deblur(None, residual=1e-9)[0] - 5 * 8 < 60, "the set-up, one test and the end"
    assert tested - deblur(16)[0] <= 5 * 8 + 5, "a stopping test"
    assert reads - deblur(16)[1] == 1


@pytest.mark.parametrize(
    ("make", "most"),
    [
        (enlarging(2, 3, 3), 5),
        (scanning(32, 32), 5),
        (coding(4), 4),
        (partial(ppa.Reconstruct, Convolution(rand(3, 3), (32, 32)), 0.1, "wavelet"), 21),
    ],
)
def test_other_steps_take_few_launches(monkeypatch, make, most):
    """Each FFT counts as one here. On a GPU the pair takes five."""
    y = torch.rand(1, 1, 32, 32)
    few, more = (counted(monkeypatch, make(tol=0, max_iter=k).float(), y)[0] for k in (8, 16))
    assert more - few <= 8 * most


def test_wavelets_by_matrices_equal_those_by_filters(monkeypatch):
    W = ppa.operators.Wavelet("db4", 3, shape=(13, 24))
    x, y = rand(2, 3, 13, 24).requires_grad_(), rand(2, 3, 16, 24).requires_grad_()

    def both():
        found = W(x), W.adjoint(y)
        return *found, *torch.autograd.grad(sum(t.pow(3).sum() for t in found), [x, y])

    expected = both()
    monkeypatch.setattr(_modes, "on_host", lambda x: False)
    torch.testing.assert_close(both(), expected)


def test_each_formula_is_one_kernel_for_all_sizes_and_compiles_for_sm_90(monkeypatch):
    def formulas(shape, lam):
        layer, found = ppa.TVDeblur(ppa.kernels.disk(1), lam, tol=0, max_iter=1), {}
        counted(monkeypatch, layer, torch.rand(shape), formulas=found)
        return found

    kernels = formulas((1, 1, 8, 8), 0.01)
    assert len(kernels) >= 3
    assert kernels.keys() == formulas((3, 2, 9, 12), 0.2).keys()
    for kernel, dtype in zip(kernels.values(), itertools.cycle(["fp32", "fp64"])):
        check_compiles(kernel, {}, dtype)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, case in contract.CASES.items() if case.capturable])
def test_with_fixed_steps_the_host_neither_reads_nor_writes(name, monkeypatch):
    """Either would break the capture of a CUDA graph."""
    monkeypatch.setattr("ppa_torch.operators._custom.capturing", lambda y: True)
    monkeypatch.setattr(_layout, "attempt", lambda *arguments, **constants: None)
    case = contract.CASES[name]
    assert counted(monkeypatch, *case.make("cpu", torch.float32, **case.fixed), True)[1] == 0


@pytest.mark.gpu
@pytest.mark.parametrize(("name", "method"), list(itertools.product(CASES, METHODS)))
def test_triton_equals_the_plain_step_on_the_gpu(name, method):
    torch.testing.assert_close(*outputs(name, method, "cuda"), rtol=1e-8, atol=1e-9)


@pytest.mark.gpu
@pytest.mark.parametrize("name", STEPS)
def test_runs_and_x_step_kernels_equal_the_plain_step_on_the_gpu(name):
    for _ in range(2):  # The second time, the launches are bound.
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            torch.testing.assert_close(*STEPS[name]("cuda"), rtol=1e-8, atol=1e-9)


@pytest.mark.gpu
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("shape", [(3, 2, 14, 14), (9, 2, 70, 131), (2, 2, 9, 30, 31)], ids=str)
def test_planes_equal_the_plain_path_on_the_gpu(shape, isotropic):
    """Conjugate gradients amplify rounding half way, so gradients are compared early and late."""
    found, expected = with_and_without_kernels(shape, isotropic, "cuda", tol=1e-2)
    torch.testing.assert_close(found[0], expected[0], atol=1e-6, rtol=0)
    early = with_and_without_kernels(shape, isotropic, "cuda", tol=0, max_iter=12)
    torch.testing.assert_close(*early, atol=1e-9, rtol=0)
    late = with_and_without_kernels(shape, isotropic, "cuda", tol=0, max_iter=1000)
    assert max(map(distance, *late)) < 1e-4
