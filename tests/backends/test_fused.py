"""The fused steps against the plain ones: values, residuals and gradients."""

import gc
import itertools
import shutil
import sys

import numba
import pytest
import scipy.fft
import torch
from support import METHODS, ROOT, python, rand
from support.kernels import CASES, STEPS, outputs, with_slopes

import ppa_torch as ppa
from ppa_torch.backends.cpu import (
    _fourier,
    _numba,
    _recycling,
    _spectral,
    _threads,
    _tv,
    _tv_2d,
)


@pytest.mark.parametrize(("name", "method"), list(itertools.product(CASES, METHODS)))
def test_numba_equals_the_plain_step(name, method):
    torch.testing.assert_close(*outputs(name, method), rtol=1e-9, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_numba_equals_the_plain_step_in_single_precision(name):
    torch.testing.assert_close(*outputs(name, "admm", dtype=torch.float32), rtol=2e-3, atol=2e-3)


def test_a_long_run_equals_the_plain_one():
    torch.testing.assert_close(*outputs("one row", "cppa", steps=80), rtol=1e-7, atol=1e-8)


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("pool", ["openmp", "python"])
@pytest.mark.parametrize("name", ["joint poisson", "3-D", "even"])
def test_threads_change_nothing(name, pool, monkeypatch):
    monkeypatch.setattr(_threads, "_LEAST_PER_THREAD", 1)
    if pool == "python":
        monkeypatch.setattr(_threads, "_openmp", lambda: 0)
    torch.testing.assert_close(
        *outputs(name, "admm" if name == "even" else "cppa"), rtol=1e-9, atol=1e-10
    )


@pytest.mark.slow
@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize(
    ("lam_shape", "model"),
    [((), "blur"), ((3,), "blur"), ((1, 2, 1, 1), "blur"), ((3,), "open"), ((), "holes")],
    ids=str,
)
@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0, "max_iter": 35},
        {"tol": 0, "max_iter": 9, "backward": "checkpoint"},
        {"per_iteration": True, "max_iter": 35},
        {"per_iteration": True, "max_iter": 7, "backward": "checkpoint"},
        {"tol": 1e-2},
    ],
    ids=["two tables", "checkpoint", "per iteration", "both", "stopping"],
)
def test_a_run_of_steps_equals_the_plain_ones(options, lam_shape, model, monkeypatch):
    monkeypatch.setattr(_threads, "_LEAST_PER_THREAD", 1)
    monkeypatch.setattr("ppa_torch.backends._sizes._LONGEST", 32)
    lam, y, results = 0.02 + 0.1 * rand(lam_shape), rand(3, 2, 37, 11).requires_grad_(), []
    mask = None if model == "blur" else rand(3, 1, 37, 11).requires_grad_()
    if model == "holes":
        layer = ppa.TVDenoise(lam, learn=["lam", "steps"], **options).double()
    else:
        edges = "open" if model == "open" else "circular"
        learn = ["kernel"] * ("per_iteration" not in options) + ["lam", "steps"]
        layer = ppa.TVDeblur(rand(3, 1, 3, 3), lam, boundary=edges, learn=learn, **options).double()
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.3 * torch.randn_like(parameter)
    inputs = [y, *([] if mask is None else [mask]), *layer.parameters()]
    for fused in (True, False):
        with ppa.fused_kernels(fused):
            solution = layer.solve(y, mask=mask)
            assert solution.plan.steps == ("runs" if fused else "plain")
            loss = solution.x.pow(3).sum()
            first = torch.autograd.grad(loss, inputs, retain_graph=True)
            slope = torch.autograd.grad(loss, inputs[-1], create_graph=True)[0]
            second = torch.autograd.grad(slope.square().sum(), inputs)
            with torch.no_grad():
                unrecorded = layer(y, mask=mask)
            results.append((solution.x, solution.residual, unrecorded, *first, *second))
    torch.testing.assert_close(*results, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_the_kernels_take_lazy_gradients(method):
    y, layer = rand(2, 1, 9, 9).requires_grad_(), ppa.TVDenoise(0.1, method=method)
    assert not torch.autograd.grad(layer(y).sgn().sum(), y)[0].any()
    negated = torch.tensor(1j, dtype=torch.complex128).conj().imag.expand_as(y)
    found, expected = (torch.autograd.grad(layer(y), y, v) for v in (negated, -torch.ones_like(y)))
    torch.testing.assert_close(found, expected)


def test_a_warm_start_is_not_overwritten():
    layer, y = ppa.TVDenoise(0.1, tol=0, max_iter=4), rand(2, 1, 9, 9)
    start = layer.solve(y).state
    before = start.x.clone(), start.s[0].clone()
    expected = ppa.TVDenoise(0.1, tol=0, max_iter=8)(y)
    torch.testing.assert_close(layer.solve(y, start=start).x, expected)
    torch.testing.assert_close((start.x, start.s[0]), before, rtol=0, atol=0)


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_may_share_its_advised_penalty(method):
    y, terms = rand(4, 1, 12, 12).float(), [(ppa.functions.TVNorm(0.1), ppa.operators.Gradient())]

    def solved(penalties):
        advice = ppa.Advice(penalties=penalties)
        problem = ppa.Composite(ppa.functions.LeastSquares(y), terms, y, advice=advice)
        return ppa.solve(problem, method, tol=0, max_iter=5).x

    assert torch.equal(solved(torch.ones(1, 1).double()), solved(torch.ones(4, 1)))
    with pytest.raises(ValueError, match=r"penalties has shape \(3, 1\)"):
        solved(torch.ones(3, 1))


@pytest.mark.parametrize("name", STEPS)
def test_runs_and_x_steps_equal_the_plain_step(name):
    route = {"route": "fused"} if name == "run, joint" else {}
    torch.testing.assert_close(*STEPS[name]("cpu", **route), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("shape", [(2, 2, 9, 37), (1, 1, 4, 1)], ids=str)
@pytest.mark.parametrize("blurs", [False, True])
def test_the_kernels_of_tgv_equal_the_plain_step(shape, blurs):
    torch.testing.assert_close(*with_slopes(shape, blurs)("cpu"), rtol=1e-7, atol=1e-8)


def test_new_sizes_and_options_compile_no_kernel_again():
    kernels = [_tv.forward, _tv.finish, _tv_2d.forward, _spectral.solve]
    for shape, ndim in [((8, 8), 2), ((2, 3, 9, 5), 2), ((7,), 1), ((1, 1, 4), 3), ((1, 1), 2)]:
        ppa.TVDenoise(ndim=ndim, isotropic=ndim == 2)(torch.rand(shape))
    assert all(len(kernel.signatures) <= 2 for kernel in kernels)  # One for each precision.


@pytest.mark.slow
def test_the_environment_switch_and_a_light_import():
    code = (
        "import sys, torch, ppa_torch as ppa; ppa.TVDenoise()(torch.rand(8, 8));"
        "print([m for m in ('numba', 'torchvision', 'matplotlib', 'tifffile') if m in sys.modules])"
    )
    assert python("-c", code, PPA_TORCH_FUSED="0").stdout.strip() == "[]"


@pytest.mark.slow
def test_a_changed_helper_renews_the_cached_kernels(tmp_path):
    copy = shutil.copytree(ROOT / "ppa_torch", tmp_path / "ppa_torch")
    code = "from ppa_torch.backends.cpu._threads import _probe; print(len(_probe.stats.cache_hits))"
    hits = [python("-c", code, cwd=tmp_path).stdout.strip() for _ in range(2)]
    with (copy / "backends/cpu/_lanes.py").open("a") as helper:
        helper.write("\n")
    assert [hits[1], python("-c", code, cwd=tmp_path).stdout.strip()] == ["1", "0"]


SPACES = [(1, 1), (7, 9), (30,), (4, 5, 6), (64, 60), (49, 22), (33, 107), (2, 1000), (13, 40, 33)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("whole_planes", [False, True])
@pytest.mark.parametrize("space", SPACES, ids=str)
def test_the_spectral_kernel_equals_scipy_for_every_radix(space, whole_planes, dtype, monkeypatch):
    monkeypatch.setattr(_fourier, "_FITS_CACHE", 2**30 * whole_planes)
    axes = tuple(range(2, 2 + len(space)))
    w, u, y = torch.randn(3, 2, 2, *space, dtype=dtype)
    blur = torch.fft.rfftn(torch.randn(1, 2, *space, dtype=dtype), dim=axes, norm="ortho")
    offset, weights = torch.fft.rfftn(y, dim=axes), torch.rand(2, 1, dtype=dtype) + 1
    symbols = [blur.abs() ** 2, torch.ones(1, dtype=dtype)]
    found = _fourier.Fourier(blur, offset, symbols, w).solve(w, u, weights, True, False)

    w_hat, u_hat = (scipy.fft.rfftn(t.numpy(), axes=axes) for t in (w, u))
    symbol = symbols[0] + weights.view(2, *[1] * (w.ndim - 1))
    x_hat = (offset.numpy() - w_hat - blur.numpy().conj() * u_hat) / symbol.numpy()
    for image, spectrum in zip(found, (x_hat, blur.numpy() * x_hat), strict=True):
        expected = torch.from_numpy(scipy.fft.irfftn(spectrum, space, axes))
        assert (image - expected).norm() <= 20 * torch.finfo(dtype).eps * expected.norm()


@pytest.mark.parametrize("shape", [(1, 1, 5000), (1, 1, 8, 1009)], ids=["one row", "large prime"])
def test_shapes_left_to_torch_equal_the_plain_step(shape):
    y, ndim = rand(*shape), len(shape) - 2
    assert not isinstance(_fourier.fourier(None, None, [y.new_ones(1)], y), _fourier.Fourier)
    layer = ppa.TVDeblur(rand(*[3] * ndim), ndim=ndim, fidelity="l1", tol=0, max_iter=3)
    with ppa.fused_kernels(False):
        expected = layer(y)
    torch.testing.assert_close(layer(y), expected)


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_is_told_of_compiling_and_only_once(terminal, capsys, monkeypatch):
    def nothing():
        return 0

    nothing.__module__ = "ppa_torch.backends"
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(_numba._Announcer, "told", False)
    for _ in range(2):
        numba.njit(nothing)()
    assert capsys.readouterr().err.count("ppa-torch compile") == terminal
    assert gc.isenabled()


def test_recycled_memory_serves_one_graph_at_a_time_and_is_bounded(monkeypatch):
    monkeypatch.setattr(_recycling, "_idle", idle := {})
    monkeypatch.setattr(_recycling, "_LEAST", 1)
    layer = ppa.TVDeblur(rand(3, 3), 0.05, tol=0, max_iter=6)
    ys = [rand(2, 1, 12, 20).requires_grad_() for _ in range(3)]

    def kept():
        return sum(size * len(blocks) for size, blocks in idle.items())

    in_turn = [torch.autograd.grad(layer(y).pow(3).sum(), y)[0] for y in ys]
    once = kept()
    assert 15 * ys[0].nbytes < once < 30 * ys[0].nbytes
    monkeypatch.setattr(_recycling, "_MOST", once)
    together = torch.autograd.grad(sum(layer(y).pow(3).sum() for y in ys), ys)
    assert all(map(torch.equal, in_turn, together))
    assert kept() <= once
