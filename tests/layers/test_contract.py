"""Every layer, operator and prior meets one contract. `pytest -m gpu` runs it on a GPU."""

import inspect
from itertools import product

import pytest
import torch
from contract import CASES, CHECKS, NotApplicable, cases

import ppa_torch as ppa

ONLY_ON_CUDA = ("reduce-overhead", "graph capture", "replay")


def run(check, name, device):
    """The check makes the assertions."""
    try:
        CHECKS[check](CASES[name], torch.device(device))
    except NotApplicable as reason:
        pytest.skip(str(reason))


def suits_the_cpu(name, check):
    """Tracing a layer step by step takes long, so on the CPU two cases stand for the others."""
    traced = not CASES[name].one_op and name not in ("PlugAndPlay", "Reconstruct, physics")
    return check not in ONLY_ON_CUDA and not (check == "compile" and traced)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "check"), [pair for pair in product(CASES, CHECKS) if suits_the_cpu(*pair)]
)
def test_on_the_cpu(name, check):
    run(check, name, "cpu")


@pytest.mark.gpu
@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("name", CASES)
def test_on_a_gpu(name, check):
    run(check, name, "cuda")


def test_the_contract_has_every_layer_operator_and_prior():
    source = inspect.getsource(cases)
    names = set(ppa.layers.__all__) - {"SolverOptions", "estimate_lam"}  # These are not layers.
    layers = [f"ppa.{name}" for name in names]
    operators = [f"operators.{name}(" for name in ppa.operators.__all__ if name != "Operator"]
    priors = [f"priors.{name}(" for name in set(ppa.priors.__all__) - {"Prior", "Grid"}]
    assert [name for name in (*layers, *operators, *priors) if name not in source] == []
