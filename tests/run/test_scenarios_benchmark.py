"""The `scenarios` suite at tiny sizes."""

import numpy as np
import pytest

from benchmarks import risk_peer, risk_runs
from benchmarks.risk_cases import uncertain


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
