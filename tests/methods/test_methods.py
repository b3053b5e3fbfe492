"""Every method's settings, the theory behind them, and what they say when they do not fit."""

import pytest
import torch
from support import BACKWARDS, distance, gradcheck_solver, rand, randn
from support.model_cases import make

import ppa_torch as ppa
from ppa_torch import functions as fn
from ppa_torch import methods as m
from ppa_torch.methods._registry import NAMED

ORDERS = ["primal-dual", "dual-primal"]
VARIANTS = [
    ("generalised_lasso", m.ADMM(balance=True)),
    ("generalised_lasso", m.ADMM(1000.0, balance=True)),
    ("generalised_lasso", m.BlockADMM(dual_step=1.6)),
    ("generalised_lasso", m.BlockADMM(linearise="gradient")),
    ("generalised_lasso", m.PDHG(order="primal-dual")),
    ("generalised_lasso", m.CPPA(primal_step=0.05, order="primal-dual")),
    *(
        ("inequalities", m.Contraction(variant=variant, order=order, adaptive=adaptive))
        for variant in ("I", "II", "unit")
        for order in ORDERS
        for adaptive in (False, True)
    ),
    ("linear_program", m.Contraction(50.0, 50.0, adaptive=True)),
    ("equality_constrained_squares", m.ALM(delta=0.1, relaxation=1.5)),
    ("equality_constrained_squares", m.ProximalALM(order="dual-primal")),
    *(("robust_pca", m.ProximalALM(order=order, balanced=(1,))) for order in ORDERS),
    ("consensus_lasso", m.DecentralisedADMM(edges=[(0, 1), (0, 2)])),
]


def problem_of(name):
    return make(name)[:2]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), VARIANTS, ids=str)
def test_every_setting_reaches_the_same_optimum(name, method):
    build, data = problem_of(name)
    best = ppa.solve(build(data), "admm", tol=1e-10).objective.item()
    assert ppa.solve(build(data), method, tol=1e-8).objective == pytest.approx(best, rel=1e-6)


def example_for(name):
    special = {"alm": "equality_constrained_squares"}
    special |= dict.fromkeys(["douglas-rachford", "pgd", "fista"], "lasso")
    general = "projection" if name in ("consensus", "decentralised") else "generalised_lasso"
    return problem_of(
        special.get(
            name,
            "exchange" if name in ("exchange", "back-substitution", "parallel-admm") else general,
        )
    )


CONVEX = [name for name in NAMED if name != "factorisation-admm"]


