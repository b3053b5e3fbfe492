"""`Reconstruct`, its operators and its priors, against SciPy, PyWavelets and CVXPY."""

import copy
import functools
import itertools

import cvxpy as cp
import numpy as np
import pytest
import pywt
import scipy.ndimage
import torch
from support import (
    BACKWARDS,
    differences,
    gradcheck_solver,
    matrix_of,
    minimise,
    photograph,
    psnr,
    rand,
    randn,
    random_kernel,
)  # fmt: skip

import ppa_torch as ppa
from ppa_torch import functions, operators
from ppa_torch._batch import along
from ppa_torch.operators._bound import bound_of
from ppa_torch.operators._fourier import filtered
from ppa_torch.operators._normal import NormalEquations

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:Level value")
SHAPE = (6, 8)


def operator(name, shape=SHAPE):
    torch.manual_seed(1)
    kernel, mask, coils = (
        random_kernel(3, 2),
        rand(*shape) < 0.6,
        torch.randn(2, *shape, dtype=torch.cdouble),
    )
    mask[0, 0] = True
    return {
        "identity": lambda: operators.Identity(),
        "blur": lambda: operators.Convolution(kernel, shape),
        "downsampling": lambda: operators.Downsampling(kernel, 2),
        "uneven": lambda: operators.Downsampling(kernel, 5, shape),
        "real mri": lambda: operators.MaskedFourier(mask, real=True),
        "mri": lambda: operators.MaskedFourier(mask),
        "coils": lambda: operators.MaskedFourier(mask, coils / 2),
        "varying": lambda: operators.VaryingConvolution(rand(2, 3, 3, 2) / 3),
        "map": lambda: operators.LinearMap(
            lambda x: x.cumsum(-1).flatten(1)[:, ::2] / 3, rand(1, 1, *shape)
        ),
    }[name]()


NAMES = ["identity", "blur", "downsampling", "uneven", "real mri", "mri", "coils", "varying", "map"]


def image_for(name, *shape):
    return torch.complex(rand(*shape), rand(*shape)) if name in ("mri", "coils") else rand(*shape)


def inner(a, b):
    return (a.conj() * b).real.sum()


@pytest.mark.parametrize("name", NAMES)
def test_adjoint_norm_and_bound(name):
    shape = (18, 22) if name == "downsampling" else (17, 19)
    A, x = operator(name, shape), image_for(name, 1, 1, *shape)
    y = torch.randn_like(A(x))
    assert inner(A(x), y) == pytest.approx(inner(x, A.adjoint(y)))
    B = bound_of(A, x, 2)
    symbol = 1.0 if name == "identity" else B.gram_spectrum(x)[0]
    root, v = (symbol + 1e-12 + 0 * rand(1)).rsqrt(), x
    for _ in range(100):  # The largest eigenvalue of AᵀA, measured by the bound.
        v = filtered(A.adjoint(A(filtered(v / v.norm(), root, 2))), root, 2)
    assert 0.3 < v.norm() <= 1 + 1e-6
    assert A(x).norm() <= A.norm(x) * x.norm() * (1 + 1e-12)


@pytest.mark.parametrize(("factor", "shape"), [(2, (12, 14)), (3, (15, 9)), (4, (8, 20))])
def test_downsampling_equals_scipy_and_is_solved_exactly(factor, shape):
    kernel, x, D = random_kernel(4, 5), randn(2, 2, *shape), operators.Gradient()
    A, (a, b) = operators.Downsampling(kernel, factor), rand(2, 2, 1, 1, 1) + 0.1
    expected = scipy.ndimage.convolve(x, kernel[None, None], mode="wrap")[..., ::factor, ::factor]
    np.testing.assert_allclose(A(x), expected, atol=1e-12)
    equations = NormalEquations([A, D], x)
    u = equations.structured([a.flatten(), b.flatten()], None)(x)
    torch.testing.assert_close(a * A.adjoint(A(u)) + b * D.adjoint(D(u)), x)


@pytest.mark.parametrize("name", ["real mri", "mri"])
def test_one_coil_equals_numpy_and_is_solved_exactly(name):
    A, x, D = operator(name, (7, 9)), image_for(name, 1, 2, 7, 9), operators.Gradient()
    np.testing.assert_allclose(A(x), A.mask.numpy() * np.fft.fft2(x, norm="ortho"), atol=1e-12)
    u = NormalEquations([A, D], x).structured([rand(1) * 0 + 1] * 2, None)(x)
    torch.testing.assert_close(A.adjoint(A(u)) + D.adjoint(D(u)), x)


