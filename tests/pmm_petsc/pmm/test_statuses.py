"""Solves that do not end at a solution: certificates and limits."""

import numpy as np
import pytest
from mpi4py import MPI

from pmm_petsc import Problem, Solver, Status, solve, to_numpy

SEEDS = range(20 if MPI.COMM_WORLD.size == 1 else 2)


@pytest.mark.parallel([1, 3])
def test_infeasible(infeasible_case):
    for seed in SEEDS:
        case = infeasible_case(seed)
        case.check_infeasible(case.solve())


def test_infeasible_when_the_objective_hides_the_drift(infeasible_case):
    case = infeasible_case(143)
    case.check_infeasible(case.solve())


@pytest.mark.parallel([1, 2])
def test_unbounded(unbounded_case):
    for seed in SEEDS:
        case = unbounded_case(seed)
        case.check_unbounded(case.solve())


@pytest.mark.parametrize("seed", [28, 218, 228, 401])
def test_round_off_far_along_a_ray_is_no_solution(unbounded_case, seed):
    case = unbounded_case(seed)
    case.check_unbounded(case.solve())


@pytest.mark.parametrize("seed", [*range(8), 44, 63, 71, 95])
def test_a_ray_without_a_feasible_point_is_infeasible(infeasible_case, unbounded_case, seed):
    case = infeasible_case(seed, unbounded_case(seed))
    case.check_infeasible(case.solve())


@pytest.mark.parametrize(
    "units", [dict(objective=1e-9), dict(objective=1e9), dict(rows=1e-6), dict(rows=1e6)]
)
def test_certificates_in_other_units(infeasible_case, unbounded_case, units):
    for seed in range(3):
        infeasible, unbounded = infeasible_case(seed), unbounded_case(seed)
        infeasible.check_infeasible(infeasible.rescaled(**units).solve())
        unbounded.check_unbounded(unbounded.rescaled(**units).solve())


@pytest.mark.parametrize(
    ("data", "status", "certificate"),
    [
        (dict(A=[[1, 1]], b_lower=3, upper=1), Status.INFEASIBLE, [1]),
        (dict(A=[[0, 0]], b_upper=-1, lower=0), Status.INFEASIBLE, [-1]),
        (dict(), Status.UNBOUNDED, [-1, 0]),
        (dict(Q=np.diag([0, 1]), l1=0.999), Status.UNBOUNDED, [-1, 0]),
    ],
)
def test_signs_of_certificates(data, status, certificate):
    result = solve(Problem([1, 0], **data))
    assert result.status == status
    assert to_numpy(result.certificate) == pytest.approx(certificate)


@pytest.mark.parametrize(
    ("data", "x"),
    [
        (dict(c=[-1, 0], Q=np.diag([1e-9, 1])), [1e9, 0]),
        (dict(c=[-1, 1], Q=np.eye(2), lower=[-np.inf, 1e-9]), [1, 0]),
        (dict(c=[-1, 0], lower=0, upper=[1e12, 0]), [1e12, 0]),
        (dict(c=[-1, 0], A=[[1e-8, 1]], b_upper=1, lower=0), [1e8, 0]),
        (dict(c=[1, 1], A=[[1, -1], [1, -1.00001]], b=[0, -1]), [1e5, 1e5]),
    ],
)
def test_a_distant_solution_is_not_taken_for_none(data, x):
    result = solve(Problem(**data), solver_parameters={"pmm_tol": 1e-8})
    assert result.status == Status.OPTIMAL
    assert to_numpy(result.x) == pytest.approx(x, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("seed", [51, 64, 67, 85, 87, 95])
def test_a_little_curvature_ends_a_ray(unbounded_case, seed):
    case = unbounded_case(seed)
    case.Q += 1e-7 * np.eye(case.c.size)
    assert case.solve(pmm_tol=1e-6).status == Status.OPTIMAL


@pytest.mark.parametrize("name", ["galenet", "itest2", "itest6", "bgprtr", "woodinfe"])
def test_infeasible_netlib(data_dir, read_mps, name):
    problem = Problem(**read_mps(data_dir / "netlib" / "infeasible" / f"{name}.mps"))
    assert solve(problem).status == Status.INFEASIBLE


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("limit", [0, 1, 3])
def test_the_iteration_limit_returns_the_best_point(random_case, limit):
    case = random_case(2, size=12)
    result = case.solve(pmm_max_it=limit, pmm_tol=1e-14)
    assert (result.status, result.counts.pmm, len(result.history)) == (Status.MAX_ITERATIONS, limit, limit)
    assert all(max(result.residuals) <= max(iteration.residuals) for iteration in result.history)
    x = to_numpy(result.x)
    assert np.all((case.lower <= x) & (x <= case.upper))
    assert result.objective == pytest.approx(case.objective(x))
    assert result.certificate is None


def test_a_tolerance_below_round_off_is_not_met_and_does_no_harm(random_case):
    case = random_case(2, size=12)
    result = case.solve(pmm_tol=1e-30, pmm_max_it=40)
    assert result.status in (Status.MAX_ITERATIONS, Status.NUMERICAL_ERROR)
    assert max(result.residuals) == min(max(iteration.residuals) for iteration in result.history)
    result.status = Status.OPTIMAL
    case.check_optimal(result)


@pytest.mark.parallel([1, 2])
def test_the_time_limit_stops_all_ranks_when_one_is_late(random_case, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])

    def delay(result):
        clock[0] += 100 * (result.counts.pmm == 2 and MPI.COMM_WORLD.rank == 0)

    problem = random_case(2, size=12).problem()
    result = solve(problem, solver_parameters={"pmm_max_time": 50, "pmm_tol": 1e-14}, callback=delay)
    assert result.status == Status.TIME_LIMIT
    assert 2 <= result.counts.pmm <= 3
    assert max(result.residuals) == min(max(iteration.residuals) for iteration in result.history)


def test_a_solve_goes_on_from_a_limit(random_case):
    case = random_case(2, size=12)
    with Solver(case.problem(), solver_parameters={"pmm_max_it": 2, "pmm_tol": 1e-8}) as solver:
        results = [solver.solve() for _ in range(10)]
    assert results[0].status == Status.MAX_ITERATIONS
    case.check_optimal(results[-1])


def test_a_solver_recovers_after_a_certificate():
    problem = Problem([1, 2], A=[[1, 1]], b=3, lower=0, upper=1)
    with Solver(problem) as solver:
        assert solver.solve().status == Status.INFEASIBLE
        problem.update(lower=None, upper=None)
        assert solver.solve().status == Status.UNBOUNDED
        problem.update(lower=0)
        assert to_numpy(solver.solve().x) == pytest.approx([3, 0])
