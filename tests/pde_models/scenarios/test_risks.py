"""Each kind of risk against Clarabel, in physical units, on one member and on an ensemble."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest

from benchmarks.campaigns.risk_oracle import risk_of, solve_case
from benchmarks.campaigns.risks import RISKS, VARYING, Case, Units
from benchmarks.campaigns.suites import FAULTS
from pde_models import Scenarios
from pde_models.methods.risk import Risk, with_sum
from pde_models.methods.tail import Tail

STEEL = Units(length=0.02, time=60.0, y=30.0, offset=450.0, u=1e6, J=1e-3)


@cache
def ensemble_of(ranks):
    return fd.Ensemble(fd.COMM_WORLD, ranks)


def check(case, ensemble=None):
    row = solve_case(case, STEEL, {}, ensemble)
    assert [fault for fault in FAULTS if row[fault]] == [], row
    assert row["error_bound"] <= 1e-4
    return row


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("risk", ["mean", "cvar", "blend", "worst"])
def test_a_risk_with_unequal_probabilities(risk):
    check(Case(risk, 6, "tetrahedra", varying=VARYING[:5], is_equal=False, seed=1))


@pytest.mark.parallel([2, 4])
@pytest.mark.parametrize("risk", ["mean", "cvar", "blend", "worst"])
def test_two_members_that_do_not_divide_the_count(risk):
    case = Case(risk, 7, varying=VARYING[:5], is_equal=False, seed=1)
    check(case, ensemble_of(fd.COMM_WORLD.size // 2))


@pytest.mark.parallel(3)
def test_more_members_than_scenarios():
    check(Case("worst", 2, limit="budget"), ensemble_of(1))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("limit", ["budget", "level", "cap"])
def test_limits_hold_in_every_scenario(limit):
    check(Case("cvar", 3, limit=limit, varying=VARYING[:5], seed=2), ensemble_of(1))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("limit", ["groups", "periodic"])
def test_in_time(limit):
    varying = VARYING[: 5 + (limit != "periodic")]
    check(Case("blend", 3, in_time=True, varying=varying, limit=limit, seed=3), ensemble_of(1))


@pytest.mark.parallel([1, 2])
def test_scenarios_without_weight_stay_out_of_the_newton_steps(spy):
    systems = spy(Tail, "system")
    row = check(Case("worst", 40, seed=4), ensemble_of(1))
    states = max(system.b.size for system in systems) * fd.COMM_WORLD.size
    assert 0 < states <= 49 * 24
    assert row["newton"] <= 12


@pytest.mark.parametrize("seed", range(20))
def test_the_weights_of_a_risk_are_feasible_and_give_its_value(seed):
    random = np.random.default_rng(seed)
    count = int(random.integers(2, 60))
    chances = random.uniform(size=count) * (random.uniform(size=count) < 0.8) + np.eye(count)[0]
    chances, costs = chances / chances.sum(), random.integers(0, 9, count) - 3.0  # with many ties
    alpha, aversion = list(RISKS.values())[seed % len(RISKS)]
    risk = Risk(Scenarios({fd.Constant(0): costs}, chances, alpha, aversion))
    assert risk(costs) == pytest.approx(risk_of(costs, chances, alpha, aversion))
    doubtful, tail = risk.choose(costs, risk.tail(random.uniform(size=count)), 0)
    assert tail.sum() == pytest.approx(1) and np.all((tail >= 0) & (tail <= risk.caps * (1 + 1e-12)))
    assert np.array_equal(np.delete(tail, doubtful), np.delete(risk.tail(costs), doubtful))


def test_a_weight_at_its_cap_stays_there_despite_round_off():
    caps = np.full(4, 0.4)
    weights = with_sum(np.array([0.4 * (1 - 1e-16), 0.4, 0.2001, 1e-17]), caps, 1.0)
    assert weights.tolist() == [0.4, 0.4, pytest.approx(0.2), 0.0]
