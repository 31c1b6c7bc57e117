"""CVXPY's own solver tests, and what they leave out: options, limits, warm starts and ranks."""

import copy

import numpy as np
import pytest
from mpi4py import MPI

cp = pytest.importorskip("cvxpy")

from cvxpy.tests import solver_test_helpers as standard  # noqa: E402
from cvxpy.tests import test_qp_solvers as qp_tests  # noqa: E402

from pmm_petsc.cvxpy import PMM  # noqa: E402

STANDARD_TESTS = [
    *(getattr(standard.StandardTestLPs, f"test_lp_{case}") for case in [*range(7), "bound_attr"]),
    *(test for name, test in vars(standard.StandardTestQPs).items() if name.startswith("test_qp")),
    standard.StandardTestInfeasibleProblems.test_lp_eq_constraints,
    standard.StandardTestInfeasibleProblems.test_lp_ineq_constraints,
]
QP_EXAMPLES = """quad_over_lin power power_matrix square_affine quad_form affine_problem maximize_problem abs
    quad_form_bound regression_1 regression_2 rep_quad_form control sparse_system smooth_ridge
    huber_small huber equivalent_forms_1 equivalent_forms_2 equivalent_forms_3""".split()


@pytest.mark.parametrize("test", STANDARD_TESTS, ids=lambda test: test.__name__)
def test_standard(test):
    test(solver=PMM())


@pytest.mark.parametrize("name", QP_EXAMPLES)
def test_qp_examples(name):
    if hasattr(qp_tests, "QPTestBase"):  # CVXPY 1.9
        examples = qp_tests.QPTestBase()
        examples.setUp()
        examples.solve_QP = lambda problem, solver: problem.solve(solver=solver)
        getattr(examples, name)(PMM())
    else:
        getattr(qp_tests, f"test_{name}")(PMM(), use_quad_obj=False)


def lasso(seed=0):
    rng = np.random.default_rng(seed)
    x, target = cp.Variable(12), cp.Parameter(20, value=rng.normal(size=20))
    objective = cp.sum_squares(rng.normal(size=(20, 12)) @ x - target) + 2 * cp.norm1(x) + 3
    return cp.Problem(cp.Minimize(objective), [cp.sum(x) == 1, x <= 0.2]), x, target


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("comm", [MPI.COMM_SELF, MPI.COMM_WORLD], ids=["alone", "together"])
def test_values_and_duals_agree_with_clarabel(comm):
    problem, x, _ = lasso(seed=MPI.COMM_WORLD.rank - comm.rank)

    def answer(**options):
        problem.solve(**options)
        assert problem.status == cp.OPTIMAL
        return np.hstack(
            [problem.solution.opt_val, x.value, *(row.dual_value for row in problem.constraints)]
        )

    expected = answer(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    np.testing.assert_allclose(answer(solver=PMM(comm=comm), pmm_tol=1e-9), expected, atol=1e-5)


def test_a_second_solve_starts_warm():
    problem, _, target = lasso()
    problem.solve(solver=PMM())
    target.value = 1.001 * target.value
    warm = problem.solve(solver=PMM()), problem.solver_stats.extra_stats.counts.newton
    cold = problem.solve(solver=PMM(), warm_start=False), problem.solver_stats.extra_stats.counts.newton
    assert warm[0] == pytest.approx(cold[0], rel=1e-5)
    assert warm[1] < cold[1]
    assert copy.deepcopy(problem.solver_stats).num_iters > 0


def test_statuses_follow_a_parameter():
    x, top, cost = cp.Variable(), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Maximize(cost * x), [x >= 1, top * x <= 2])
    for top.value, cost.value, status, value in [
        (1, 1, cp.OPTIMAL, 2),
        (4, 1, cp.INFEASIBLE, -np.inf),
        (-1, 1, cp.UNBOUNDED, np.inf),
        (-1, -1, cp.OPTIMAL, -1),
    ]:
        assert problem.solve(solver=PMM()) == pytest.approx(value, abs=1e-5)
        assert problem.status == status


def test_a_limit_keeps_the_point():
    problem, x, _ = lasso()
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=PMM(), pmm_max_it=1, pmm_tol=1e-12)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 1)
    assert np.isfinite(x.value).all()


def test_options(capfd):
    problem, _, _ = lasso()
    with pytest.raises(ValueError, match="did you mean pmm_tol"):
        problem.solve(solver=PMM(), pmm_tl=1e-8)
    problem.solve(solver=PMM(), use_quad_obj=True)
    assert not capfd.readouterr().out
    problem.solve(solver=PMM(), solver_verbose=True)
    assert "OPTIMAL" in capfd.readouterr().out


def test_other_cones_and_integers_are_refused():
    for objective in cp.norm2(cp.Variable(2) - 1), cp.abs(cp.Variable(integer=True)):
        with pytest.raises(cp.SolverError):
            cp.Problem(cp.Minimize(objective)).solve(solver=PMM())
