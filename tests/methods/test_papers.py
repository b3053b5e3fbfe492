"""The small rows of scripts/reproduce.py."""

import pytest
import reproduce


def test_the_original_pdhg_cycles_where_cppa_is_exact():
    assert reproduce.pdhg_period() == 6
    assert reproduce.cppa_exact_step() == 3


def test_the_direct_three_block_sweep_diverges_and_both_repairs_converge():
    assert reproduce.three_block_rate("direct") == pytest.approx(1.0278, abs=1e-4)
    assert reproduce.three_block_rate("back-substitution") < 1
    assert reproduce.three_block_rate("parallel") < 1


@pytest.mark.parametrize("size", [100, 200])
def test_nearest_correlation_takes_the_published_steps(size):
    assert reproduce.correlation_steps(size) == pytest.approx(reproduce.CORRELATION[size], rel=0.1)
