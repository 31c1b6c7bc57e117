"""The `actuators` suite at tiny sizes."""

import firedrake as fd
import numpy as np
import pytest

from benchmarks import actuator_runs, group_peer
from benchmarks.actuators import AIMS


@pytest.mark.parametrize("name", AIMS)
def test_each_case_differs_from_its_twin(name):
    row = actuator_runs.count_pair(name, 4, 8, {})
    assert row["status"] == "OPTIMAL" and row.get("binds", True)
    assert row["objective"] != pytest.approx(row["twin_objective"], rel=1e-5)


def test_a_factorisation_is_noticed():
    assert actuator_runs.solve_pair("groups", 4, 2, {})["factorised"] == "nothing"
    assert (
        actuator_runs.solve_pair("groups", 4, 2, {"pmm_preconditioner": "direct"})["factorised"] != "nothing"
    )


def test_pyadjoint_nears_our_groups_but_leaves_every_node_on(tmp_path):
    reference = str(tmp_path / "controls.npy")
    ours, best = actuator_runs.solve_groups(4, 2, {}, reference), np.load(reference)
    peer = group_peer.minimise(4, best, 5e-2, np.inf, 3e-2, group_peer.TAO)
    assert peer["status"] == "OPTIMAL" and 0 < ours["nodes_on"] < peer["nodes_on"] == 25

    problem = actuator_runs.grouped(4, 2)
    V = problem.u.function_space()
    unsmoothed = group_peer.reduced_functional(problem, 1e-12)([fd.Function(V, val=u) for u in best])
    assert unsmoothed * 1e-4 / V.dim() / problem.steps == pytest.approx(ours["objective"], rel=1e-6)