@pytest.mark.parametrize("grid", [(1, 1), (2, 3), (30, 2)])
def test_a_varying_blur_blends_its_kernels(grid):
    kernels, x = rand(*grid, 4, 5), rand(17, 19)
    rows, columns = (
        [np.interp(range(n), np.linspace(0, n - 1, k), e) for e in np.eye(k)]
        for n, k in zip(x.shape, grid, strict=True)
    )
    expected = sum(
        scipy.ndimage.convolve(
            x.numpy() * np.outer(rows[i], columns[j]), kernels[i, j], mode="wrap"
        )
        for i, j in np.ndindex(grid)
    )
    np.testing.assert_allclose(
        operators.VaryingConvolution(kernels)(x[None, None])[0, 0], expected, atol=1e-12
    )


def coefficients(x, name, levels):
    x = np.pad(x, [(0, -n % 2**levels) for n in x.shape], "symmetric")
    return pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels))[0]


@pytest.mark.parametrize(
    ("name", "shape"), [("haar", (16,)), ("db4", (16, 8)), ("sym8", (9, 14)), ("db2", (4, 8, 5))]
)
def test_the_wavelet_transform_equals_pywavelets(name, shape):
    W, x = operators.Wavelet(name, 2, len(shape), shape), randn(1, *shape)
    np.testing.assert_allclose(W(x)[0], coefficients(x[0].numpy(), name, 2), atol=1e-10)
    y = torch.randn_like(W(x))
    assert inner(W(x), y) == pytest.approx(inner(x, W.adjoint(y)))


PRIORS = {
    "tv": "tv",
    "huber": ppa.priors.HuberTV(0.2),
    "tgv": "tgv",
    "wavelet": ppa.priors.Wavelets("db2", 2),
}


def cost(prior, parts, wrap):
    """The prior of an image whose real and perhaps imaginary ``parts`` are flat variables."""

    def norms(rows):
        return cp.norm(cp.vstack(rows), 2, axis=0)

    D = differences(SHAPE, wrap)
    if prior == "wavelet":
        details = np.ones((8, 8), bool)
        details[:2, :2] = False
        W = matrix_of(lambda x: coefficients(x, "db2", 2)[details], SHAPE)
        return cp.sum(norms([W @ x for x in parts]))
    slopes = [d @ x for x in parts for d in D]
    if prior == "tv":
        return cp.sum(norms(slopes))
    free = [cp.Variable(48) for _ in slopes]
    if prior == "huber":
        return (
            cp.sum(norms([g - v for g, v in zip(slopes, free, strict=True)]))
            + sum(map(cp.sum_squares, free)) / 0.4
        )
    i, j = np.indices(SHAPE).reshape(2, -1) - 99 * wrap
    first = [
        cp.multiply([i < 5, j < 7][k % 2], g - v)
        for k, (g, v) in enumerate(zip(slopes, free, strict=True))
    ]
    second = []
    for v, w in zip(free[::2], free[1::2], strict=True):
        mixed = cp.multiply((i < 5) & (j < 7), D[1] @ v + D[0] @ w) / 2**0.5
        second += [cp.multiply(i < 4, D[0] @ v), cp.multiply(j < 6, D[1] @ w), mixed]
    return cp.sum(norms(first)) + 2 * cp.sum(norms(second))


