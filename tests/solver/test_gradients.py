import pytest
import torch
from benchmarks.gradients import converged, crops, gradients
from support import (
    BACKWARDS,
    LAYERS,
    METHODS,
    blurred,
    distance,
    gradcheck_solver,
    photograph,
    rand,
    randn,
    random_kernel,
    saved_bytes,
)
from torch.autograd import gradcheck, gradgradcheck

import ppa_torch as ppa


def as_function(kind, lam_map=False, **options):
    """The layer as a function of its input, its kernel or dictionary, and ``lam``."""
    if kind == "lasso":
        layer, inputs = (
            ppa.Lasso(**options),
            [randn(2, 4), randn(4, 6), 0.3 + rand(2, 6 if lam_map else 1)],
        )
    else:
        lam = 0.02 + 0.02 * rand(*((2, 1, 4, 5) if lam_map else (2,)))
        layer, inputs = ppa.TVDenoise(**options), [rand(2, 1, 4, 5) + 0.2, lam]
        if kind == "deblur":
            kernel = random_kernel(2, 3) + torch.eye(2, 3) * torch.tensor([1.0, 0, 0])
            layer, inputs = ppa.TVDeblur(**options), [inputs[0], kernel, lam]
    return layer, [t.requires_grad_() for t in inputs]


def solver(layer):
    def solve(*inputs, start=None, **options):
        vars(layer).update(options)
        return layer.solve(*inputs, start=start)

    return solve


