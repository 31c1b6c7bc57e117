"""The error bound of control problems holds, and a cycle that misses a mode cannot pass a wrong answer."""

import numpy as np
import pytest
from scipy import sparse
from scipy.fft import dst, idst
from scipy.optimize import lsq_linear

from pmm_petsc import Problem, Solver, Start, Status, solve, to_numpy
from pmm_petsc.backend.deadline import Deadline
from pmm_petsc.control.equation import operator
from pmm_petsc.control.equation.state_solver import MatrixSolver

SIZE, LIMIT = 60, 40.0
H = 1 / (SIZE + 1)
X = H * np.arange(1, SIZE + 1)
K = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE)) / H
M = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE)) * H / 6
TARGET = np.sin(7 * X) + X
ZERO = sparse.csr_array((SIZE, SIZE))
COSTS = {
    "mass": lambda l2: sparse.block_diag([ZERO, l2 * M]),
    "gradient": lambda l2: sparse.block_diag([ZERO, l2 * (K + M)]),
    "with a cross term": lambda l2: sparse.kron([[1e-3, -1e-3], [-1e-3, 1e-3 + l2]], M),
}


def rod(cost, *, offset=0.0, l1=0.0):
    """−y'' = u with y = offset at the ends, and the answer by bounded least squares if l1 is zero."""
    Q, origin = sparse.block_diag([M, ZERO]) + cost, np.repeat([offset, 0.0], SIZE)
    c = np.pad(-M @ TARGET, (0, SIZE))
    problem = Problem(
        c - Q @ origin,
        Q=Q,
        A=sparse.hstack([K, -M]),
        b=K @ origin[:SIZE],
        l1=np.repeat([0, l1 * H], SIZE),
        lower=np.repeat([-np.inf, -LIMIT], SIZE),
        upper=np.repeat([np.inf, LIMIT], SIZE),
        weights=H,
        states=np.arange(2 * SIZE) < SIZE,
    )
    response = np.vstack([np.linalg.solve(K.toarray(), M.toarray()), np.eye(SIZE)])
    root = np.linalg.cholesky(response.T @ Q @ response)
    fit = lsq_linear(root.T, -np.linalg.solve(root, response.T @ c), (-LIMIT, LIMIT), "bvls", tol=1e-15)
    return problem, fit.x


def error(result, control):
    return np.linalg.norm(to_numpy(result.x)[SIZE:] - control) / np.linalg.norm(control)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("offset", [0.0, 293.15])
@pytest.mark.parametrize(
    ("cost", "l2"), [("mass", 1e-1), ("mass", 1e-7), ("gradient", 1e-6), ("with a cross term", 1e-4)]
)
def test_the_bound_holds_and_follows_the_tolerance(corrections, cost, l2, offset):
    problem, control = rod(COSTS[cost](l2), offset=offset)
    for tolerance in 1e-3, 1e-6:
        result = solve(problem, solver_parameters={"pmm_tol": tolerance})
        assert result.status == Status.OPTIMAL
        assert error(result, control) <= result.error_bound + 1e-11
        assert result.error_bound <= 100 * tolerance and corrections() == 0


def test_an_unfinished_solve_has_a_bound_too():
    problem, control = rod(COSTS["mass"](1e-3))
    result = solve(problem, solver_parameters={"pmm_max_it": 2, "pmm_tol": 1e-10})
    assert result.status == Status.MAX_ITERATIONS
    assert 1e-9 < error(result, control) <= result.error_bound < 1


@pytest.mark.parametrize(
    "cost", [0 * COSTS["mass"](1), sparse.block_diag([ZERO, sparse.diags_array(1e-4 * H * (X < 0.5))])]
)
def test_there_is_no_bound_without_strong_convexity(cost):
    result = solve(rod(cost)[0])
    assert (result.status, result.error_bound) == (Status.OPTIMAL, np.inf)


@pytest.mark.parallel([1, 3])
def test_a_control_that_is_held_at_zero_is_exact_and_quick(corrections):
    result = solve(rod(COSTS["mass"](1e-4), offset=20.0, l1=1.0)[0])
    assert (result.status, result.error_bound) == (Status.OPTIMAL, 0.0) and corrections() == 0
    assert not to_numpy(result.x)[SIZE:].any() and result.counts.newton <= 4


@pytest.mark.parallel([1, 3])
def test_controls_that_are_all_held_on_a_bound_are_exact(corrections):
    """K⁻¹ and M have no negative entries, so a state below the target everywhere pulls each control up."""
    problem, _ = rod(COSTS["mass"](1e-4))
    problem.update(c=np.pad(-M @ np.full(SIZE, 100.0), (0, SIZE)))
    result = solve(problem)
    assert (result.status, result.error_bound) == (Status.OPTIMAL, 0.0) and corrections() == 0
    state, control = np.split(to_numpy(result.x), 2)
    assert state == pytest.approx(np.linalg.solve(K.toarray(), M @ control), rel=1e-5)
    assert (control == LIMIT).all()


@pytest.mark.parallel([1, 3])
def test_the_duality_gap_decides_without_strong_convexity(corrections):
    problem, control = rod(0 * COSTS["mass"](1))
    result, state = solve(problem), np.linalg.solve(K.toarray(), M @ control)
    assert (result.status, result.error_bound) == (Status.OPTIMAL, np.inf) and corrections() == 0
    assert result.objective == pytest.approx(state @ M @ (state / 2 - TARGET), rel=1e-6)
    assert max(result.residuals) <= 1e-6


