"""Preconditioners: what is chosen, what it does, and what happens when it fails."""

import re
from functools import partial

import numpy as np
import pytest
from scipy import sparse

from pmm_petsc import Problem, Settings, Solver, Status, to_numpy
from pmm_petsc.backend.bordered import BorderedFactor
from pmm_petsc.backend.ksp import Breakdown
from pmm_petsc.control.model import ControlModel
from pmm_petsc.control.preconditioners.block_diagonal import BlockDiagonal
from pmm_petsc.control.preconditioners.matching import MatchingSchur
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.general.units import equilibrated_units
from pmm_petsc.linear.diagonal import CholeskySchur
from pmm_petsc.linear.system import NewtonSystem
from pmm_petsc.models import linear_svm
from pmm_petsc.problem.scaled import ScaledProblem


def control_data(points, wind=0.0, l2=1e-3):
    """Upwind differences for −Δy + wind·∂y/∂x = u on the unit square; the state comes first."""
    h, size = 1 / (points + 1), points**2
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(points, points))
    upwind = sparse.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(points, points))
    K, M = sparse.kronsum(line + wind * h * upwind, line), h**2 * sparse.eye_array(size)
    grid = h * np.arange(1, points + 1)
    target = np.outer(np.sin(np.pi * grid), np.sin(2 * np.pi * grid)).ravel()
    return dict(
        c=np.pad(-(M @ target), (0, size)),
        Q=sparse.block_diag([M, l2 * M]),
        A=sparse.hstack([K, -M]),
        b=0.0,
        l1=np.repeat([0, 2e-3 * h**2], size),
        lower=np.repeat([-np.inf, -5], size),
        upper=np.repeat([np.inf, 4], size),
        weights=h**2,
        states=np.arange(2 * size) < size,
    )


def control_by_iteration(data, l2=1e-3):
    """The proximal gradient method on the control alone, which contracts quickly for this l2."""
    size, mass = data["A"].shape[0], data["weights"]
    response = mass * np.linalg.inv(data["A"].toarray()[:, :size])
    target, u, step = -data["c"][:size] / mass, np.zeros(size), 1 / (l2 + np.linalg.norm(response, 2) ** 2)
    for _ in range(200):
        u -= step * (response.T @ (response @ u - target) + l2 * u)
        u = (u - u.clip(-2e-3 * step, 2e-3 * step)).clip(-5, 4)
    return u


def solve_and_view(problem, view_of, **parameters):
    with Solver(problem, solver_parameters={"pmm_tol": 1e-8, **parameters}) as solver:
        result = solver.solve()
        assert result.status == Status.OPTIMAL
        return result, view_of(solver)


def check_control(data, view_of, **parameters):
    result, view = solve_and_view(Problem(**data), view_of, **parameters)
    control, expected = to_numpy(result.x)[~data["states"]], control_by_iteration(data)
    assert control == pytest.approx(expected, abs=1e-5)
    assert np.array_equal(np.isin(control, [-5, 0, 4]), np.isin(expected, [-5, 0, 4]))
    return view


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("wind", [0, 10])
@pytest.mark.parametrize(
    ("parameters", "shown"),
    [
        ({"pmm_preconditioner": "coupled"}, ["type: gmres", "coupled:"]),
        ({"pmm_preconditioner": "triangular"}, ["type: gmres", "triangular:", "BoomerAMG"]),
        ({"pmm_schur_type": "matching"}, ["type: minres", "by matching"]),
        ({"pmm_schur_type": "cholesky"}, ["type: minres", "by Cholesky"]),
        ({"pmm_preconditioner": "normal"}, ["normal:"]),
        ({"pmm_preconditioner": "direct"}, ["direct:"]),
    ],
    ids=["coupled", "triangular", "matching", "cholesky", "normal", "direct"],
)
def test_control_problem(view_of, parameters, shown, wind):
    view = check_control(control_data(8, wind), view_of, **parameters)
    assert all(text in view for text in shown)
    assert "gave up" not in view


