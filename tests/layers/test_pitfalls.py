"""Kinds of fault that users have met in similar libraries."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.signal
import torch
from support import (
    BACKWARDS,
    LAYERS,
    METHODS,
    blurred,
    distance,
    photograph,
    psnr,
    rand,
    randn,
    random_kernel,
    small,
)

import ppa_torch as ppa

each_layer = pytest.mark.parametrize("kind", LAYERS)
each_method = pytest.mark.parametrize("method", METHODS)


@pytest.mark.parametrize("boundary", ["circular", "reflect", "open"])
@pytest.mark.parametrize("shape", [(4, 4), (5, 6), (3, 5)])
def test_a_restored_impulse_is_not_shifted(shape, boundary):
    impulse, kernel = torch.zeros(20, 21, dtype=torch.float64), random_kernel(*shape)
    impulse[9, 12] = 1
    x = ppa.TVDeblur(kernel, 1e-5, boundary=boundary)(blurred(impulse, kernel, 0.0))
    assert distance(x, impulse) < 0.02


@pytest.mark.parametrize(
    "shape", [(17, 19), (3, 17, 19), (2, 3, 17, 19), (1, 1), (1, 6), (2, 1, 5, 1)]
)
def test_shape_is_kept_and_inputs_are_untouched(shape):
    y, kernel = torch.rand(shape), torch.rand(min(shape[-2], 3), min(shape[-1], 2))
    before = y.clone(), kernel.clone()
    solution = ppa.TVDeblur().solve(y, kernel)
    assert solution.x.shape == ppa.TVDenoise()(y).shape == shape
    assert solution.converged.shape == solution.gap.shape == shape[:-3]
    torch.testing.assert_close((y, kernel), before, rtol=0, atol=0)


def test_an_open_boundary_does_not_ring():
    scene, kernel = photograph(80), ppa.kernels.shake(13).double()
    y = torch.from_numpy(scipy.signal.convolve2d(scene, kernel, "valid")) + 0.003 * randn(68, 68)
    scores = {
        b: psnr(ppa.TVDeblur(kernel, 3e-4, boundary=b)(y), scene[6:-6, 6:-6])
        for b in ("open", "circular")
    }
    assert scores["open"] > max(psnr(y, scene[6:-6, 6:-6]), scores["circular"]) + 8


@pytest.mark.slow
@each_layer
@each_method
@pytest.mark.parametrize("backward", BACKWARDS)
@pytest.mark.parametrize("case", ["zero", "constant", "no weight"])
def test_values_and_gradients_are_finite_where_norms_vanish(case, backward, method, kind):
    layer, y = small(kind, method=method, backward=backward)
    y = {"zero": 0 * y, "constant": 0 * y + 0.7, "no weight": y}[case].requires_grad_()
    lam = torch.tensor(0.0 if case == "no weight" else 0.05, requires_grad=True)
    with warnings.catch_warnings():  # At a kink the adjoint system may have no solution.
        warnings.filterwarnings("ignore", "the implicit gradient")
        x = layer(y, lam=lam)
        grads = torch.autograd.grad((x * torch.randn_like(x)).sum(), (y, lam))
    assert all(t.isfinite().all() for t in (x, *grads))
    if kind != "lasso" and case != "no weight":
        torch.testing.assert_close(x, y)


@each_layer
@each_method
def test_a_start_at_the_solution_stays_there(method, kind):
    layer, y = small(kind, torch.float64, method=method, tol=1e-6)
    first = layer.solve(y)
    again = layer.solve(y.requires_grad_(), start=first.state)
    assert again.iterations.max() <= 5
    assert distance(again.x, first.x) < 1e-4
    assert torch.autograd.grad(again.x.sum(), y)[0].isfinite().all()


@each_layer
@each_method
def test_a_warm_start_on_other_data_does_not_stop_at_once(method, kind):
    layer, y = small(kind, torch.float64, method=method, tol=1e-5)
    warm = layer.solve(y.flip(0), start=layer.solve(y).state)
    torch.testing.assert_close(warm.objective, layer.solve(y.flip(0)).objective, rtol=1e-4, atol=0)


@each_layer
@each_method
def test_a_warm_start_continues_the_run_and_is_not_changed(method, kind):
    layer, y = small(kind, torch.float64, method=method, tol=0, max_iter=6)
    state = layer.solve(y).state
    resumed = [layer.solve(y, start=state).x for _ in range(2)]
    layer.max_iter = 12
    torch.testing.assert_close(resumed, [layer(y)] * 2)


@pytest.mark.parametrize("backward", BACKWARDS)
@pytest.mark.parametrize("case", ["identity", "duplicated", "rank-deficient"])
def test_gradients_are_right_at_repeated_eigenvalues(case, backward):
    columns = randn(5, 3)
    A = {
        "identity": torch.eye(5).double(),
        "duplicated": columns.repeat(1, 2),
        "rank-deficient": columns @ randn(3, 7),
    }[case]
    # Moving one twin column alone makes the solution jump, so twins move together.
    base = (columns if case == "duplicated" else A).requires_grad_()
    limits = {"tol": 1e-11} if backward == "implicit" else {"tol": 0, "max_iter": 15}
    layer = ppa.Lasso(lam=0.3, backward=backward, **limits)
    copies = 2 if case == "duplicated" else 1
    inputs = base, randn(2, 5).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda D, b: layer(b, D.repeat(1, copies)), inputs, fast_mode=True
    )


@each_layer
@pytest.mark.parametrize("backward", BACKWARDS)
def test_calls_leave_no_state_behind(backward, kind):
    layer, y = small(kind, backward=backward, learn=["lam"], tol=1e-3)
    results = []
    for batch in (y, 3 * y[:2], y):
        x = layer(batch)
        results.append((x, torch.autograd.grad(x.square().sum(), layer.raw_lam)))
    torch.testing.assert_close(results[0], results[2], rtol=0, atol=0)


@each_layer
@each_method
@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("factor", [1e6, torch.nan])
def test_samples_do_not_affect_each_other(factor, fused, method, kind):
    layer, y = small(kind, torch.float64, batch=4, method=method, max_iter=300)
    y[1] *= factor
    with ppa.fused_kernels(fused), warnings.catch_warnings():
        warnings.simplefilter("ignore", ppa.ConvergenceWarning)
        together = layer.solve(y)
        for i in (0, 2, 3):
            alone = layer.solve(y[i])
            torch.testing.assert_close(together.x[i], alone.x)
            assert together.iterations[i] == alone.iterations


@each_layer
def test_a_nan_sample_is_reported(kind):
    layer, y = small(kind)
    y[1].view(-1)[0] = torch.nan
    with pytest.warns(ppa.ConvergenceWarning, match="1 of 3 samples.*not finite"):
        assert layer.solve(y).converged.tolist() == [True, False, True]


@each_layer
@each_method
def test_scaling_the_problem_scales_the_result(method, kind):
    layer, y = small(kind, torch.float64, method=method)
    plain, scaled = layer.solve(y, lam=0.02), layer.solve(255 * y, lam=255 * 0.02)
    torch.testing.assert_close(scaled.x, 255 * plain.x)
    assert torch.equal(scaled.iterations, plain.iterations)


def test_nothing_goes_stale():
    layer, kernel = ppa.TVDeblur(torch.rand(3, 3), 0.01), torch.rand(3, 3)
    layer(torch.rand(8, 8))
    layer.kernel.copy_(kernel)
    for y in (torch.rand(8, 8), torch.rand(9, 12), rand(9, 12)):
        fresh = ppa.TVDeblur(kernel.to(y), 0.01)
        torch.testing.assert_close(
            layer.to(y.dtype if y.dtype == torch.float64 else "cpu")(y), fresh(y), rtol=0, atol=0
        )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_low_precision_is_computed_in_float32(dtype):
    for layer, y in [
        (ppa.TVDeblur(ppa.kernels.disk(2)), torch.rand(30, 45).to(dtype)),
        (ppa.Lasso(torch.randn(45, 60)), torch.randn(30, 45).to(dtype)),
    ]:
        exact = layer(y.float())
        assert torch.equal(layer(y), exact.to(dtype))
        with torch.autocast("cpu", dtype):
            assert torch.equal(layer(y.float()), exact)
        assert layer.to(dtype)(y).isfinite().all()


@each_layer
def test_integer_input_is_told_how_to_convert(kind):
    layer, y = small(kind)
    with pytest.raises(TypeError, match=r"uint8.*\.float\(\) / 255"):
        layer(y.to(torch.uint8))


@each_layer
@each_method
def test_stopping_short_warns_at_the_callers_line(method, kind):
    layer, y = small(kind, method=method, max_iter=2)
    with pytest.warns(ppa.ConvergenceWarning, match="max_iter=2") as caught:
        assert not layer.solve(y).converged.any()
    assert caught[0].filename == __file__


class Restored(torch.utils.data.Dataset):
    def __init__(self):
        self.layer, self.images = ppa.TVDeblur(ppa.kernels.disk(2), 0.01), torch.rand(4, 240, 240)

    def __len__(self):
        return 4

    def __getitem__(self, index):
        return self.layer(self.images[index])


@pytest.mark.usefixtures("two_threads")
def test_one_layer_serves_the_main_process_then_workers_then_threads():
    dataset = Restored()
    expected = [dataset[i] for i in range(4)]
    loader = torch.utils.data.DataLoader(dataset, None, num_workers=2, timeout=120)
    torch.testing.assert_close(list(loader), expected, atol=1e-4, rtol=0)
    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(
            list(pool.map(dataset.__getitem__, range(4))), expected, atol=1e-4, rtol=0
        )


K, Y = torch.ones(3, 3), torch.rand(2, 3, 8, 8)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ppa.TVDeblur(K, -1.0), ValueError, "lam is -1"),
        (lambda: ppa.TVDeblur(K, "big"), TypeError, "lam is a str"),
        (lambda: ppa.TVDeblur(K)(Y, lam=-Y), ValueError, "lam holds -"),
        (lambda: ppa.TVDeblur(K)(Y, lam=torch.ones(5)), ValueError, r"lam has shape \(5,\)"),
        (lambda: ppa.TVDeblur(K, channels="joint")(Y, lam=Y), ValueError, "lam has 3 channels"),
        (lambda: ppa.TVDeblur(0 * K), ValueError, "kernel is all zeros"),
        (lambda: ppa.TVDeblur(K / 0), ValueError, "kernel holds NaN"),
        (lambda: ppa.TVDeblur(torch.ones(0, 3)), ValueError, "kernel has shape"),
        (lambda: ppa.TVDeblur(torch.ones(9, 3))(Y), ValueError, "kernel has size.*at most"),
        (lambda: ppa.TVDeblur(torch.ones(2, 3, 3))(Y), ValueError, "3 channels"),
        (lambda: ppa.TVDeblur()(Y), ValueError, "kernel is None"),
        (lambda: ppa.TVDeblur(K)(Y.to("meta")), ValueError, "kernel is on cpu"),
        (lambda: ppa.TVDeblur(K)(Y[None]), ValueError, "y has shape"),
        (lambda: ppa.TVDeblur(K)(Y.numpy()), TypeError, "y is a ndarray"),
        (lambda: ppa.TVDeblur(K)(Y, mask=torch.ones(3)), ValueError, "mask has shape"),
        (lambda: ppa.TVDeblur(K, fidelity="poisson")(-Y), ValueError, "poisson.*negative"),
        (lambda: ppa.TVDeblur(K, boundary="wrap"), ValueError, "boundary is 'wrap'.*'open'"),
        (lambda: ppa.TVDeblur(K, bounds=(1, 0)), ValueError, "bounds is"),
        (lambda: ppa.TVDeblur(K, spacing=(1, 0)), ValueError, "spacing is 0"),
        (lambda: ppa.TVDeblur(K, method="newton"), ValueError, "method is 'newton'.*'admm'"),
        (lambda: ppa.TVDeblur(K, max_iter=0), ValueError, "max_iter is 0"),
        (lambda: ppa.TVDeblur(K, tol=-1), ValueError, "tol is -1"),
        (lambda: ppa.TVDeblur(K, backward="auto"), ValueError, "backward is 'auto'"),
        (lambda: ppa.TVDeblur(K, learn=["rho"]), ValueError, "learn is 'rho'"),
        (lambda: ppa.TVDeblur(-K, learn=["kernel"]), ValueError, "non-negative"),
        (lambda: ppa.TVDeblur(K, learn=["lam"], per_iteration=True), ValueError, "needs max_iter"),
        (lambda: ppa.TVDeblur(K).solve(Y, start=Y), TypeError, "start is a Tensor"),
        (
            lambda: ppa.TVDenoise().solve(Y, start=ppa.TVDenoise().solve(Y[0]).state),
            ValueError,
            "start holds",
        ),
        (lambda: ppa.Lasso(K)(torch.ones(4)), ValueError, r"b has shape \(4,\)"),
        (lambda: ppa.Lasso(torch.ones(3)), ValueError, "dictionary has shape"),
        (lambda: ppa.ADMM(relaxation=2), ValueError, r"relaxation is 2.*\(0, 2\)"),
    ],
)
def test_wrong_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
