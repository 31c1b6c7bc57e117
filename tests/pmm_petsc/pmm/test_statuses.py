"""Solves that do not end at a solution: certificates and limits."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from pmm_petsc import Problem, Solver, Status, solve, to_numpy
from pmm_petsc.general import strategy

SEEDS = range(20 if MPI.COMM_WORLD.size == 1 else 2)


@pytest.mark.parallel([1, 3])
def test_infeasible(infeasible_case):
    for seed in SEEDS:
        case = infeasible_case(seed)
        case.check_infeasible(case.solve())


@pytest.fixture
def feasibility_solves(spy):
    """The verdicts of the solves that leave out the objective."""
    return spy(strategy.GeneralStrategy, "_solve_constraints_alone")


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("seed", [3, 143])
def test_infeasible_when_the_objective_hides_the_drift(infeasible_case, feasibility_solves, seed):
    case = infeasible_case(seed)
    case.check_infeasible(case.solve())
    assert [verdict.status for verdict in feasibility_solves] == [Status.INFEASIBLE]


@pytest.mark.parallel([1, 2])
def test_unbounded(unbounded_case):
    for seed in SEEDS:
        case = unbounded_case(seed)
        case.check_unbounded(case.solve())


@pytest.mark.parametrize("seed", [28, 218, 228, 401])
def test_round_off_far_along_a_ray_is_no_solution(unbounded_case, feasibility_solves, seed):
    case, seen = unbounded_case(seed), []
    case.check_unbounded(solve(case.problem(), solver_parameters={"pmm_tol": 1e-8}, callback=seen.append))
    assert abs(to_numpy(seen[-1].x)).max() > 1e3
    assert [verdict.status for verdict in feasibility_solves] == [Status.OPTIMAL]


@pytest.mark.parametrize("seed", range(8))
def test_infeasible_takes_priority_over_unbounded(infeasible_case, unbounded_case, seed):
    case = infeasible_case(seed, unbounded_case(seed))
    case.check_infeasible(case.solve())


@pytest.mark.parametrize("seed", [44, 63, 71, 95])
def test_a_ray_without_a_feasible_point_is_infeasible(infeasible_case, unbounded_case, spy, seed):
    case, rays = infeasible_case(seed, unbounded_case(seed)), spy(strategy, "descent_ray")
    case.check_infeasible(case.solve())
    assert any(ray is not None for ray in rays)


@pytest.fixture
def control_case(random_case):
    """Differences for −y'' = u at nine points, with the states first, and the keywords that say so."""
    size, h = 9, 0.1
    K, zeros = (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)) / h, np.zeros(size)
    case = replace(
        random_case(0, size=2 * size),
        c=np.repeat([-h, 0], size),
        Q=h * np.diag(np.repeat([1, 1e-2], size)),
        A=np.hstack([K, -h * np.eye(size)]),
        b_lower=zeros,
        b_upper=zeros,
        C=np.zeros((0, 2 * size)),
        d=zeros[:0],
        terms=[],
        l1=np.repeat([0, 1e-2 * h], size),
        lower=np.repeat([-np.inf, -1], size),
        upper=np.repeat([np.inf, 1], size),
    )
    return case, dict(states=np.arange(2 * size) < size, weights=h, b=0.0)


def solve_control(case, structure):
    data = {name: getattr(case, name) for name in ("c", "Q", "A", "l1", "lower", "upper")}
    return solve(Problem(**data, **structure))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("bounded", [slice(9), 4], ids=["every state", "one state"])
def test_the_certificate_of_a_state_bound_that_no_control_meets(control_case, bounded):
    case, structure = control_case
    case.upper[bounded] = -0.2  # u = −1 gives y = −1/8 in the middle
    case.check_infeasible(solve_control(case, structure))


@pytest.mark.parallel([1, 3])
def test_the_ray_of_a_control_that_costs_less_than_it_gains(control_case):
    case, structure = control_case
    case.Q[:], case.upper[:] = 0.0, np.inf
    case.check_unbounded(solve_control(case, structure))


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
    result = case.solve(pmm_tol=1e-6)
    assert result.status == Status.OPTIMAL
    assert abs(to_numpy(result.x)).max() > 1e6  # far along it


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
    assert result.status == Status.MAX_ITERATIONS
    assert max(result.residuals) == min(max(iteration.residuals) for iteration in result.history)
    result.status = Status.OPTIMAL
    case.check_optimal(result)


@pytest.mark.parallel([1, 2])
def test_linear_solves_that_always_diverge_are_a_numerical_error(random_case):
    case = random_case(2, size=12, hessian="full")
    result = case.solve(pmm_ksp_type="richardson", pmm_ksp_richardson_scale=10, pmm_ksp_max_it=1)
    assert (result.status, result.certificate) == (Status.NUMERICAL_ERROR, None)
    assert result.preconditioner == "direct"
    assert result.objective == pytest.approx(case.objective(to_numpy(result.x)))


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
