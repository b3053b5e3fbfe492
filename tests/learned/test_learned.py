"""The shipped model, and the scripts that train and score it."""

import json
import runpy
import subprocess
import sys
import time
from importlib import resources

import numpy as np
import pytest
import safetensors
import safetensors.torch
import torch
from support import ROOT, psnr, python
from support.photographs import MOTORCYCLE, shot

import ppa_torch as ppa


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.002, 0.01, 0.06])
@pytest.mark.parametrize(
    ("kernel", "colour"),
    [("shake:15,4", False), ("shake:15,4", True), ("gaussian:1.5", True), ("disk:3", False)],
)
def test_the_shipped_model_beats_tv(kernel, colour, noise):
    kernel = ppa.imaging.read_kernel(kernel).numpy()
    y, truth = shot(MOTORCYCLE if colour else MOTORCYCLE.mean(2), noise, kernel)
    tv, learned = (
        psnr(ppa.deblur(y.astype(np.float32), kernel, model=m), truth) for m in ("tv", "learned")
    )
    assert learned > tv


def test_shapes_batches_and_gradients():
    model, y, kernels = (
        ppa.LearnedDeblur.pretrained(),
        torch.rand(2, 3, 21, 18),
        torch.rand(2, 1, 4, 3) / 6,
    )
    together = model(y, kernels, torch.tensor([0.01, 0.03]))
    torch.testing.assert_close(together[1], model(y[1], kernels[1, 0], 0.03), atol=1e-4, rtol=0)
    assert model(y[0, 0].half(), kernels[0, 0]).dtype == torch.float16
    assert model(y[:0], kernels[0, 0]).shape == (0, 3, 21, 18)
    assert (
        ppa.LearnedDeblur.pretrained(boundary="circular")(y[0], kernels[0].expand(3, 4, 3)).shape
        == y[0].shape
    )
    inputs = y[0, 0, :8, :8].double().requires_grad_(), kernels[0, 0].double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda y, k: model.double()(y, k, 0.02), inputs, fast_mode=True, rtol=1e-2
    )


def test_the_weights_are_small_versioned_and_not_pickled(tmp_path):
    shipped = resources.files("ppa_torch.learned") / "learned_deblur.safetensors"
    assert len(shipped.read_bytes()) < 1e6
    weights = safetensors.torch.load(shipped.read_bytes())
    safetensors.torch.save_file(
        weights, tmp_path / "newer", {"format": "ppa_torch.LearnedDeblur/2"}
    )
    torch.save(weights, tmp_path / "pickled")
    for name, message in (("newer", "has format"), ("pickled", "not a safetensors file")):
        with pytest.raises(ValueError, match=message):
            ppa.LearnedDeblur.pretrained(tmp_path / name)


@pytest.fixture
def photos(tmp_path):
    for k in range(3):
        pixels = (255 * MOTORCYCLE[30 * k : 30 * k + 80, :80]).astype(np.uint8)
        ppa.imaging.write_image(tmp_path / "photos" / f"{k}.png", ppa.imaging.Picture(pixels))
    return tmp_path / "photos"


def training(run, photos, iterations):
    small = [
        "--side=56",
        "--steps=2",
        "--batch=1",
        "--validate-every=6",
        f"--iterations={iterations}",
    ]
    return ["scripts/train_deblur.py", str(run), f"--images={photos}", *small]


def run_here(monkeypatch, script, *arguments):
    monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
    runpy.run_path(str(ROOT / script), run_name="__main__")


def done(run):
    if not (run / "checkpoint.safetensors").exists():
        return 0
    with safetensors.safe_open(run / "checkpoint.safetensors", "pt") as file:
        return json.loads(file.metadata()["notes"])["done"]


@pytest.mark.slow
def test_a_killed_training_resumes_to_the_same_weights(tmp_path, photos, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", str(torch.get_num_threads()))
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    with subprocess.Popen(
        [sys.executable, *training(broken, photos, 18)], cwd=ROOT, stderr=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and not done(broken):
            time.sleep(0.02)
        process.kill()
    assert 0 < done(broken) < 18
    for run in (whole, broken):
        run_here(monkeypatch, *training(run, photos, 18))
    weights = [
        safetensors.torch.load_file(run / "checkpoint.safetensors") for run in (whole, broken)
    ]
    torch.testing.assert_close(*weights, rtol=0, atol=0)


@pytest.mark.slow
def test_training_under_torchrun_and_scoring_the_result(tmp_path, photos, monkeypatch, capsys):
    small = ["--iterations=3", "--warm=1", "--batch=1", "--steps=1"]
    python("scripts/train_prior.py", str(tmp_path / "run"), *small, ranks=2)
    weights = tmp_path / "run" / "weights.safetensors"
    options = ["--kernels=disk:1", f"--weights={weights}"]
    run_here(monkeypatch, "scripts/evaluate_deblur.py", "synthetic", photos, *options)
    scores = capsys.readouterr().out.splitlines()[0]
    assert scores.startswith("noise 0.01, 3 cases: tv ")
    assert float(scores.split()[-2]) > 20
    run_here(monkeypatch, "scripts/evaluate_prior.py", "inpainting", photos, options[1])
    assert float(capsys.readouterr().out.split("learned")[1].split()[0]) > 20


@pytest.mark.slow
def test_the_critic_trains_from_its_own_searches(tmp_path, monkeypatch):
    small = ["--searches=3", "--iterations=2", "--batch=2"]
    run_here(monkeypatch, "scripts/train_critic.py", tmp_path, *small)
    shipped = ROOT / "ppa_torch" / "learned" / "critic.safetensors"
    own, shipped = map(safetensors.torch.load_file, (tmp_path / "weights.safetensors", shipped))
    assert {k: v.shape for k, v in own.items()} == {k: v.shape for k, v in shipped.items()}
