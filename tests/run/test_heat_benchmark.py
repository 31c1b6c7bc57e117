"""The `heat` suite at tiny sizes."""

import numpy as np

from benchmarks import heat_peer, heat_runs


def test_pyadjoint_reaches_our_control_or_is_cut_off(tmp_path):
    reference = str(tmp_path / "controls.npy")
    ours = heat_runs.solve_heat("slow", 4, 2, {}, reference)
    assert ours["unknowns"] == 2 * 2 * 25 and ours["control_error"] <= ours["error_bound"]
    peer = heat_peer.minimise("slow", 4, np.load(reference), 60, 1e-4, heat_peer.TAO)
    assert peer["status"] == "OPTIMAL" and peer["seconds_to_1e-4"] == peer["whole_seconds"]
    assert heat_peer.minimise("slow", 4, np.load(reference), 0, 1e-4, heat_peer.TAO)["status"] == "TIME_LIMIT"


def test_a_simulation_solves_every_step():
    row = heat_runs.simulation("orbit", 8, 8)
    assert row["status"] == "OPTIMAL" and row["krylov"] >= 8