def check_symmetric_and_definite(problem, kind, beta):
    form, comm = problem.standard_form, problem.comm
    equation = None if form.structure is None else ControlModel(form, Settings.read())
    scaled = (
        ScaledProblem(form, equilibrated_units(form))
        if equation is None
        else ScaledControl(form, equation, None)
    )
    system, rng, size = NewtonSystem(scaled), np.random.default_rng(comm.rank), scaled.n + scaled.m
    active = rng.random(size) < 0.5
    if equation is not None:
        active[scaled.rows], active[scaled.x][scaled.states] = True, False
    system.update(1 / beta, np.full(size, beta), active)
    preconditioner = kind(system, "test_")
    preconditioner.refresh()

    # Inactive rows hold zeros in every Krylov vector.
    in_use = np.append(np.ones(scaled.n, dtype=bool), active[scaled.rows])
    first = comm.scan(in_use.sum()) - in_use.sum()
    inverse = []
    for column in np.eye(comm.allreduce(in_use.sum())):
        vector, image = np.zeros((2, size))
        vector[in_use] = column[first : first + in_use.sum()]
        preconditioner.solve(vector, image)
        inverse.append(image[in_use])
    inverse = np.hstack(comm.allgather(np.array(inverse)))
    preconditioner.free()
    scaled.destroy()
    if equation is not None:
        equation.destroy()
    assert inverse.diagonal().min() > 0
    inverse /= np.sqrt(np.outer(inverse.diagonal(), inverse.diagonal()))
    assert abs(inverse - inverse.T).max() < 1e-9
    assert np.linalg.eigvalsh(inverse).min() > 0


@pytest.mark.parallel([1, 2])
def test_the_cholesky_preconditioner_suits_minres():
    A = sparse.random_array((12, 60), density=0.1, rng=0).toarray()
    A[:, 0] = A[0] = 1.0
    check_symmetric_and_definite(Problem(np.ones(60), Q=np.eye(60) + 0.1, A=A, b=1), CholeskySchur, 1e3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("wind", "l2"), [(0, 1e-2), (0, 1e-7), (50, 1e-2), (50, 1e-7)])
