"""Every code block in the docs and docstrings runs, as do the examples and an installed wheel."""

import doctest
import inspect
import re
import runpy
import sys
from operator import attrgetter

import pytest
import torch
from PIL import Image
from support import MODULES, ROOT, python

import ppa_torch as ppa

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_links_resolve(page):
    text, names = page.read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    links = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_method_and_model_is_in_the_manual():
    text = (ROOT / "docs" / "methods.md").read_text()
    names = [*ppa.models.__all__, *ppa.methods.__all__, *ppa.methods._registry.NAMED]
    assert [name for name in names if name not in text] == []


@pytest.mark.slow
def test_docstring_examples():
    results = [doctest.testmod(module) for module in (*MODULES, ppa.transforms)]
    written = "".join(path.read_text() for path in (ROOT / "ppa_torch").rglob("*.py"))
    assert sum(result.attempted for result in results) >= written.count(">>> ")
    assert sum(result.failed for result in results) == 0


def test_every_public_name_has_a_reference_entry_with_an_example():
    pages = "".join(page.read_text() for page in (ROOT / "docs" / "reference").glob("*.md"))
    listed = [attrgetter(name)(ppa) for name in re.findall(r"::: ppa_torch\.(\w+)", pages)]
    listed += [getattr(m, name) for m in listed if inspect.ismodule(m) for name in m.__all__]
    public = {name: getattr(module, name) for module in MODULES for name in module.__all__}
    assert [name for name, value in public.items() if value not in listed] == []
    bare = [
        name for name, value in public.items() if callable(value) and ">>>" not in value.__doc__
    ]
    assert bare == []


def test_every_example_is_in_the_gallery_and_the_pictures_are_small():
    text = (ROOT / "docs" / "gallery.md").read_text()
    missing = [path.name for path in (ROOT / "examples").glob("*.py") if path.name not in text]
    assert sorted(missing) == ["networks.py", "pictures.py"]
    assert sum(path.stat().st_size for path in (ROOT / "docs" / "pictures").iterdir()) < 3e6


def figures(example, capsys, monkeypatch, *arguments):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [example, *arguments])
    runpy.run_path(str(ROOT / "examples" / example))
    return [float(number) for number in re.findall(r"(-?[\d.]+) dB", capsys.readouterr().out)]


@pytest.mark.slow
def test_the_demonstration_restores_its_photograph(capsys, monkeypatch):
    before, after = figures("deblur_photograph.py", capsys, monkeypatch)
    assert after > before + 8
    with Image.open("out/before_after.png") as picture:
        assert picture.width > 1024


@pytest.mark.parametrize(
    "example", ["learn_lam_map.py", "calibrate_kernel.py", "learn_dictionary.py"]
)
def test_the_training_examples_improve(example, capsys, monkeypatch):
    scores = figures(example, capsys, monkeypatch, "--iterations=8")
    assert scores[-1] > scores[0] + 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "arguments", "gain"),
    [
        ("super_resolution", [], 1.5),
        ("tgv_ramp", [], 15),
        ("learn_mri_mask", ["--iterations=30"], 0.5),
        ("learn_conv_filters", ["--iterations=20"], 4),
    ],
)
def test_the_examples_with_pictures_gain(example, arguments, gain, capsys, monkeypatch):
    scores = figures(f"{example}.py", capsys, monkeypatch, *arguments)
    assert scores[-1] > scores[0] + gain
    with Image.open(f"out/{example}.png") as picture:
        assert picture.width > 800


@pytest.mark.slow
def test_an_unrolled_network_trains_under_torchrun():
    line = "torch.distributed.run", "--standalone", "--nproc-per-node=2"
    printed = python("-m", *line, ROOT / "examples" / "usrnet.py", "--iterations=3").stdout
    assert printed.count("USRNet, 2") == 1


@pytest.mark.slow
def test_the_network_example_reports_both_networks(capsys, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", ["example", "--iterations=2"])
    runpy.run_path(str(ROOT / "examples" / "feature_tv_network.py"))
    assert capsys.readouterr().out.count("at noise 0.2") == 2


def test_the_original_pdhg_cycles_where_cppa_arrives(capsys, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", ["example"])
    runpy.run_path(str(ROOT / "examples" / "pdhg_cycle.py"))
    assert re.findall(r"distance of ([\d.]+)", capsys.readouterr().out) == ["1.00", "0.00"]


def test_the_learned_prior_serves_each_task(capsys, monkeypatch):
    assert min(figures("learned_prior.py", capsys, monkeypatch)) > 22


@pytest.mark.slow
def test_ten_learned_lasso_steps_match_fifty_untrained(capsys, monkeypatch):
    learned, _, fifty, _ = figures("learned_lasso.py", capsys, monkeypatch)
    assert learned <= fifty


@pytest.mark.slow
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout")
def test_a_wheel_built_from_the_git_url_runs_outside_the_checkout(tmp_path):
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--quiet"]
    python("-m", "pip", "wheel", *offline, f"git+{ROOT.as_uri()}", cwd=tmp_path)
    python("-m", "pip", "install", *offline, "--target=site", *tmp_path.glob("*.whl"), cwd=tmp_path)
    assert (tmp_path / "site/ppa_torch/py.typed").exists()
    ppa.imaging.write_image("a.png", ppa.imaging.Picture(torch.full((9, 9, 1), 7).byte().numpy()))
    code = "import ppa_torch, runpy; print(ppa_torch.__file__);"
    code += "runpy.run_path('site/bin/ppa-torch', run_name='__main__')"
    line = ["deblur", "a.png", "-k", "disk:1", "--model", "learned", "-o", "b.png"]
    output = python(
        "-c", code, *line, cwd=tmp_path, PYTHONPATH=str(tmp_path / "site"), PPA_TORCH_FUSED="0"
    ).stdout
    assert output.startswith(str(tmp_path / "site"))
    assert (ppa.imaging.read_image("b.png").pixels == 7).all()
