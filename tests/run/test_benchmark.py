"""The benchmarks at tiny sizes: the peers solve the right problems, and wrong answers are not counted."""

import csv
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

from benchmarks import applications, control_runs, peer_runs, standard_sets
from benchmarks.control import median_of
from benchmarks.control_cases import CASES, Grid, Reference
from benchmarks.processes import Worker
from benchmarks.solvers import INTERIOR_POINT
from benchmarks.table import Table, load

SCRIPT = Path(__file__).resolve().parents[2] / "run" / "benchmark.py"
# At 16² cells, from a primal-dual active-set method and a proximal gradient method.
OBJECTIVES = {
    "paper": 0.21815851,
    "stadler": 0.02416045,
    "stadler-1e-6": 0.01554110,
    "stadler-0": 0.01541221,
    "stadler-bound": 0.02800255,
}


def benchmark(results, *arguments):
    command = [sys.executable, SCRIPT, "--quick", "--results", results, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=280)


def interior_point_solution(grid, solver="piqp"):
    program = grid.program()
    x, row = INTERIOR_POINT[solver](program.lifted(), 1e-10)
    assert row["status"] == "OPTIMAL"
    y, u = np.split(x[: program.l1.size], [grid.interior.sum()])
    return grid.state(y), u


@pytest.fixture
def stadler(tmp_path):
    """Stadler's case at 16² cells, with PIQP's solution as the reference."""
    case, path = CASES["stadler"][0], tmp_path / "reference.npy"
    np.save(path, interior_point_solution(Grid(case, 16)))
    return {"case": asdict(case), "cells": 16, "reference": str(path)}


@pytest.mark.parametrize("solver", INTERIOR_POINT)
@pytest.mark.parametrize("name", OBJECTIVES)
def test_interior_point_peers_reach_the_reference_objectives(name, solver):
    grid = Grid(CASES[name][0], 16)
    assert grid.objective(*interior_point_solution(grid, solver)) == pytest.approx(OBJECTIVES[name], rel=1e-6)


@pytest.mark.parametrize(
    ("solver", "settings"), [("gradient", {"momentum": "plain"}), ("tao", {"tao_type": "blmvm"})]
)
def test_reduced_peers_reach_the_reference_or_are_cut_off(stadler, solver, settings):
    settings = {"reduction": 1e-3, **settings}
    row = peer_runs.solve_reduced(solver, limit=60, settings=settings, **stadler)
    assert row["status"] == "OPTIMAL" and row["control_error"] < 1e-4 and row["objective_error"] < 1e-6
    row = peer_runs.solve_reduced(solver, limit=0, settings=settings, **stadler)
    assert row["status"] == "TIME_LIMIT" and not row["accurate"]


def test_a_peer_goes_on_to_the_errors_that_are_asked_of_it(stadler):
    settings = {"reduction": 1, "momentum": "capped"}
    row = peer_runs.solve_reduced("gradient", limit=60, settings=settings, aim=0.1, **stadler)
    assert row["status"] == "OPTIMAL" and row["control_error"] < 1e-5


def test_the_peers_prolongations_give_the_coarse_stiffness_matrix():
    fine, coarse = (Grid(CASES["paper"][0], cells) for cells in (32, 16))
    K, K_coarse = (grid.stiffness()[grid.interior][:, grid.interior] for grid in (fine, coarse))
    P = fine.prolongations()[-1]
    assert abs(P.T @ K @ P - K_coarse).max() < 1e-12


def test_we_solve_the_same_discrete_problem_as_the_peers(stadler):
    row = control_runs.solve_case(parameters={"pmm_tol": 1e-8}, hierarchy=False, **stadler)
    assert row["status"] == "OPTIMAL" and row["control_error"] < 1e-4
    assert row["objective"] == pytest.approx(OBJECTIVES["stadler"], rel=1e-6)


def test_errors_are_relative_and_in_l2(stadler):
    reference = Reference(Grid(CASES["stadler"][0], 16), stadler["reference"])
    errors = reference.errors(reference.y, 1.001 * reference.u)
    assert errors["control_error"] == pytest.approx(1e-3) and not errors["accurate"]
    cube = Grid(CASES["paper-3d"][0], 3)
    values = np.random.default_rng(0).random(4**3)
    assert cube.norm(values) ** 2 == pytest.approx(values @ cube.mass() @ values)


@pytest.mark.parametrize(
    "name",
    [
        "cvar-DowJones-0.05",
        "masd-DowJones",
        "quantile-abalone_scale-0.9-0.01-0.5",
        "svm-heart_scale-0.01-0.8-0.2",
    ],
)
def test_peers_reach_the_optima_of_the_applications(data_dir, name):
    with open(data_dir / "applications.csv") as file:
        (case,) = (case for case in csv.DictReader(file) if applications.case_name(case) == name)
    row = applications.solve_case(data_dir, case, "piqp", {})
    assert row["objective_error"] < 1e-6 and row["violation"] < 1e-6


