"""A problem of the `transients` campaign, in random units, judged by Clarabel in plain ones."""

from benchmarks.campaigns.draws import IN_TIME
from benchmarks.campaigns.harness import solve_seed
from benchmarks.campaigns.suites import FAULTS


def test_the_solver_and_the_oracle_agree_on_crank_nicolson():
    assert IN_TIME.draw(1).family == "crank-nicolson"
    row = solve_seed("transients", 1, {})
    assert row["status"] == "OPTIMAL" and row["error"] < 1e-4
    assert [fault for fault in FAULTS if row.get(fault)] == []
