"""Units change neither the status of a control solve, nor its answer, nor its work."""

from dataclasses import replace
from functools import cache

import pytest

from benchmarks.campaigns.cases import PLAIN, Case, Layout, Units
from benchmarks.campaigns.harness import answer, same_work, solve_case
from benchmarks.campaigns.operators import draw_units

PARAMETERS = {"pmm_max_it": 60}
CASES = {
    "dirichlet": Case(1, "laplace", cells=12, l1=0.1, control_bound=0.7),
    "hierarchy": Case(2, "laplace", {"source": 1.0}, hierarchy=True, observed="half", l1=0.05),
    "boundary": Case(3, "robin", {"robin": 2.0}, Layout(1, "CG1", "boundary"), cells=12, control_bound=0.8),
    "state bound": Case(4, "laplace", cells=12, l2=1e-3, state_bound=0.7),
    "two fields": Case(5, "two-fields", cells=8, l1=0.1, control_bound=0.8),
}


def solved(case, units, right):
    row = solve_case(case, units, right, PARAMETERS)
    assert row["status"] == "OPTIMAL", str(row)
    assert row["error"] <= 1e-4 and row["state_error"] <= 1e-4, str(row)
    return row


@cache
def in_plain_units(name):
    right = answer(CASES[name])
    assert right.uncertainty.control < 1e-8
    return right, solved(CASES[name], PLAIN, right)


def assert_same(name, units):
    right, plain = in_plain_units(name)
    row = solved(CASES[name], units, right)
    assert same_work(plain, row), f"{row} against {plain}"


@pytest.mark.parametrize("name", CASES)
def test_plain_units(name):
    in_plain_units(name)


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(("what", "decades"), [("F", 12), ("J", 12), ("length", 6)])
@pytest.mark.parametrize("name", ["dirichlet", "boundary"])
def test_a_factor(name, what, decades, sign):
    assert_same(name, Units(**{what: 10.0 ** (sign * decades)}))


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("field", ["state", "control"])
@pytest.mark.parametrize("name", ["dirichlet", "two fields"])
def test_the_unit_of_a_field_or_a_component(name, field, unit):
    assert_same(name, Units(**{field: (unit, 1.0)}))


@pytest.mark.parametrize("offset", [20, -1e5])
@pytest.mark.parametrize("name", ["dirichlet", "boundary", "state bound"])
def test_an_offset_of_the_state(name, offset):
    assert_same(name, Units(offset=offset))


@pytest.mark.parametrize("size", [1e3, 1e13, 1e30])
@pytest.mark.parametrize("field", ["state", "control"])
def test_inactive_bounds(field, size):
    right, plain = in_plain_units("hierarchy")
    bound = size if field == "control" else size + 0 * right.model.states[:, None]
    loose = replace(right, limits=replace(right.limits, **{field: (-bound, bound)}))
    row = solved(CASES["hierarchy"], PLAIN, loose)
    assert same_work(plain, row), f"{row} against {plain}"


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("seed", "name"), list(enumerate(CASES)))
def test_all_units_at_once(seed, name):
    assert_same(name, draw_units(seed))
