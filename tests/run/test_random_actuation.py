"""A few problems of the `actuation` and `groups` campaigns, and their judge."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks import random_groups
from benchmarks.campaigns import cones, plants
from benchmarks.campaigns.cases import PLAIN
from benchmarks.campaigns.harness import answer, solve_case, solve_seed
from benchmarks.campaigns.quadratic import Affine, Program, stacked
from benchmarks.campaigns.suites import CAMPAIGNS


def faults(row):
    return [fault for fault in CAMPAIGNS["actuation"].faults if row.get(fault)]


@pytest.mark.parametrize(
    ("seed", "family"), [(700, "groups"), (1000, "ramp"), (1600, "last"), (1700, "periodic")]
)
@pytest.mark.slow(from_ranks=3)
@pytest.mark.parallel([1, 3])
def test_the_solver_and_the_oracle_agree(seed, family):
    assert plants.draw(seed).family == family
    row = solve_seed("actuation", seed, {})
    assert row["status"] == "OPTIMAL" and row["error"] < 1e-4 and faults(row) == []


def test_another_weight_and_a_group_that_is_not_zero_are_called_wrong():
    right = answer(case := plants.draw(700))
    other = replace(right.limits, group=1.01 * right.limits.group)
    assert faults(solve_case(case, PLAIN, replace(right, limits=other), {})) == [
        "wrongly_optimal",
        "bound_too_low",
    ]
    assert faults(solve_case(case, PLAIN, replace(right, off=~right.off), {})) == ["not_zero"]


def test_the_oracle_shrinks_groups_to_round_off():
    given, eye, nothing = np.array([3.0, 4.0, 0.6, -0.7]), sp.eye_array(4, format="csr"), stacked([], 4)
    program = Program(Affine(eye, -given), nothing, nothing, nothing, np.zeros(0))
    x, _, pulls = cones.minimise(program, [eye[:2], eye[2:]], np.ones(4), 1.0, 0.0)
    assert x == pytest.approx([2.4, 3.2, 0, 0], abs=1e-14)
    assert pulls == pytest.approx([1, np.hypot(0.6, 0.7)], abs=1e-5)


@pytest.mark.parametrize(
    ("hessian", "seed"),
    [
        ("diagonal", 0),
        ("absent", 0),
        pytest.param("full", 2, id="rows hold a group at zero"),
        pytest.param("full", 26, id="an empty row has a near and a far side"),
    ],
)
@pytest.mark.parallel([1, 3])
def test_a_general_program_with_groups(hessian, seed):
    row = random_groups.solve_case(hessian, seed, {})
    assert row["status"] == "OPTIMAL" and row["plain_error"] < 1e-4 and not row["not_zero"]
    assert row["error"] <= row["bound"]
