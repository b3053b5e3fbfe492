import pytest
from helpers import python


@pytest.mark.parametrize(
    ("ranks", "checks"),
    [(2, ["lasso", "exchange", "data_parallel"]), (4, ["lasso", "exchange", "only_neighbours"])],
)
def test_ranks_agree_with_one_process(ranks, checks):
    output = python("tests/on_ranks.py", *checks, ranks=ranks).stdout
    assert [output.count(f"{name} passed") for name in checks] == [ranks] * len(checks)


@pytest.mark.parametrize("how", ["die", "stall"])
def test_a_lost_rank_is_an_error_not_a_hang(how):
    result = python("tests/on_ranks.py", how, ranks=2, check=False)
    assert result.returncode != 0
    assert "rank 0 lost contact with another rank" in result.stdout
