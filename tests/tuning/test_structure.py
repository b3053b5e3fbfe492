"""Steps, stop and kernels follow from a problem's parts, and the generic code knows no model."""

from dataclasses import dataclass

import pytest
import torch
from support import METHODS, blurred, photograph, python, rand, randn, random_kernel

import ppa_torch as ppa
from ppa_torch import functions, operators
from ppa_torch.backends import _switch
from ppa_torch.backends.cpu import _numba, _threads


def by_hand(y, kernel, lam):
    data = functions.LeastSquares(y, operators.Convolution(kernel, y.shape[-2:]))
    return ppa.Composite(data, [(functions.TVNorm(lam), operators.Gradient())], y)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(1, 1, 40, 40), (1, 40, 40)])
def test_a_problem_assembled_by_hand_takes_the_layers_steps(shape, method):
    kernel = ppa.kernels.gaussian(1.5).double()
    y = blurred(photograph(40), kernel).view(shape)
    layer = ppa.TVDeblur(kernel, 2e-3, method=method).solve(y)
    hand = ppa.solve(by_hand(y, kernel, 2e-3), method, tol=1e-3)
    assert int(hand.iterations) == int(layer.iterations)
    torch.testing.assert_close(hand.x, layer.x, atol=1e-4, rtol=0)


def test_stopped_samples_leave_only_where_every_tensor_has_a_batch_axis():
    y, kernel = rand(3, 2, 64, 64), random_kernel(3, 3)  # Its first axis is as long as the batch.
    lam = torch.tensor([1e-3, 1e-2, 1e-1]).view(3, 1, 1, 1)
    together = ppa.solve(by_hand(y, kernel, lam), tol=1e-3)
    alone = ppa.solve(by_hand(y[2:], kernel, lam[2:]), tol=1e-3)
    assert together.iterations[0] < together.iterations[2]
    torch.testing.assert_close(together.x[2:], alone.x)


def mixtures(y, weight):
    matrix, mask = randn(5, 8).sin(), operators.Diagonal(rand(1, 1, 7, 8))
    tv, D = functions.TVNorm(weight), operators.Gradient()
    halve = operators.LinearMap(lambda x: x[..., ::2] + x[..., 1::2], y)
    flat = y[:, 0, 0]
    return {
        "a prox as f": ppa.Composite(
            functions.Box(0.2), [(functions.LeastSquares(y), mask), (tv, D)], y
        ),
        "a linear map": ppa.Composite(
            functions.LeastSquares(y), [(functions.L1(weight), halve), (tv, D)], y
        ),
        "two TV terms": ppa.Composite(
            functions.LeastSquares(y), [(tv, D), (tv, operators.Gradient(1))], y
        ),
        "groups": ppa.Composite(
            functions.LeastSquares(y), [(functions.Huber(weight, 0.3, (1, 2)), D)], y
        ),
        "a matrix": ppa.Composite(
            functions.LeastSquares(flat), [(functions.L1(weight), matrix)], flat
        ),
    }


@pytest.mark.parametrize("method", ["admm", "cppa", "proximal-admm"])
@pytest.mark.parametrize("name", list(mixtures(rand(1, 1, 7, 8), 0.1)))
def test_the_term_kernels_run_beside_any_primal_step(name, method):
    y, weight = rand(2, 2, 7, 8).requires_grad_(), rand(1).requires_grad_()
    results = []
    for fused in (True, False):
        torch.manual_seed(1)
        with ppa.fused_kernels(fused):
            solution = ppa.solve(mixtures(y, 0.2 * weight)[name], method, tol=0, max_iter=4)
        assert solution.plan.steps == ("fused" if fused else "plain")
        results.append(
            (
                solution.x,
                solution.residual,
                *torch.autograd.grad(solution.x.pow(3).sum(), [y, weight]),
            )
        )
    torch.testing.assert_close(*results)


