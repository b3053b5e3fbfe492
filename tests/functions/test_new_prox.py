"""A prox that is written once: its values, and the kernels that are made from it."""

import inspect

import pytest
import torch
from support import rand, randn

import ppa_torch as ppa
from ppa_torch import functions
from ppa_torch.backends._tracing import _RULES


def solved(h, b, fused, **options):
    problem = ppa.Composite(functions.LeastSquares(b), [ppa.Term(h)], b)
    with ppa.fused_kernels(fused):
        return ppa.solve(problem, ppa.ADMM(2.0, unchecked=True), **options)


@pytest.mark.parametrize("knee", [0.01, 0.5, 1.0, 30.0])
def test_the_log_sum_prox_is_the_global_minimum(knee):
    v, grid = torch.linspace(-4, 4, 401).double()[None], torch.linspace(-4, 4, 16001).double()
    h, step = functions.LogSum(1.5, knee), torch.full((1, 1), 0.9).double()

    def cost(x):
        return h.value(x.reshape(-1, 1)).view_as(x) + (x - v.T) ** 2 / (2 * step)

    assert (cost(h.prox(v, step).T) <= cost(grid[None]).amin(1, keepdim=True) + 1e-12).all()


def test_it_keeps_its_digits_and_its_gradient():
    v, step = torch.tensor([[0.0, 0.3, -2.0]], requires_grad=True), torch.ones(1, 1)
    x = functions.LogSum(0.1, knee=1e6).prox(v, step)
    torch.testing.assert_close(x, functions.L1(0.1).prox(v, step))
    torch.testing.assert_close(torch.autograd.grad(x.sum(), v)[0], torch.tensor([[0.0, 1, 1]]))
    inputs = [t.requires_grad_() for t in (randn(2, 3, 4), rand(2, 1, 4), rand(1) + 0.2)]
    assert torch.autograd.gradcheck(
        lambda v, weight, knee: functions.LogSum(weight, knee, [1]).prox(v, 1 + 0 * knee), inputs
    )


class Everything(functions.Pointwise):
    """No prox, but it uses each operation that a prox may use."""

    @staticmethod
    def entry_prox(v, step, data, weight):
        size = (v.abs() + 0.5).sqrt() + (-v.square()).exp() + (1 + v**2).log() + v.abs().log1p()
        size = size + (2 - v.sign()) ** 1.5 + (1 / (weight + 1)).exp2() + (step + 1).log2()
        inside = ((v > data) & (v <= 1)) | (v < -1) | (v >= 2) | ((v == 3) & (v != 4))
        bent = v.relu().minimum(weight).where(inside, v.maximum(-data).clamp(-0.5, 0.7))
        steps = v.detach().ceil() + v.round() + torch.ones_like(v) + torch.zeros_like(v)
        rest = torch.addcmul(v.clamp_min(0.1), v.clamp_max(0.3), v.nan_to_num(0.0, 0.0, 0.0))
        return (v + bent - rest + steps / 9) / size


def test_the_derived_backward_pass_is_autograds_for_every_operation():
    source = inspect.getsource(Everything)
    symbols = [
        "add",
        "sub",
        "rsub",
        "neg",
        "mul",
        "div",
        "rdiv",
        "pow",
        "gt",
        "ge",
        "lt",
        "le",
        "eq",
        "ne",
        "and",
        "or",
    ]
    assert [name for name in _RULES if name not in symbols and name not in source] == []
    inputs, results = [t.requires_grad_() for t in (randn(2, 700), rand(2, 1), rand(700))], []
    for fused in (True, False):
        found = solved(Everything(*inputs[1:]), inputs[0], fused, tol=0, max_iter=3)
        assert found.plan.terms == ("Everything kernel",) * fused
        loss = found.x.pow(3).sum()
        first = torch.autograd.grad(loss, inputs, retain_graph=True)
        slope = torch.autograd.grad(loss, inputs[1], create_graph=True)[0]
        results.append((found.x, *first, *torch.autograd.grad(slope.sum(), inputs)))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        (lambda v, step, data, weight: v.tanh(), "uses tanh"),
        (lambda v, step, data, weight: v if (step > 0).all() else -v, "uses all"),
        (lambda v, step, data, weight: v * float(weight), "uses float"),
        (lambda v, step, data, weight, half=rand(1): v * half, "neither an argument"),  # noqa: B008
    ],
)
def test_what_cannot_be_traced_runs_in_torch_and_says_so(formula, reason):
    h = type("Odd", (functions.Pointwise,), {"entry_prox": staticmethod(formula)})(0.5)
    found, expected = (
        solved(h, torch.ones(2, 5).double(), on, tol=0, max_iter=3) for on in (True, False)
    )
    assert reason in str(found.plan)
    torch.testing.assert_close(found.x, expected.x)


@pytest.mark.parametrize("fused", [True, False])
def test_an_unknown_kind_is_an_error(fused):
    class Misnamed(functions.L1):
        def form(self):
            return functions.Form("sqaures")

    with pytest.raises(ValueError, match="Misnamed has the kind 'sqaures'"):
        solved(Misnamed(), rand(2, 5), fused)


def test_log_sum_keeps_large_entries_nearer_their_size_than_l1_does():
    b = torch.tensor([[0.2, -0.3, 5.0, -8.0]]).double()
    x = solved(functions.LogSum(0.5, 1.0), b, True, tol=1e-9).x
    torch.testing.assert_close(
        x, functions.LogSum(0.5, 1.0).prox(b, torch.ones(1, 1)), atol=1e-6, rtol=0
    )
    assert (x - b)[0, 2:].abs().max() < 0.1


def test_a_kernel_rounds_a_tie_to_the_even_number_as_torch_does():
    rounding = staticmethod(lambda v, step, data, weight: data.round() + 0 * v)
    ties = torch.arange(-3.5, 4).double()[None]
    h = type("Rounded", (functions.Pointwise,), {"entry_prox": rounding})(data=ties)
    torch.testing.assert_close(solved(h, ties, True, tol=1e-10).x, ties.round())