@pytest.mark.slow
@pytest.mark.parametrize("backward", BACKWARDS)
@pytest.mark.parametrize("name", CONVEX)
def test_every_method_is_differentiable_in_every_mode(name, backward):
    build, data = example_for(name)

    def solve(data, **options):
        return ppa.solve(build(data), name, **options)

    assert gradcheck_solver(solve, [data], backward, eps=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", CONVEX)
def test_every_method_is_batched_and_runs_in_single_precision_and_on_other_devices(name):
    y = torch.randn(2, 6) * torch.tensor([[1.0], [50.0]])

    def solve(y, **limits):
        problem = ppa.models.projection(y, [fn.Ball()])
        if name == "alm":
            problem = ppa.Separable(
                [(fn.LeastSquares(y), ppa.operators.Difference(), y)], 0 * y[:, 1:]
            )
        return ppa.solve(problem, name, **limits)

    together, alone = solve(y, tol=1e-4), solve(y[:1], tol=1e-4)
    expected = (
        y.mean(1, keepdim=True).expand(2, 6) if name == "alm" else y / y.norm(dim=1, keepdim=True)
    )
    assert distance(together.x, expected) < 0.02
    torch.testing.assert_close(together.x[:1], alone.x)
    assert solve(y.to("meta"), tol=0, max_iter=2).x.is_meta


def states(problem, method, steps=40):
    seen = []
    ppa.solve(problem, method, tol=0, max_iter=steps, callback=lambda p: seen.append(p.state))
    return seen


def assert_contracts(vectors, H):
    """The last vector stands for the solution."""
    errors = torch.stack(vectors[:60]) - vectors[-1]
    lengths = ((errors @ H) * errors).sum(1)
    assert (lengths.diff() <= 1e-9 * lengths[0]).all()
    assert lengths[-1] < 0.9 * lengths[0]


def basis_pursuit(seed):
    torch.manual_seed(seed)
    A = randn(3, 6)
    return A, ppa.Separable(
        [(fn.Distance(randn(1, 6), fn.Box(0.0)), A, randn(1, 6))], rand(1, 6) @ A.T
    )


def block(a, b, c, d):
    return torch.cat([torch.cat([a, b], 1), torch.cat([c, d], 1)])


def eye(n):
    return torch.eye(n, dtype=torch.float64)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("variant", ["cppa", "unit", "I", "II"])
def test_the_h_norm_distance_never_grows_in_the_primal_dual_family(variant, order, seed):
    A, problem = basis_pursuit(seed)
    product, tau = 0.95 if variant in ("cppa", "unit") else 3.5, 0.1 + float(rand(()))
    sigma, gamma = (
        product / tau / float(torch.linalg.matrix_norm(A, 2)) ** 2,
        0.2 + 1.7 * float(rand(())),
    )
    sign, r, s = -1 if order == "primal-dual" else 1, eye(6) / tau, eye(3) / sigma
    if variant == "cppa":
        method, H = m.CPPA(tau, sigma, gamma, order=order), block(r, sign * A.T, sign * A, s)
    else:
        method, H = m.Contraction(tau, sigma, gamma, variant, order=order), torch.block_diag(r, s)
    if variant == "II":
        Q = block(r, -A.T, 0 * A, s) if order == "primal-dual" else block(r, 0 * A.T, A, s)
        H = Q @ H.inverse() @ Q.T
    assert_contracts([torch.cat([v.x[0], v.p[0][0]]) for v in states(problem, method, 700)], H)


@pytest.mark.parametrize("seed", range(3))
def test_the_h_norm_distance_never_grows_in_admm_and_the_balanced_alm(seed):
    A, problem = basis_pursuit(seed)
    beta, gamma = 0.1 + float(rand(())), 0.2 + 1.7 * float(rand(()))
    lasso = ppa.models.generalised_lasso(randn(8, 6), randn(8), A, 0.5)
    assert_contracts([v.s[0][0] for v in states(lasso, m.ADMM(beta, gamma), 400)], eye(3))
    r = 0.5 * beta * problem.blocks[0].A.norm(A) ** 2
    H = block(r * eye(6), -A.T, -A, A @ A.T / r + 0.01 / beta * eye(3))
    run = states(problem, m.ProximalALM(beta, relaxation=gamma, balanced=True), 700)
    assert_contracts([torch.cat([v.centres[0][0], v.p[0]]) for v in run], H)


@pytest.mark.parametrize("seed", range(3))
def test_admm_is_douglas_rachford_on_the_dual(seed):
    torch.manual_seed(seed)
    A, b, rho, gamma = randn(4, 6), randn(1, 6), 0.2 + float(rand(())), 0.2 + 1.7 * float(rand(()))
    admm = states(ppa.Composite(fn.LeastSquares(b), [(fn.L1(0.3), A)], b), m.ADMM(rho, gamma))
    # The dual of ½‖x − b‖² + 0.3‖Ax‖₁ is ½‖Aᵀp − b‖² on the box |p| ≤ 0.3.
    dual = ppa.Composite(fn.Box(-0.3, 0.3), [ppa.Term(fn.LeastSquares(b, A.T))], admm[0].s[0])
    splitting = states(dual, m.DouglasRachford(rho, gamma), 39)
    torch.testing.assert_close([v.z for v in splitting], [v.s[0] for v in admm[1:]])


@pytest.mark.parametrize("seed", range(3))
def test_cppa_without_relaxation_is_chambolle_pock(seed):
    torch.manual_seed(seed)
    A, b, tau, sigma = randn(4, 6), randn(1, 6), 0.2, 0.15
    problem = ppa.Composite(fn.LeastSquares(b), [(fn.L1(0.3), A)], b)
    x, p = b, torch.zeros(1, 4).double()
    runs = [
        states(problem, method)
        for method in (
            m.CPPA(tau, sigma, 1.0, order="primal-dual"),
            m.PDHG(tau, sigma, order="primal-dual"),
        )
    ]
    for pair in zip(*runs, strict=True):
        x, previous = (x - tau * p @ A + tau * b) / (1 + tau), x
        p = (p + sigma * (2 * x - previous) @ A.T).clamp(-0.3, 0.3)
        torch.testing.assert_close([(v.x, v.p[0]) for v in pair], [(x, p)] * 2)


def test_the_framework_check_accepts_and_rejects_the_known_cases():
    A = randn(2, 3)
    r = 1.1 * torch.linalg.matrix_norm(A, 2)
    H, Q = block(r * eye(3), A.T, A, r * eye(2)), block(r * eye(3), A.T, 0 * A, r * eye(2))
    verdict = m.check_convergence(H, 1.5 * eye(5))
    assert verdict
    torch.testing.assert_close((verdict.H, verdict.G), (H / 1.5, H / 2))
    assert m.check_convergence(Q, Q / r)
    assert "not symmetric" in m.check_convergence(Q, eye(5)).reason
    assert "G is not positive" in m.check_convergence(H, 2.1 * eye(5)).reason
    assert "H is not positive" in m.check_convergence(H - r / 2 * eye(5), eye(5)).reason
    assert "singular" in m.check_convergence(H, 2 * eye(5)).reason
    with pytest.raises(ValueError, match="M is singular"):
        m.check_convergence(H, 0 * H)


def test_the_ergodic_average_is_the_mean_of_the_iterates():
    problem = basis_pursuit(0)[1]
    mean = torch.stack([v.predicted for v in states(problem, m.CPPA())]).mean(0)
    torch.testing.assert_close(ppa.solve(problem, m.Ergodic(m.CPPA()), tol=0, max_iter=40).x, mean)


def test_a_misfit_says_why_and_names_the_methods_that_fit():
    with pytest.raises(
        ValueError, match="strongly convex.*These do: 'admm', 'proximal-admm', 'pdhg'"
    ):
        ppa.Lasso(randn(3, 6), method="dual-ascent")(randn(3))


@pytest.mark.parametrize(
    "method", [m.PDHG(1.0, 1.0), m.CPPA(1.0, 1.0), m.Contraction(2.0, 2.0)], ids=str
)
def test_steps_outside_the_convergence_region_are_refused(method):
    with pytest.raises(ValueError, match="converges only if primal_step"):
        ppa.solve(basis_pursuit(0)[1], method)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda: m.BlockADMM(dual_step=1.62), "dual_step is 1.62"),
        (lambda: m.BlockADMM(scheme="parallel", mu=2.0), "mu is 2.0"),
        (lambda: m.BlockADMM(scheme="back-substitution", mu=1.0), "mu is 1.0"),
        (lambda: m.PDFP(primal_step=2.0), "primal_step is 2.0"),
        (lambda: m.DualGradient(1.5), "step is 1.5"),
    ],
)
def test_settings_outside_the_convergence_region_are_refused(method, message):
    build, data = problem_of("stable_pca")
    with pytest.raises(ValueError, match=message):
        ppa.solve(build(data), method())


def test_a_graph_must_be_connected():
    build, data = problem_of("consensus_lasso")
    with pytest.raises(ValueError, match=r"agents \[2\] cut off"):
        ppa.solve(build(data), m.DecentralisedADMM(edges=[(0, 1)]))


@pytest.mark.parametrize("method", [m.PDHG(extrapolation=0), m.BlockADMM(scheme="direct")], ids=str)
def test_methods_without_a_guarantee_say_so(method):
    build, data = problem_of("stable_pca")
    with pytest.warns(ppa.NoGuaranteeWarning, match="cycle|diverge"):
        ppa.solve(build(data), method, tol=0, max_iter=1)
