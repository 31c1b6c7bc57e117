"""Every status but OPTIMAL comes with a message that says what to do."""

import numpy as np
import pytest
from scipy.optimize import linprog

from pmm_petsc import Problem, Solver, Status, solve


def marked(problem, result):
    """The global indices of the rows, the lower bounds and the upper bounds in conflict."""
    return [np.flatnonzero(np.concatenate(problem.comm.allgather(mask))).tolist() for mask in result.conflict]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("unit", [1.0, 1e8])
def test_a_conflict_names_its_rows_and_bounds_and_no_others(unit):
    """x₁ − x₃ ≥ 3 is out of reach of a box of size one."""
    units, A = np.array([1, unit, 1, 1 / unit]), np.array([[1, 1, 1, 1], [0, 1, 0, -1], [1, 0, -1, 0]])
    problem = Problem(units, A=A * units, b_lower=[-9, 3, 0], lower=-1 / units, upper=1 / units)
    result = solve(problem)
    assert result.status == Status.INFEASIBLE and marked(problem, result) == [[1], [3], [1]]
    names = "the rows [1] of A and the lower bounds of x[3] and the upper bounds of x[1]"
    assert result.message == f"no x meets all of {names}: relax one of them"


@pytest.mark.parallel([1, 3])
def test_a_long_list_is_cut_short():
    result = solve(Problem(np.zeros(9), A=np.ones((1, 9)), b_lower=10, upper=1))
    assert "the upper bounds of x[0, 1, 2, 3, 4 and 4 more]" in result.message


@pytest.mark.parametrize("seed", range(12))
def test_what_a_conflict_marks_is_infeasible_by_itself(infeasible_case, seed):
    case = infeasible_case(seed)
    rows, lower, upper = case.solve().conflict
    A, b = np.vstack([case.A[rows], -case.A[rows]]), np.append(case.b_upper[rows], -case.b_lower[rows])
    bounds = np.column_stack([np.where(lower, case.lower, -np.inf), np.where(upper, case.upper, np.inf)])
    assert "infeasible" in linprog(0 * case.c, A[np.isfinite(b)], b[np.isfinite(b)], bounds=bounds).message


@pytest.mark.parallel([1, 3])
def test_a_ray_names_the_unknowns_that_move():
    result = solve(Problem([1.0, 1.0, -1.0, 0.0], A=[[0, 0, 1, -1]], b=0.0, lower=0.0))
    assert result.status == Status.UNBOUNDED and result.conflict is None
    assert "along a ray in x[2, 3]: add a bound" in result.message


@pytest.mark.parallel([1, 3])
def test_a_limit_names_its_option_and_an_iterate_its_error(random_case):
    with Solver(random_case(0, size=12).problem(), solver_parameters={"pmm_tol": 1e-9}) as solver:
        start, seen = np.zeros(12), []
        stopped, late = solver.solve(start, seen.append, max_it=1), solver.solve(start, max_time=1e-9)
        assert stopped.status == Status.MAX_ITERATIONS and "raise pmm_max_it" in stopped.message
        assert late.status == Status.TIME_LIMIT and "raise pmm_max_time" in late.message
        for result in stopped, late, seen[0], solver.assess(start):
            assert result.message.startswith(
                f"the error is {max(result.residuals):.1e}, where pmm_tol is 1e-09"
            )
        result = solver.solve()
        assert (result.status, result.message, result.conflict) == (Status.OPTIMAL, "", None)
