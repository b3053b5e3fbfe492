"""The package's folders import one way, and keep their private modules to themselves."""

import ast
import pickle
import re

import pytest
from support import MODULES, ROOT

import ppa_torch as ppa

ORDER = [
    "operators",
    "functions",
    "priors",
    "problems",
    "tuning",
    "methods",
    "backends",
    "solver",
    "models",
]
ORDER += ["estimation", "learned", "layers", "imaging"]
PACKAGE = ROOT / "ppa_torch"


def imports():
    """For each relative import: the folder that it stands in, and the path of what it names."""
    for path in PACKAGE.rglob("*.py"):
        folder = path.relative_to(PACKAGE).parts[:-1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                home = (*folder[: len(folder) + 1 - node.level], *(node.module or "").split("."))
                yield from ((folder, (*filter(None, home), each.name)) for each in node.names)


def test_private_names_stay_inside_their_folder():
    def reaches(folder, target):
        first = next((k for k, part in enumerate(target) if part.startswith("_")), 0)
        return folder[:first] != target[:first]

    assert [pair for pair in imports() if reaches(*pair)] == []


def test_imports_run_one_way():
    ranks = {name: k for k, name in enumerate(ORDER)}
    upwards = [(a, b) for a, b in imports() if a and ranks.get(b[0], -1) > ranks[a[0]]]
    assert upwards == []


def test_tests_do_not_import_each_other():
    texts = [path.read_text() for path in (ROOT / "tests").rglob("*.py")]
    assert not re.findall(r"(?m)^\s*(?:from|import) [\w.]*\btest_\w+", "".join(texts))


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_a_pickle_names_no_private_module(module):
    named = [value for name in module.__all__ if callable(value := getattr(module, name))]
    assert not re.findall(rb"ppa_torch[\w.]*\._\w+", pickle.dumps(named, 0))


def test_nor_does_a_stored_layer_or_a_recipe():
    blur = ppa.operators.Downsampling(ppa.kernels.disk(1), 2)
    layers = [
        ppa.Reconstruct(blur, prior="tgv", method=ppa.CPPA()),
        ppa.Lasso(ppa.kernels.disk(1)),
        ppa.LearnedDeblur(1),
        ppa.LearnedPrior(1),
    ]
    assert "ppa_torch.stored" in layers[0]._recipe
    assert not re.findall(rb"ppa_torch[\w.]*\._\w+", pickle.dumps(layers, 0))
