"""Problems that have a solution: against Clarabel, the KKT conditions and published optima."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from mpi4py import MPI

from pmm_petsc import Absolute, Maximum, Problem, Status, solve, to_numpy
from pmm_petsc.pmm.smoothing import SmoothedPath

TIGHT = {"pmm_tol": 1e-8}


def seeds(count):
    """Fewer in parallel, where ranks may have to share a core."""
    return range(count if MPI.COMM_WORLD.size == 1 else max(count // 12, 1))


def check_against_clarabel(case, **parameters):
    result = case.solve(**parameters)
    case.check_optimal(result)
    assert result.objective == pytest.approx(case.optimum(), rel=1e-6, abs=1e-6)
    assert max(result.residuals) <= 1e-8
    return result


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("hessian", ["absent", "diagonal", "deficient", "full"])
def test_random_problems(random_case, hessian):
    for seed in seeds(24):
        check_against_clarabel(random_case([seed, *hessian.encode()], hessian=hessian))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("size", [1, 2])
def test_fewer_unknowns_than_ranks(random_case, size):
    for seed in seeds(24):
        check_against_clarabel(random_case(seed, size=size))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("preconditioner", ["diagonal", "normal", "direct"])
def test_every_preconditioner(random_case, preconditioner):
    for seed in seeds(20):
        check_against_clarabel(random_case(seed), pmm_preconditioner=preconditioner)


def test_minres_gives_way_to_a_factor_at_large_penalties(random_case):
    """Round-off decides whether a seed needs the factor, so not every one is held to it."""
    cases = map(random_case, [19, 54, 68, 70, 78, 86])
    results = [check_against_clarabel(case, pmm_schur_type="cholesky") for case in cases]
    assert sum(result.preconditioner == "direct" for result in results) >= 4


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("seed", [4, 29, 32])
def test_the_smoothed_path_ends_near_the_solution_where_newton_crawls(random_case, spy, seed):
    ends = spy(SmoothedPath, "follow")
    check_against_clarabel(random_case(seed))
    assert len(ends) == 1 and ends[0].error < 1e-6


@pytest.mark.parallel([1, 2])
def test_zeros_and_bounds_are_exact():
    target = np.linspace(-3, 3, 14)
    curvature = np.geomspace(0.1, 70, target.size)
    problem = Problem(-curvature * target, Q=np.diag(curvature), l1=curvature, lower=-1 / 3, upper=1.1)
    x = to_numpy(solve(problem, solver_parameters=TIGHT).x)
    expected = (target - target.clip(-1, 1)).clip(-1 / 3, 1.1)
    active = np.isin(expected, [-1 / 3, 0, 1.1])
    assert np.array_equal(x[active], expected[active])
    assert x == pytest.approx(expected, abs=1e-7)


def test_signs_of_the_multipliers():
    """Each unknown is pulled towards 2, and held at 1 by another kind of term."""
    rows = np.eye(5)[:, None]
    terms = [Absolute(2 * rows[2], -2.0), Maximum(3 * rows[3], -3.0, -rows[3], 1.0)]
    upper = [np.inf] * 4 + [1]
    problem = Problem(-2.0, Q=np.eye(5), A=rows[0], b_upper=1, C=5 * rows[1], d=-5, terms=terms, upper=upper)
    result = solve(problem, solver_parameters=TIGHT)
    assert to_numpy(result.x) == pytest.approx(np.ones(5))
    multipliers = [to_numpy(vec).item() for vec in (result.y, result.y_hinge, *result.y_terms)]
    assert multipliers == pytest.approx([-1, 0.2, 0.5, 0.5])
    assert to_numpy(result.z) == pytest.approx([0, 0, 0, 0, 1])


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_of_the_objective(random_case, factor):
    for seed in range(8):
        case = random_case(seed)
        plain, scaled = case.solve(), case.rescaled(objective=factor).solve()
        assert scaled.status == Status.OPTIMAL
        assert to_numpy(scaled.x) == pytest.approx(to_numpy(plain.x), abs=1e-6)
        assert scaled.objective / factor == pytest.approx(plain.objective, abs=1e-6)


def test_units_of_the_rows(random_case):
    for seed in range(12):
        case = random_case(seed)
        factors = np.random.default_rng(seed).choice([1e-6, 1, 1e6], len(case.A))
        scaled = case.rescaled(rows=factors).solve()
        assert to_numpy(scaled.x) == pytest.approx(to_numpy(case.solve().x), abs=1e-6)
        scaled.y.array[:] *= factors
        case.check_optimal(scaled)


def test_units_of_the_unknowns(random_case):
    for seed in range(12):
        case = random_case(seed, hessian="full")
        units = 10 ** np.random.default_rng(seed).uniform(-4, 4, case.c.size)
        scaled = case.rescaled(columns=units).solve()
        assert scaled.status == Status.OPTIMAL
        assert units * to_numpy(scaled.x) == pytest.approx(to_numpy(case.solve().x), abs=1e-5)


def test_huge_bounds_that_do_not_bind(random_case):
    for seed in range(12):
        case = random_case(seed)
        bounds = dict(lower=case.lower.clip(-1e9), upper=case.upper.clip(max=1e9))
        case.check_optimal(replace(case, **bounds, b_upper=case.b_upper.clip(max=1e10)).solve())


def test_huge_costs_on_slacks_that_are_not_needed(random_case):
    for seed in range(12):
        case = replace(random_case(seed, hessian="full"), terms=[])
        rows = len(case.A)
        elastic = replace(
            case,
            c=np.pad(case.c, (0, rows), constant_values=1e9),
            Q=np.pad(case.Q, (0, rows)),
            A=np.hstack([case.A, np.eye(rows)]),
            C=np.pad(case.C, ((0, 0), (0, rows))),
            l1=np.pad(case.l1, (0, rows)),
            lower=np.pad(case.lower, (0, rows)),
            upper=np.pad(case.upper, (0, rows), constant_values=np.inf),
        )
        result = elastic.solve(pmm_tol=1e-6)
        assert result.status == Status.OPTIMAL
        assert result.objective == pytest.approx(case.optimum(), rel=1e-5, abs=1e-5)


def test_zero_objective(random_case):
    for seed in range(12):
        case = random_case(seed, hessian="absent")
        case = replace(case, c=0 * case.c, l1=0 * case.l1, C=case.C[:0], d=case.d[:0], terms=[])
        case.check_optimal(case.solve())


@pytest.mark.parametrize("start", [None, [3.0, -2.0, 1.0]])
@pytest.mark.parametrize(
    "data",
    [
        dict(c=np.zeros(3), Q=np.eye(3) + 1),
        dict(c=[1, -1, 0.5], l1=2),
        dict(c=[1, 2, 3], lower=0, A=[[1, 1, -1]], b=0),
        dict(c=[1, 2, 3], A=np.eye(3) + 1, b=0),
        dict(c=np.zeros(3), terms=[Absolute(np.eye(3) + 1)]),
    ],
)
def test_zero_solution(data, start):
    result = solve(Problem(**data), solver_parameters=TIGHT, start=start)
    assert result.status == Status.OPTIMAL
    assert [result.objective, *to_numpy(result.x)] == pytest.approx(np.zeros(4), abs=1e-8)


@pytest.mark.parallel([1, 2])
def test_single_feasible_point(random_case):
    for seed in seeds(12):
        case = random_case(seed)
        normals = np.random.default_rng(seed).standard_normal((case.c.size,) * 2)
        normals = np.vstack([normals, -normals.sum(axis=0)])
        result = case.with_rows(normals, normals @ case.feasible, np.full(len(normals), np.inf)).solve()
        assert result.status == Status.OPTIMAL
        assert to_numpy(result.x) == pytest.approx(case.feasible, abs=1e-6)


def check_published(directory, name, problem, A, b_lower, b_upper):
    with open(directory / "optima.csv") as file:
        optimum = next(float(row["optimum"]) for row in csv.DictReader(file) if row["name"] == name)
    result = solve(problem, solver_parameters=TIGHT)
    assert result.status == Status.OPTIMAL
    assert result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-6)
    rows = A @ to_numpy(result.x)
    assert rows == pytest.approx(rows.clip(b_lower, b_upper), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("name", ["afiro", "adlittle", "blend", "kb2", "share2b"])
def test_netlib(data_dir, read_mps, name):
    data = read_mps(data_dir / "netlib" / f"{name}.mps")
    check_published(data_dir / "netlib", name, Problem(**data), data["A"], data["b_lower"], data["b_upper"])


@pytest.mark.parametrize("name", ["HS118", "GENHS28", "CVXQP1_S", "DUALC1", "PRIMALC2", "QSCAGR7"])
def test_maros_meszaros(data_dir, name):
    file = scipy.io.loadmat(data_dir / "maros_meszaros" / "mat" / f"{name}.mat")
    c, constant, low, high = (file[key].astype(float).ravel() for key in "qrlu")
    problem = Problem(c, Q=file["P"], A=file["A"], b_lower=low, b_upper=high, constant=constant.item())
    check_published(data_dir / "maros_meszaros", name, problem, file["A"], low, high)