@functools.cache
def case(name, prior, boundary, fidelity="l2"):
    A = operator(name)
    y = A(image_for(name, 1, 1, *SHAPE))
    y = y + 0.05 * torch.rand_like(y)
    units = [1, 1j] if name in ("mri", "coils") else [1]

    def flat(t):
        return (torch.view_as_real(t) if t.is_complex() else t).flatten().numpy()

    parts = [cp.Variable(48) for _ in units]
    matrices = [
        matrix_of(lambda e, u=u: flat(A(torch.tensor(e * u + 0 * units[-1])[None, None])), SHAPE)
        for u in units
    ]
    fitted = sum(M @ x for M, x in zip(matrices, parts, strict=True))
    fit = {
        "l2": lambda: cp.sum_squares(fitted - flat(y)) / 2,
        "l1": lambda: cp.norm1(fitted - flat(y)),
        "poisson": lambda: cp.sum(cp.kl_div(flat(y), fitted)),
    }[fidelity]()
    lam = 0.2 if fidelity == "l1" else 0.03
    objective = fit + lam * cost(prior, parts, boundary == "circular")

    def value(x):
        given = [x.real, x.imag] if x.is_complex() else [x]
        return minimise(
            objective, [v == t.flatten().numpy() for v, t in zip(parts, given, strict=True)]
        )

    layer = functools.partial(
        ppa.Reconstruct, A, lam, PRIORS[prior], boundary=boundary, fidelity=fidelity
    )
    return layer, y, minimise(objective), value


COMBINATIONS = [
    *zip(NAMES, itertools.repeat("tv"), itertools.cycle(["circular", "reflect"]), strict=False),
    *(
        (name, prior, boundary)
        for prior in ("huber", "tgv", "wavelet")
        for name, boundary in [
            ("identity", "reflect"),
            ("blur", "circular"),
            ("downsampling", "circular"),
            ("mri", "reflect"),
        ]
    ),
    ("downsampling", "tv", "circular", "l1"),
    ("varying", "huber", "reflect", "poisson"),
]


@pytest.mark.parametrize("method", [None, "cppa", "pdhg"])
@pytest.mark.parametrize("combination", COMBINATIONS, ids=" ".join)
def test_defaults_agree_with_cvxpy(combination, method):
    layer, y, optimum, value = case(*combination)
    solution = layer(method=method).solve(y)
    assert optimum * (1 - 1e-6) <= solution.objective <= 1.001 * optimum
    if method is None:
        assert value(solution.x) <= solution.objective * (1 + 1e-6)
        assert layer(tol=1e-5).solve(y).objective == pytest.approx(optimum, rel=1e-5)


def test_terms_of_ones_own_and_bounds():
    layer, y, optimum, _ = case("downsampling", "tv", "circular")
    tv = functions.TVNorm(1.0)
    for h in (tv, functions.Prox(lambda v, step: tv.prox(v, step), tv.value)):
        solution = ppa.Reconstruct(
            operator("downsampling"), 0.03, [(h, operators.Gradient())]
        ).solve(y)
        assert solution.objective == pytest.approx(optimum, rel=1e-3)
    for prior in PRIORS:
        x = ppa.Reconstruct(operator("downsampling"), 0.01, prior, bounds=(0.5, 0.55))(y)
        assert (x.min(), x.max()) == (0.5, 0.55)


@pytest.mark.slow
@pytest.mark.parametrize("backward", BACKWARDS)
@pytest.mark.parametrize(
    ("name", "prior", "method"),
    [
        ("downsampling", "huber", "admm"),
        ("mri", "tv", "cppa"),
        ("real mri", "wavelet", "admm"),
        ("coils", "huber", None),
        ("varying", "tgv", None),
    ],
)
def test_gradients_reach_the_data_the_operator_and_lam(name, prior, method, backward):
    A = operator(name, (4, 4))
    source = A._sources[0]

    def solve(y, tensor, lam, start=None, **options):
        setattr(own := copy.copy(A), source, tensor)
        return ppa.Reconstruct(prior=prior, method=method, **options).solve(
            y, own, lam, start=start
        )

    tensor = getattr(A, source) + (0.5 + rand(4, 4) if source == "mask" else 0.2 * torch.eye(3, 2))
    inputs = [A(image_for(name, 2, 1, 4, 4)), tensor, 0.02 + 0.02 * rand(2)]
    assert gradcheck_solver(solve, inputs, backward, atol=1e-5, rtol=2e-3)


