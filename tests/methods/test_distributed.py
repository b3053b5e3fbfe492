import re

import pytest
import torch
from support import PATHS, python


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "checks"),
    [
        (2, ["lasso", "exchange", "data_parallel", "sharded"]),
        (4, ["lasso", "exchange", "only_neighbours"]),
    ],
)
def test_ranks_agree_with_one_process(ranks, checks):
    if not hasattr(torch.cpu.Stream, "record_event"):  # Then FSDP cannot run on a CPU.
        checks = [name for name in checks if name != "sharded"]
    output = python("tests/support/on_ranks.py", ranks, *checks, PYTHONPATH=PATHS).stdout
    assert [output.count(f"{name} passed") for name in checks] == [ranks] * len(checks)


@pytest.mark.slow
def test_the_example_runs_under_torchrun(tmp_path):
    output = python("examples/distributed_lasso.py", tmp_path / "a.png", ranks=2).stdout
    errors = [float(error) for error in re.findall(r"([\d.]+)% from the truth", output)]
    assert len(errors) == 2
    assert max(errors) < 10


@pytest.mark.slow
@pytest.mark.parametrize("how", ["die", "stall"])
def test_a_lost_rank_is_an_error_not_a_hang(how):
    result = python("tests/support/on_ranks.py", 2, how, check=False, PYTHONPATH=PATHS)
    assert result.returncode != 0
    assert "rank 0 lost contact with another rank" in result.stdout