def test_a_subclass_with_its_own_map_does_not_get_its_parents_kernel():
    class Positive(functions.L1):
        def prox(self, v, step):
            return (v - step * self.weight).relu()

        prox_conjugate = functions.Function.prox_conjugate

    b = randn(2, 6)
    x = ppa.solve(
        ppa.Composite(functions.LeastSquares(b), [ppa.Term(Positive(0.3))], b), tol=1e-7
    ).x
    torch.testing.assert_close(x, (b - 0.3).relu(), atol=1e-5, rtol=0)


def test_a_model_of_ones_own_uses_the_whole_interface():
    @dataclass(eq=False)
    class Mean(ppa.Composite):
        def answer(self, x, multipliers):
            return x.clamp_min(0)

        def gap(self, x, multipliers):
            return x.new_full((len(x),), 7.0)

        def derivative(self, x, may_read):
            return x + 3 * (self.f.target - self.f.target.detach())

        def present(self, x):
            return x[:, 0]

    b = (rand(6, 2) + 1).requires_grad_()
    advice = ppa.Advice(torch.ones(6, 1).double(), method="cppa", implicit_tol=1e-8)
    problem = Mean(
        functions.LeastSquares(b),
        [ppa.Term(functions.L1(0.5))],
        b,
        advice=advice,
        batch_shape=(2, 3),
    )
    solution = ppa.solve(problem, backward="implicit")
    torch.testing.assert_close(solution.x, (b[:, 0] - 0.5).view(2, 3))
    assert type(solution.state).__name__ == "PrimalDualState"
    assert solution.gap.tolist() == [[7.0] * 3] * 2
    assert torch.autograd.grad(solution.x.sum(), b)[0][:, 0].tolist() == [3.0] * 6


@pytest.mark.parametrize(
    ("fidelity", "lam"), [("l1", 0.003), ("l1", 0.01), ("poisson", 3e-4), ("poisson", 1e-3)]
)
def test_the_stop_holds_where_the_fit_is_nearly_exact(fidelity, lam):
    kernel = ppa.kernels.motion(5, 30).double()
    y = blurred(photograph(24), kernel).clamp_min(0.01)
    found, best = (
        ppa.TVDeblur(kernel, lam, fidelity=fidelity, tol=tol).solve(y) for tol in (None, 2e-5)
    )
    assert found.objective <= 1.001 * best.objective


def test_a_kernel_that_fails_gives_one_warning_and_the_plain_step(monkeypatch):
    layer, y = ppa.TVDenoise(0.1), rand(9, 9)
    expected = layer(y)
    monkeypatch.setattr(_switch, "_broken", set())
    monkeypatch.setattr("ppa_torch.backends.cpu._runs.forward", lambda *arguments: 1 / 0)
    with pytest.warns(RuntimeWarning, match="cannot run.*ZeroDivisionError") as caught:
        torch.testing.assert_close([layer(y), layer(y)], [expected] * 2)
    assert len(caught) == 1
    assert "have failed" in str(layer.solve(y).plan)


def test_private_parts_of_other_libraries_are_tried_first(monkeypatch):
    monkeypatch.setattr(_numba._Fragment, "_optimize_final_module", lambda self: self._gone)
    with pytest.warns(RuntimeWarning, match="compile more slowly"):
        assert _numba._pipeline.__wrapped__() is not _numba._QuickCompiler
    monkeypatch.setattr(_threads, "_visits_each_row_once", lambda *job: False)
    with pytest.warns(RuntimeWarning, match="Python threads"):
        assert _threads._openmp.__wrapped__() == 0
    with pytest.warns(RuntimeWarning, match="no longer tells"):
        assert ppa._modes._private("this", lambda: torch._C._gone())()


@pytest.mark.slow
def test_without_the_compiler_of_numba_the_plain_step_runs():
    code = "import torch, ppa_torch as ppa; print(ppa.TVDenoise()(torch.ones(4, 4)).sum().item())"
    result = python("-c", code, NUMBA_DISABLE_JIT="1")
    assert float(result.stdout) == pytest.approx(16)
    assert result.stderr.count("cannot run") == 1
