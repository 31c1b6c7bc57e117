"""Problems of the `systems` campaign, in random units, each judged by Clarabel in plain ones."""

import pytest

from benchmarks.campaign_runner import FAULTS
from benchmarks.system_cases import draw
from benchmarks.system_runs import solve_seed


@pytest.mark.parametrize("seed", [4, 19, 34, 64])
def test_a_multiplier_that_the_dominant_mode_leaves_at_rest_is_judged_too(seed):
    assert draw(seed).family == "multiplier"
    row = solve_seed(seed, {}, plain=False)
    assert row["status"] == "OPTIMAL" and row["error"] < 1e-4
    assert [fault for fault in FAULTS if row.get(fault)] == []