@pytest.mark.parametrize("backward", BACKWARDS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", LAYERS)
def test_gradcheck(kind, method, backward):
    layer, inputs = as_function(kind, True, method=method)
    fast = backward != "unrolled"
    assert gradcheck_solver(solver(layer), inputs, backward, fast_mode=fast, atol=1e-6, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "backward"),
    [*((method, "unrolled") for method in METHODS), ("cppa", "checkpoint"), ("admm", "implicit")],
)
@pytest.mark.parametrize(
    "options",
    [
        {"boundary": "open", "bounds": (0.1, 0.7)},
        {"boundary": "reflect", "fidelity": "poisson"},
        {"fidelity": "l1", "isotropic": False},
    ],
    ids=str,
)
def test_gradcheck_with_more_terms(options, method, backward):
    layer, inputs = as_function("deblur", method=method, **options)
    inputs[2] = 3 * inputs[2].detach()  # Smaller weights converge slowly.
    assert gradcheck_solver(solver(layer), inputs, backward, atol=1e-6, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", [*LAYERS, "open"])
def test_double_backward_and_forward_mode(kind, method):
    options = {"boundary": "open", "bounds": (0.1, 0.7)} if kind == "open" else {}
    layer, inputs = as_function(
        "deblur" if options else kind, method=method, tol=0, max_iter=4, **options
    )
    assert gradgradcheck(layer, inputs, fast_mode=True)
    assert gradcheck(layer, inputs, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize("kind", LAYERS)
def test_implicit_mode_refuses_what_it_would_get_wrong(kind):
    layer, inputs = as_function(kind, backward="implicit", method="admm")
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(layer(*inputs).square().sum(), inputs, create_graph=True)
    with pytest.raises(RuntimeError, match="no forward mode"):
        torch.func.jvp(layer, tuple(inputs), tuple(inputs))


def test_the_exact_lasso_has_second_derivatives_in_implicit_mode_too():
    layer, inputs = as_function("lasso", backward="implicit")
    assert gradgradcheck(layer, inputs, fast_mode=True)


@pytest.mark.parametrize("kind", LAYERS)
def test_checkpointing_gives_the_unrolled_gradient_when_samples_stop_apart(kind):
    layer, inputs = as_function(kind, tol=1e-5)
    inputs[-1].data[0] *= 20
    solution = layer.solve(*inputs)
    assert solution.iterations[0] != solution.iterations[1]
    expected = torch.autograd.grad(solution.x.square().sum(), inputs)
    layer.backward = "checkpoint"
    torch.testing.assert_close(torch.autograd.grad(layer(*inputs).square().sum(), inputs), expected)


def photograph_gradients(dtype, **options):
    torch.manual_seed(0)
    sharp, kernel = photograph(), ppa.kernels.gaussian(1.5).double()
    inputs = [
        t.to(dtype).requires_grad_() for t in (blurred(sharp, kernel), kernel, torch.tensor(2e-3))
    ]
    return torch.autograd.grad((ppa.TVDeblur(**options)(*inputs) - sharp).square().sum(), inputs)


@pytest.fixture(scope="module")
def converged_gradients():
    """By unrolling, so that the reference shares nothing with the implicit solve."""
    return photograph_gradients(torch.float64, tol=0, max_iter=6000)


@pytest.mark.parametrize("method", METHODS)
def test_implicit_defaults_are_accurate_on_a_photograph(method, converged_gradients):
    found = photograph_gradients(torch.float32, method=method, backward="implicit")
    errors = [distance(*pair) for pair in zip(found, converged_gradients, strict=True)]
    print(f"{method}: errors of the input, kernel and lam gradients {errors}")
    assert errors[0] < 0.05
    assert max(errors[1:]) < 0.01


def soft_photograph(**options):
    torch.manual_seed(0)
    kernel = ppa.kernels.gaussian(1.5).double()
    return ppa.TVDeblur(kernel, 5e-3, **options).solve(blurred(photograph(), kernel))


def test_sweeps_of_the_penalty_reach_the_fixed_point_in_a_third_of_the_steps():
    swept, steady = soft_photograph(backward="implicit", tol=1e-4), soft_photograph(tol=4e-6)
    exact = soft_photograph(backward="implicit", tol=1e-7).x
    assert 3 * swept.iterations < steady.iterations
    assert distance(swept.x, exact) < distance(steady.x, exact) < 1e-4


def test_sweeps_close_the_duality_gap_of_a_mostly_flat_image():
    """Sweeps that are too quick for their span circle the solution, here at a gap of 1e-6."""
    _, *inputs = (t.double() for t in crops()[3])
    solution = ppa.TVDeblur(backward="implicit", tol=1e-7).solve(*inputs)
    assert solution.gap < 1e-8 * solution.objective


@pytest.mark.slow
@pytest.mark.parametrize(
    ("index", "side", "model"),
    [(3, 96, {}), (19, 96, {}), (2, 32, {"boundary": "open"}), (2, 32, {"fidelity": "poisson"})],
    ids=str,
)
def test_default_implicit_gradients_are_within_two_percent(index, side, model):
    truth, y, *rest = crops()[index]
    case = truth[..., :side, :side], y[..., :side, :side].abs(), *rest
    found = gradients(case, backward="implicit", **model)
    assert max(map(distance, found, converged(case, **model))) < 0.02


@pytest.mark.parametrize("index", [2, 5])
def test_the_implicit_gradient_does_not_depend_on_the_processors_rounding(index):
    """A change of the last digit stands for another processor. It moves pixels across kinks."""
    truth, y, *rest = (t[..., :32, :32] if t.ndim == 4 else t for t in crops()[index])
    exact = converged((truth, y, *rest), boundary="open")
    for _ in range(4):
        case = truth, y * (1 + 1e-7 * torch.randn_like(y)), *rest
        found = gradients(case, backward="implicit", boundary="open")
        assert max(map(distance, found, exact)) < 0.01


def test_denoising_hides_nothing_and_so_needs_only_two_sweeps():
    y = photograph().float() + 0.05 * torch.randn(64, 64)
    assert ppa.TVDenoise(0.05, backward="implicit").solve(y).iterations == 256


@pytest.mark.filterwarnings("ignore::ppa_torch.ConvergenceWarning")
def test_reflecting_edges_keep_converging_in_implicit_mode():
    """So short a run would lose by sweeps."""
    early, late = (
        soft_photograph(boundary="reflect", backward="implicit", max_iter=n) for n in (255, 512)
    )
    assert late.residual < early.residual / 2


def test_the_implicit_solve_warns_when_it_falls_short():
    with pytest.warns(ppa.ConvergenceWarning, match="backward_tol=1e-12"):
        photograph_gradients(torch.float32, backward="implicit", tol=1e-3, backward_tol=1e-12)


def saved_images(steps, **options):
    y = torch.rand(1, 1, 64, 64, requires_grad=True)
    learn = ["lam", "steps", "kernel"]
    layer = ppa.TVDeblur(ppa.kernels.disk(2), tol=0, max_iter=steps, learn=learn, **options)
    return saved_bytes(lambda: layer(y)) / y.nbytes


def test_implicit_memory_does_not_grow():
    assert saved_images(20, backward="implicit") == saved_images(2000, backward="implicit")


def test_unrolled_admm_saves_three_images_a_step():
    assert (saved_images(97) - saved_images(33)) / 64 < 3.01


def test_checkpointing_keeps_about_the_square_root_of_the_states(monkeypatch):
    monkeypatch.setattr(
        "ppa_torch.backends.cpu._recycling._LEAST", 2**62
    )  # So that torch sees all.

    def peak(steps):
        y = torch.rand(1, 1, 64, 64, requires_grad=True)
        layer = ppa.TVDeblur(ppa.kernels.disk(2), tol=0, max_iter=steps, backward="checkpoint")
        with torch.profiler.profile(profile_memory=True) as profile:
            layer(y).sum().backward()
        events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
        changes = [e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]
        return torch.tensor(changes).cumsum(0).max() / y.nbytes

    most = peak(400)
    assert most < 2.3 * peak(100)
    assert most < 3 * 400 / 5


class Contracting(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.1, dtype=torch.float64))

    def forward(self, v):
        return v - self.gain * torch.tanh(
            4 * v - v.roll(1, -1) - v.roll(-1, -1) - v.roll(1, -2) - v.roll(-1, -2)
        )


def equilibrium(method, **options):
    torch.manual_seed(0)
    kernel, denoiser = ppa.kernels.gaussian(1.5).double(), Contracting()
    y = blurred(photograph(24), kernel)
    solution = ppa.PlugAndPlay(denoiser, 0.5, method=method, tol=1e-7, **options).solve(y, kernel)
    return solution, torch.autograd.grad(
        (solution.x - photograph(24)).square().sum(), denoiser.gain
    )[0]


def test_anderson_finds_the_same_equilibrium_and_gradient_in_fewer_steps():
    plain, expected = equilibrium("admm", backward="implicit")
    for backward in ("implicit", "unrolled"):
        fast, found = equilibrium(ppa.methods.Anderson(ppa.ADMM(relaxation=1.0)), backward=backward)
        assert fast.iterations < plain.iterations / 2
        assert distance(fast.x, plain.x) < 1e-5
        assert distance(found, expected) < 1e-2


def test_the_jacobian_free_gradient_is_that_of_one_step_at_the_fixed_point():
    solution, found = equilibrium("admm", backward="jacobian-free")
    denoiser, kernel = Contracting(), ppa.kernels.gaussian(1.5).double()
    y = solution._reader.problem.f.target[0, 0]
    x = ppa.PlugAndPlay(denoiser, 0.5, max_iter=1).solve(y, kernel, start=solution.state).x
    expected = torch.autograd.grad((x - photograph(24)).square().sum(), denoiser.gain)[0]
    assert distance(found, expected) < 1e-4
    assert found * equilibrium("admm", backward="implicit")[1] > 0


@pytest.mark.parametrize("method", [*METHODS, "pdfp", "proximal-alm"])
@pytest.mark.parametrize("kind", ["deblur", "lasso"])
def test_anderson_is_safe_on_any_method(kind, method):
    layer, inputs = as_function(
        kind, method=ppa.methods.Anderson(method), learn=["steps"], tol=1e-6
    )
    best = type(layer)(tol=1e-7).solve(*inputs).objective
    torch.testing.assert_close(layer.solve(*inputs).objective, best, rtol=1e-4, atol=0)