def fit(operator, l2):
    """The least |y − target|² + l2·|u|² with operator·y = u, and that target."""
    size = operator.shape[0]
    x, one = np.arange(1, size + 1) / (size + 1), sparse.eye_array(size)
    target, Q, A = np.sin(7 * x) + x, sparse.block_diag([one, l2 * one]), sparse.hstack([operator, -one])
    given = dict(Q=Q, A=A, b=0.0, weights=1.0, states=np.arange(2 * size) < size)
    return Problem(np.pad(-target, (0, size)), **given), target


def distance(result, control):
    return np.linalg.norm(to_numpy(result.x)[control.size :] - control) / np.linalg.norm(control)


@pytest.fixture
def beam():
    """The entries are whole numbers, the condition number is 3e12, and sines are the eigenvectors."""
    size, l2 = 2047, 1e-8
    second = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)) * (size + 1) ** 2
    problem, target = fit(second @ second, l2)
    values = (2 * (size + 1) * np.sin(np.pi / 2 * np.arange(1, size + 1) / (size + 1))) ** 4
    with Solver(problem, solver_parameters={"pmm_max_it": 100}) as solver:
        yield solver, solver.solve(tolerance=1e-7), idst(dst(target, 1) * values / (1 + l2 * values**2), 1)


@pytest.mark.parallel([1, 3])
def test_newton_corrections_pass_the_answer_for_a_slender_beam(corrections, beam):
    _, result, control = beam
    assert result.status == Status.OPTIMAL and corrections() > 0
    assert distance(result, control) <= min(result.error_bound, 1e-6)
    assert result.message.startswith("round-off")


def test_no_newton_correction_is_solved_once_the_time_is_up(beam, monkeypatch):
    solver, result, _ = beam
    monkeypatch.setattr(Deadline, "has_passed", lambda _: True)
    late = solver.solve(result, tolerance=1e-7)
    assert late.status == Status.TIME_LIMIT and late.counts.newton == late.counts.krylov == 0


@pytest.mark.parametrize(("share", "status"), [(1e-5, Status.OPTIMAL), (2e-4, Status.ITERATING)])
def test_newton_corrections_see_a_ripple_that_bends_the_beam_less_than_round_off(
    beam, corrections, share, status
):
    solver, result, control = beam
    ripple = np.pad((-1) ** np.arange(control.size), (control.size, 0)) * np.sqrt(np.mean(control**2))
    judged = solver.assess(Start(to_numpy(result.x) + share * ripple, result.y, result.z))
    assert judged.status == status and corrections() == 1
    assert 0.9 * share < distance(judged, control) <= judged.error_bound


@pytest.mark.parallel([1, 3])
def test_newton_corrections_measure_the_error_under_a_singular_operator(corrections):
    slope, l2 = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(SIZE - 1, SIZE)) * SIZE, 1e-4
    problem, target = fit(insulated := slope.T @ slope, l2)
    control = insulated @ np.linalg.solve(np.eye(SIZE) + l2 * (insulated @ insulated), target)
    with Solver(problem) as solver:
        result = solver.solve()
        assert result.status == Status.OPTIMAL and corrections() > 0
        assert distance(result, control) - 1e-11 <= result.error_bound <= 1e-4

        ripple = np.pad((-1) ** np.arange(SIZE), (SIZE, 0)) * np.sqrt(np.mean(control**2))
        judged = solver.assess(Start(to_numpy(result.x) + 5e-7 * ripple, result.y, result.z))
        assert judged.status == Status.OPTIMAL and corrections() == 1
        assert 4e-7 < distance(judged, control) <= judged.error_bound <= 5e-6


@pytest.mark.parallel([1, 3])
def test_a_cycle_that_misses_a_mode_is_found_out(monkeypatch, view_of):
    """The cycle all but ignores the second sine, and is let past the test at set-up."""
    problem, control = rod(COSTS["mass"](1e-2))
    first = problem.comm.exscan(own := int(problem.standard_form.structure.is_state.sum())) or 0
    mode, solve_well = (np.sin(2 * np.pi * X) * np.sqrt(2 * H))[first : first + own], MatrixSolver.solve

    def solve_badly(self, b, out=None):
        out = solve_well(self, b, out)
        if not self.is_factor:
            out -= (1 - 1e-9) * problem.comm.allreduce(mode @ out) * mode
        return out

    monkeypatch.setattr(MatrixSolver, "solve", solve_badly)
    monkeypatch.setattr(MatrixSolver, "solve_transpose", solve_badly)
    monkeypatch.setattr(operator, "converges", lambda *_: True)
    with Solver(problem, solver_parameters={"pmm_preconditioner": "triangular"}) as solver:
        result, view = solver.solve(), view_of(solver)
    assert "the last check found it wrong" in view and result.preconditioner == "triangular (LU)"
    assert result.status == Status.OPTIMAL and error(result, control) <= result.error_bound <= 1e-4


def test_a_callback_may_assess_but_not_solve():
    problem, _ = rod(COSTS["mass"](1e-4))
    with Solver(problem) as solver:
        statuses = []
        result = solver.solve(callback=lambda now: statuses.append(solver.assess(now).status))
        assert (statuses[0], solver.assess(result).status) == (Status.ITERATING, Status.OPTIMAL)
        with pytest.raises(ValueError, match="callback cannot solve"):
            solver.solve(np.zeros(2 * SIZE), callback=solver.solve)


def test_iterations_may_be_unlimited():
    problem, control = rod(COSTS["mass"](1e-2))
    assert error(solve(problem, solver_parameters={"pmm_ksp_max_it": "unlimited"}), control) < 1e-4
