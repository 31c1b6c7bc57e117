"""The `scenarios` suite at tiny sizes."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import control_runs, risk_peer, risk_runs
from benchmarks.risk_cases import uncertain
from pmm_petsc.control.scaled import ScaledControl


def test_cvar_costs_more_than_the_mean_and_few_more_steps():
    mean, tail = (risk_runs.solve(32, 16, alpha, {}) for alpha in (1, 0.1))
    assert mean["status"] == tail["status"] == risk_runs.sampling(4, 2)["status"] == "OPTIMAL"
    assert mean["objective"] < tail["objective"] and "triangular" in tail["preconditioner"]
    assert mean["newton"] <= 4 and tail["newton"] <= 6 and tail["krylov"] <= 30


@pytest.mark.slow
def test_pyadjoint_reaches_our_control(tmp_path):
    risk_runs.solve(4, 3, 0.5, {}, path := str(tmp_path / "control.npy"))
    row = risk_peer.minimise(uncertain(4, 3, 0.5), np.load(path), 1e-5, 1e-2, 120, risk_peer.TAO)
    assert row["status"] == "OPTIMAL"


@pytest.mark.parallel([1, 2])
def test_only_the_scenarios_that_touch_a_cap_are_factorised(spy):
    blocks = spy(ScaledControl, "scaled_part")
    row = control_runs.solve(replace(uncertain(12, 16, 1), state_bounds=(None, 0.1)), {})
    assert row["status"] == "OPTIMAL" and "triangular" in row["preconditioner"]
    assert row["newton"] <= 20 and row["krylov"] <= 130
    assert 0 < max(block.shape[1] for block in blocks) <= 7 * 13**2
