"""A problem of the `transients` campaign, in random units, judged by Clarabel in plain ones."""

from benchmarks.campaign_runner import FAULTS
from benchmarks.transient_cases import draw
from benchmarks.transient_runs import solve_seed


def test_the_solver_and_the_oracle_agree_on_crank_nicolson():
    assert draw(1).family == "crank-nicolson"
    row = solve_seed(1, {}, plain=False)
    assert row["status"] == "OPTIMAL" and row["error"] < 1e-4
    assert [fault for fault in FAULTS if row.get(fault)] == []