@pytest.mark.parametrize("name", ["downsampling", "mri", "coils", "varying"])
@pytest.mark.parametrize("prior", ["tv", "tgv"])
def test_fused_equals_plain_and_samples_are_independent_and_scale_free(name, prior):
    A = operator(name)
    y = A(image_for(name, 3, 1 if name == "coils" or (name, prior) == ("mri", "tv") else 2, *SHAPE))
    layer = ppa.Reconstruct(A, 0.02, prior)
    solution = layer.solve(y)
    with ppa.fused_kernels(False):
        torch.testing.assert_close(layer(y[1]), solution.x[1])
    for scale in (255, 1e-12):
        torch.testing.assert_close(layer(scale * y, lam=0.02 * scale) / scale, solution.x)
    y[0] = torch.nan
    with pytest.warns(ppa.ConvergenceWarning, match="1 of 3"):
        torch.testing.assert_close(layer(y)[1:], solution.x[1:])
    assert layer(y[:0]).shape == (0, *solution.x.shape[1:])
    assert layer(0 * y[1:]).abs().max() == 0


@pytest.mark.parametrize(
    ("shape", "spacing"), [((2, 2, 6, 7), (1, 1)), ((1, 1, 4, 5, 6), (2, 1, 3))]
)
def test_the_direct_solve_of_tgv_meets_its_equations(shape, spacing):
    model = {"ndim": len(spacing), "spacing": spacing, "bounds": (0, 1)}
    layer = ppa.Reconstruct(operators.Identity(), 0.1, "tgv", **model)
    problem = layer.solve(rand(*shape))._reader.problem
    maps = [*(A for _, A in problem.terms), problem.f.operator]
    equations, rhs = NormalEquations(maps, problem.x0), torch.randn_like(problem.x0)
    assert equations.structured is not None
    weights = 0.1 + rand(len(maps), shape[0])
    x = equations.solver(weights)(rhs)
    parts = (along(w, x) * A.adjoint(A(x)) for w, A in zip(weights, maps, strict=True))
    torch.testing.assert_close(sum(parts), rhs)


def test_a_faint_signal_on_a_large_offset():
    layer = ppa.Reconstruct(operators.Downsampling(ppa.kernels.gaussian(1.0), 2), 1e-2, "huber")
    y = photograph(16).float()
    torch.testing.assert_close(layer(y + 1000) - 1000, layer(y), atol=5e-3, rtol=0)
    assert layer(y.half()).dtype == torch.float16


