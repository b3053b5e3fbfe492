"""scripts/gpu_report.py, tried small on the CPU."""

import os
import time

import pytest
from report.workers import Worker
from support import python

ABSENT = "pywt imagecodecs pillow_heif matplotlib cvxpy sklearn deepinv pytest".split()  # noqa: SIM905


@pytest.mark.slow
def test_the_report_passes_on_a_bare_machine(tmp_path):
    for name in ABSENT:
        (tmp_path / f"{name}.py").write_text(f"raise ModuleNotFoundError('no {name}')")
    arguments = "scripts/gpu_report.py", "--device", "cpu", "--seconds", 1200
    output = python(*arguments, PYTHONPATH=str(tmp_path), timeout=1300).stdout
    assert "\n0 failed" in output
    for line in "| implicit | 4 | 0 | 1 |", "| TGV, 32² |", "| training step", "| TV, blind |":
        assert line in output
    code = "import torch, ppa_torch as ppa; print(ppa.Reconstruct(prior='wavelet')); "
    failed = python("-c", code + "ppa.priors.Wavelets('sym8')", PYTHONPATH=tmp_path, check=False)
    assert "db4" in failed.stdout
    assert "pip install PyWavelets" in failed.stderr


@pytest.mark.slow
def test_an_error_a_crash_or_a_hang_fails_one_job_alone():
    worker, later = Worker(1), time.monotonic() + 200
    try:
        assert "ValueError" in worker.run(later, int, "x").failure
        assert "died" in worker.run(later, os._exit, 1).failure
        assert worker.run(later, int, "3").value == 3
        assert "too long" in worker.run(time.monotonic() + 0.2, time.sleep, 60).failure
        assert "not run" in worker.run(0, int, "3").failure
    finally:
        worker.stop()