def test_the_matching_preconditioner_suits_minres(wind, l2):
    check_symmetric_and_definite(Problem(**control_data(6, wind, l2)), MatchingSchur, 1e6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("l2", [1e-2, 1e-7])
def test_the_block_diagonal_preconditioner_suits_minres(l2, sign):
    data = control_data(6, l2=l2)
    check_symmetric_and_definite(Problem(**data | {"A": sign * data["A"]}), BlockDiagonal, 1e6)


def wide_svm(l2):
    rng, rows, words = np.random.default_rng(0), 320, 7000
    X = sparse.csr_array((rng.random((rows, words)) < 30 / (30 + np.arange(words))) / 13)
    return linear_svm(X, X[:, :100] @ rng.standard_normal(100) > 0, l1=2e-4, l2=l2)


def test_stored_zeros_do_not_make_a_hessian_full(view_of):
    with Solver(wide_svm(l2=0.0), solver_parameters={"pmm_max_it": 1}) as solver:
        solver.solve()
        assert "type: preonly" in view_of(solver)


@pytest.mark.parallel([1, 2])
def test_wide_data_are_solved_without_a_factor(view_of):
    problem = wide_svm(l2=1e-2)
    iterative, view = solve_and_view(problem, view_of)
    direct, _ = solve_and_view(problem, view_of, pmm_preconditioner="direct")
    assert "conjugate gradients" in view and "gave up" not in view
    assert to_numpy(iterative.x) == pytest.approx(to_numpy(direct.x), abs=1e-5)


@pytest.mark.parametrize("preconditioner", ["auto", "diagonal", "normal", "direct"])
def test_dense_rows_and_columns_cause_no_fill(view_of, preconditioner):
    rng, size = np.random.default_rng(0), 1600
    chain = sparse.eye_array(size // 2, size - 1) - sparse.eye_array(size // 2, size - 1, k=1) / 2
    A = sparse.vstack([sparse.hstack([chain, np.ones((size // 2, 1))]), np.ones((1, size))])
    problem = Problem(rng.standard_normal(size), Q=sparse.eye_array(size), A=A, b=rng.random(A.shape[0]))
    _, view = solve_and_view(problem, view_of, pmm_preconditioner=preconditioner)
    entries = [int(count) for count in re.findall(r"total: nonzeros=(\d+)", view)]
    assert "gave up" not in view and "type: cholesky" in view
    assert 0 < max(entries) < 20 * size


def test_tall_data_is_solved_by_normal_equations(view_of):
    rng = np.random.default_rng(0)
    problem = Problem(np.zeros(5), C=rng.standard_normal((300, 5)), d=rng.standard_normal(300))
    assert "normal: dense" in solve_and_view(problem, view_of)[1]


@pytest.mark.parallel([1, 2])
def test_recovery_when_minres_stalls(random_case, view_of):
    case = random_case(2, size=12, hessian="full")
    result, view = solve_and_view(case.problem(), view_of, pmm_preconditioner="diagonal", pmm_ksp_max_it=2)
    case.check_optimal(result)
    assert "minres stalled" in view and "direct:" in view


@pytest.mark.parametrize("preconditioner", ["diagonal", "triangular"])
def test_recovery_when_multigrid_stalls(view_of, preconditioner):
    view = check_control(control_data(8), view_of, pmm_preconditioner=preconditioner, pmm_ksp_max_it=1)
    assert "stalled" in view and "direct:" in view


@pytest.mark.parallel([1, 2])
def test_recovery_when_mumps_lacks_workspace(view_of):
    starved = {"pmm_preconditioner": "direct", "pmm_factor_mat_mumps_icntl_14": -90}
    view = check_control(control_data(12), partial(view_of, detail=True), **starved)
    assert int(re.search(r"ICNTL\(14\).*: +(-?\d+)", view)[1]) > 0


@pytest.mark.parallel([1, 2])
def test_recovery_when_the_fallback_does_not_fit(view_of):
    starved = {
        "pmm_preconditioner": "triangular",
        "pmm_ksp_max_it": 2,
        "pmm_factor_mat_mumps_icntl_23": 1,
        "pmm_max_it": 3,
    }
    with Solver(Problem(**control_data(60, l2=1e-6)), solver_parameters=starved) as solver:
        solver.solve()
        view = view_of(solver)
    assert "ran out of memory" in view and "type: gmres" in view


@pytest.mark.parallel([1, 3])
def test_recovery_when_a_factor_meets_a_zero_pivot(random_case, view_of, monkeypatch):
    factorise, failures = BorderedFactor.factorise, []

    def singular_at_first(factor, top, bottom):
        try:
            factorise(factor, top * bool(failures), bottom * bool(failures))
        except Breakdown as failure:
            failures.append(str(failure))
            raise

    monkeypatch.setattr(BorderedFactor, "factorise", singular_at_first)
    case = random_case(2, size=12, hessian="absent")
    case.check_optimal(solve_and_view(case.problem(), view_of, pmm_preconditioner="direct")[0])
    assert failures[0] in ("MUMPS stopped with error -10", "zero pivot")  # the second is PETSc's own LDL'


@pytest.mark.parallel([1, 2])
def test_recovery_when_pmm_stalls(view_of):
    """With no Krylov method around a poor preconditioner, every linear solve reports success."""
    blind = {"pmm_ksp_type": "preonly", "pmm_hessian_pc_type": "none"}
    view = check_control(control_data(8), view_of, pmm_preconditioner="triangular", **blind)
    assert re.search(r"gave up on triangular:.*\(PMM stalled\)", view) and "direct:" in view