def test_the_operators_tensors_belong_to_the_layer():
    kernel, y = torch.nn.Parameter(torch.rand(3, 3)), torch.rand(1, 1, 6, 6)
    layer = ppa.Reconstruct(
        operators.Convolution(kernel, (6, 6)), 0.01, "huber", learn=["lam", "steps"]
    )
    assert list(layer.state_dict()) == ["raw_steps", "raw_lam", "operator.kernel"]
    for _ in range(2):
        layer(y).square().sum().backward()
        torch.optim.SGD(layer.parameters(), 1e-3).step()
    fresh = ppa.Reconstruct(
        operators.Convolution(torch.ones(3, 3), (6, 6)),
        1.0,
        "huber",
        learn=["lam", "steps", "operator"],
    )
    fresh.load_state_dict(layer.state_dict())
    torch.testing.assert_close(fresh(y), copy.deepcopy(layer)(y))
    coils, k = (
        ppa.Reconstruct(operator("coils"), 0.01),
        operator("coils")(image_for("coils", 1, 1, *SHAPE)),
    )
    torch.testing.assert_close(
        copy.deepcopy(coils).to(torch.float32)(k), coils(k), atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("how", ["layer", "learned steps", "term", "f"])
def test_the_default_takes_one_product_and_one_adjoint_a_step(how):
    calls, x = [], photograph(32).float()[None, None]
    kernel = ppa.kernels.disk(2)[None, None]
    A = operators.LinearMap(
        lambda v: calls.append(1) or torch.conv2d(v, kernel, None, 2, 2),
        x,
        lambda v: calls.append(1) or torch.conv_transpose2d(v, kernel, None, 2, 2, 1),
    )
    y, tv = A(x), (functions.TVNorm(2e-3), operators.Gradient())
    if how in ("term", "f"):
        fit = functions.LeastSquares(y, A if how == "f" else None)
        parts = (fit, [tv]) if how == "f" else (functions.Zero(), [(fit, A), tv])
        solution = ppa.solve(ppa.Composite(*parts, 0 * x), tol=1e-3)
    else:
        solution = ppa.Reconstruct(A, 2e-3, learn=["steps"] * (how != "layer")).solve(y)
    assert len(calls) <= 2 * solution.iterations + 45
    assert solution.iterations < 150


@pytest.mark.parametrize("kind", ["Blur", "Downsampling", "MRI", "Tomography", "inexact"])
def test_a_physics_of_deepinv(kind):
    physics, x = (
        pytest.importorskip("deepinv").physics,
        photograph(96)[::4, ::4].float()[None, None],
    )
    blur = ppa.kernels.gaussian(1.0)[None, None]
    A = {
        "Blur": lambda: physics.Blur(blur, padding="reflect"),
        "Downsampling": lambda: physics.Downsampling((1, 24, 24), blur, 2),
        "MRI": lambda: physics.MRI(
            (torch.rand(24, 24) < 0.7).float().index_fill(0, torch.arange(10, 15), 1)
        ),
        "Tomography": lambda: physics.Tomography(12, 24, normalize=True),
        "inexact": lambda: physics.Tomography(12, 24, normalize=True, adjoint_via_backprop=False),
    }[kind]()
    x = torch.cat([x, 0 * x], 1) if kind == "MRI" else x
    y = A.A(x).requires_grad_()
    solution = ppa.Reconstruct(A, 1e-3).solve(y)
    slopes = torch.stack([(found := solution.x.detach()).roll(-1, axis) - found for axis in (2, 3)])
    expected = (A.A(found) - y.detach()).square().sum() / 2 + 1e-3 * slopes.norm(dim=0).sum()
    torch.testing.assert_close(solution.objective[0], expected, rtol=1e-4, atol=0)
    assert psnr(found, x) > 19
    plugged = ppa.PlugAndPlay(torch.nn.Identity(), 0.1, max_iter=3)(y, A)
    assert (A.A(plugged) - y).norm() < 0.05 * y.norm()
    assert torch.autograd.grad((solution.x + plugged).sum(), y)[0].isfinite().all()


@pytest.mark.parametrize(("boundary", "tile"), [("open", None), ("open", 40), ("reflect", None)])
def test_deblur_takes_a_varying_kernel(boundary, tile):
    kernels = torch.stack([ppa.kernels.motion(7, angle) for angle in (0, 90)]).unsqueeze(0)
    blur, scene = operators.VaryingConvolution(kernels), photograph(168)[:48].float()
    y, truth = (
        (blur(scene[None, None])[0, 0] + 0.005 * torch.randn(48, 168))[4:-4, 4:-4],
        scene[4:-4, 4:-4],
    )
    if boundary == "reflect":
        mirrored = torch.nn.functional.pad(truth[None, None], [4] * 4, "reflect")
        y = (blur(mirrored)[0, 0] + 0.005 * torch.randn(48, 168))[4:-4, 4:-4]
    found = ppa.deblur(y, blur, boundary=boundary, tile=tile)
    assert (
        psnr(found, truth)
        > max(psnr(y, truth), psnr(ppa.deblur(y, kernels.mean((0, 1))), truth)) + 2
    )


HALVE, Y = operators.Downsampling(torch.ones(2, 2), 2), torch.rand(1, 1, 4, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ppa.TVDeblur(HALVE), "an operator.*ppa.Reconstruct"),
        (lambda: ppa.TVDeblur()(Y, HALVE), "an operator.*ppa.Reconstruct"),
        (lambda: ppa.Reconstruct(Y), "operator is a Tensor.*Convolution"),
        (lambda: ppa.Reconstruct()(Y), "operator is None"),
        (lambda: ppa.Reconstruct(HALVE, prior="l0"), "prior is 'l0'.*'tgv'"),
        (lambda: ppa.Reconstruct(HALVE, boundary="open"), "boundary is 'open'"),
        (lambda: ppa.Reconstruct(HALVE)(Y.to(torch.uint8)), r"\.float\(\) / 255"),
        (lambda: ppa.Reconstruct(HALVE)(Y, lam=Y), "lam has shape"),
        (lambda: ppa.Reconstruct(operators.MaskedFourier(Y[0, 0, :3]))(Y), "mask has shape"),
        (lambda: ppa.Reconstruct(operators.MaskedFourier(Y), bounds=(0, 1))(Y), "image is complex"),
        (lambda: HALVE(torch.rand(1, 1, 5, 4)), r"multiples of factor=2.*shape=\(5, 4\)"),
        (lambda: ppa.priors.Wavelets("bior2.2"), "orthogonal"),
    ],
)
def test_wrong_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
