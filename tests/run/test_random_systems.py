"""Problems of the `systems` campaign, in random units, each judged by Clarabel in plain ones."""

import pytest

from benchmarks.campaigns.draws import STEADY
from benchmarks.campaigns.harness import solve_seed
from benchmarks.campaigns.suites import FAULTS


@pytest.mark.parametrize("seed", [4, 19, 34, 64])
def test_a_multiplier_that_the_dominant_mode_leaves_at_rest_is_judged_too(seed):
    assert STEADY.draw(seed).family == "multiplier"
    row = solve_seed("systems", seed, {})
    assert row["status"] == "OPTIMAL" and row["error"] < 1e-4
    assert [fault for fault in FAULTS if row.get(fault)] == []