@pytest.mark.parametrize(
    ("path", "optimum"),
    [
        ("netlib/forplan.mps", -664.21896127),  # spaces in names
        ("netlib/e226.mps", -11.638929066),  # a constant in the objective
        ("maros_meszaros/mat/HS21.mat", -99.96),  # integer arrays
    ],
)
def test_the_rule_accepts_only_the_optimum(data_dir, path, optimum):
    def solved(claimed):
        return standard_sets.meets_rule(standard_sets.solve_file(str(data_dir / path), "piqp", claimed, {}))

    assert solved(optimum) and not solved(optimum * (1 + 2e-5))


def test_violations_are_relative_to_the_bound(data_dir):
    # 10 x₁ − x₂ ≥ 10, 2 ≤ x₁ ≤ 50, −50 ≤ x₂ ≤ 50
    program = standard_sets.read_mat(data_dir / "maros_meszaros/mat/HS21.mat")
    violations = [program.violation(np.array(x)) for x in ([2, 0], [51, 0], [2, 11])]
    assert violations == pytest.approx([0, 1 / 51, 1 / 11])


def test_a_worker_is_replaced_after_a_crash_or_a_timeout():
    worker = Worker()
    assert worker.call("memory.no_such_function", 60) == {"status": "CRASHED"}
    assert worker.call("memory.peak", 0) == {"status": "KILLED"}
    assert worker.call("control.ratio", 60, numerator=3, denominator=2) == 1.5
    worker.close()


def test_repeats_give_the_median_of_each_time_and_do_not_hide_a_failure():
    runs = [{"status": "OPTIMAL", "seconds": a, "whole_seconds": b} for a, b in ((2, 9), (7, 8), (1, 3))]
    assert median_of(iter(runs).__next__, 3) == {"status": "OPTIMAL", "seconds": 2, "whole_seconds": 8}
    assert median_of(iter([runs[0], {"status": "CRASHED"}, runs[1]]).__next__, 3) == {"status": "CRASHED"}


def test_parts_of_a_table_add_up(tmp_path):
    for name, value in ("a", 1), ("b", 2), ("a", 3):
        Table(tmp_path, "t", "Title", {"name": ""}, {"value": "d"}).add({"name": name, "value": value})
    assert {row["name"]: row["value"] for row in load(tmp_path, "t")} == {"a": 3, "b": 2}


def test_the_script_on_public_sets(tmp_path, data_dir):
    done = benchmark(tmp_path, "maros", "--data", data_dir)
    assert "| QAFIRO    | pmm " in done.stdout, done.stderr
    solved = {row["solver"]: row["solved"] for row in load(tmp_path, "maros-summary")}
    assert solved == {"pmm": 2, "piqp": 2, "clarabel": 2}


def test_the_script_on_a_control_case(tmp_path):
    done = benchmark(tmp_path, "cost", "plot", "--table", "growth", "--cells", "16")
    assert done.returncode == 0, done.stderr
    (row,) = load(tmp_path, "cost-growth")
    assert row["objective"] == pytest.approx(OBJECTIVES["paper"], rel=1e-5)
    assert row["Poisson_solves"] == row["seconds"] / row["unit_seconds"]
    assert (tmp_path / "cost.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_peers_agree_with_us_on_the_hard_cases(tmp_path):
    solvers = "--solver", *INTERIOR_POINT
    done = benchmark(tmp_path, "hard", "--table", "peers", "--case", "slope", "variation", *solvers)
    rows = load(tmp_path, "hard-peers")
    assert len(rows) == 6, done.stderr
    for ours, *others in rows[:3], rows[3:]:
        assert [row["objective"] for row in others] == pytest.approx([ours["objective"]] * 2, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["robust", "variation"])
def test_tao_on_a_penalised_problem_comes_to_our_control(tmp_path, case):
    done = benchmark(tmp_path, "hard", "--table", "peers", "--case", case, "--solver", "pyadjoint")
    rows = load(tmp_path, "hard-peers")
    assert [row["status"] for row in rows] == ["OPTIMAL"] * 2, done.stderr
    assert rows[1]["control_error"] <= 1e-3
    assert rows[1]["slowdown"] == rows[1]["whole_seconds"] / rows[0]["whole_seconds"]


@pytest.mark.slow
def test_the_solids_are_measured_in_forward_solves(tmp_path):
    done = benchmark(tmp_path, "hard", "--table", "solid")
    rows = load(tmp_path, "hard-solid")
    assert [row["status"] for row in rows] == ["OPTIMAL"] * 2, done.stderr
    assert all(row["forward_solves"] == row["seconds"] / row["unit_seconds"] for row in rows)


def test_the_script_names_a_bad_suite(tmp_path):
    done = benchmark(tmp_path, "costs")
    assert done.returncode == 2 and "no suite is called costs" in done.stderr
