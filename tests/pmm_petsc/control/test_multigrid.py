"""Control problems as a PDE code hands them over: nests of distributed blocks, and prolongations."""

import re

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc import Problem, Solver, Status, solve, to_numpy
from pmm_petsc.backend.parallel import Layout, local_csr, mat_from_csr, vec_from
from pmm_petsc.backend.tiles import tiles_in
from pmm_petsc.control.equation.state_solver import MatrixSolver
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.control.strategy import ControlStrategy
from pmm_petsc.pmm.smoothing import SmoothedPath

WORLD = MPI.COMM_WORLD


def distributed(matrix):
    rows, columns = (Layout.even(size, WORLD) for size in matrix.shape)
    return mat_from_csr(sparse.csr_array(matrix)[rows.start : rows.stop], columns.local_size, WORLD)


def prolongations(points, coarsest=7):
    if points <= coarsest:
        return []
    hats = sparse.diags_array([0.5, 1, 0.5], offsets=[-1, 0, 1], shape=(points, points)).tocsc()[:, 1::2]
    return [*prolongations(points // 2, coarsest), distributed(sparse.kron(hats, hats))]


def blocks(points, l2=1e-2, wind=0.0, anisotropy=1.0, state_upper=np.inf, natural=False):
    """Differences for −Δy + wind·∂y/∂x = u, with each rank's states before its controls."""
    h, size = 1 / (points + 1), points**2
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(points, points)).tolil()
    if natural:
        line[0, 0] = line[-1, -1] = 1.0
    upwind = sparse.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(points, points))
    K, M = sparse.kronsum(line + wind * h * upwind, anisotropy * line), h**2 * sparse.eye_array(size)
    grid, mine = h * np.arange(1, points + 1), Layout.even(size, WORLD)
    target = np.outer(np.sin(np.pi * grid), np.sin(2 * np.pi * grid)).ravel()[mine.start : mine.stop]

    def vector(*parts):
        return vec_from(np.concatenate([np.broadcast_to(part, target.shape) for part in parts]), WORLD)

    return dict(
        c=vector(-(h**2) * target, 0.0),
        Q=PETSc.Mat().createNest([[distributed(M), None], [None, distributed(l2 * M)]]),
        A=PETSc.Mat().createNest([[distributed(K), distributed(-M)]]),
        b=0.0,
        l1=vector(0.0, 2e-3 * h**2),
        lower=vector(-np.inf, -30.0),
        upper=vector(state_upper, 25.0),
        weights=h**2,
        states=PETSc.IS().createStride(mine.local_size, 2 * mine.start, comm=WORLD),
    )


@pytest.fixture
def checked(view_of):
    """Solve, compare with the answer from factorisations, and return the counts and the view."""

    def check(data, **parameters):
        problem = Problem(**data)
        with Solver(problem, solver_parameters={"pmm_tol": 1e-8, **parameters}) as solver:
            result, view = solver.solve(), view_of(solver)
        problem.update(prolongations=())
        exact = solve(problem, solver_parameters={"pmm_tol": 1e-9, "pmm_preconditioner": "direct"})
        problem.destroy()
        assert result.status == exact.status == Status.OPTIMAL
        x, expected = to_numpy(result.x), to_numpy(exact.x)
        assert np.linalg.norm(x - expected) <= 1e-5 * np.linalg.norm(expected)
        assert "gave up" not in view
        return result.counts, view

    return check


def levels(view):
    return max(map(int, re.findall(r"MULTIPLICATIVE, levels=(\d+)", view)), default=0)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("wind", [0, 10])
@pytest.mark.parametrize("preconditioner", ["triangular", "diagonal"])
def test_prolongations_give_geometric_multigrid(checked, preconditioner, wind):
    data = blocks(31, wind=wind) | {"prolongations": prolongations(31)}
    _, view = checked(data, pmm_preconditioner=preconditioner)
    assert levels(view) == (0 if wind and preconditioner == "diagonal" else 3)  # MINRES then needs LU


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("fault", ["anisotropy", "random"])
def test_prolongations_that_do_not_help_are_set_aside(checked, fault):
    given = {
        "anisotropy": prolongations(31),
        "random": [distributed(sparse.random_array((31**2, 20), density=0.1, rng=0))],
    }
    data = blocks(31, anisotropy=1e-3 if fault == "anisotropy" else 1.0) | {"prolongations": given[fault]}
    _, view = checked(data, pmm_preconditioner="triangular")
    assert levels(view) == 0 and "BoomerAMG" in view


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("geometric", [False, True])
def test_a_zero_on_one_ranks_diagonal_rules_out_sweeps(checked, geometric):
    data = blocks(15)
    order = np.r_[2, 1, 0, 3 : 15**2]
    swap = distributed(sparse.eye_array(15**2, format="csr")[order])
    data["A"] = PETSc.Mat().createNest([[swap.matMult(data["A"].getNestSubMatrix(0, j)) for j in (0, 1)]])
    _, view = checked(data | {"prolongations": prolongations(15) if geometric else []})
    assert "LU factorisation" in view


@pytest.mark.parametrize("which", ["blocks", "prolongations", "both"])
def test_parallel_matrix_types_on_one_rank(checked, which):
    def parallel(mat):
        twin = PETSc.Mat().create(WORLD)
        twin.setSizes(mat.getSizes())
        twin.setType("mpiaij")
        twin.setPreallocationCSR(mat.getValuesCSR())
        return twin

    data = blocks(31) | {"prolongations": prolongations(31)}
    if which != "blocks":
        data["prolongations"] = list(map(parallel, data["prolongations"]))
    if which != "prolongations":
        data["A"] = PETSc.Mat().createNest([[parallel(data["A"].getNestSubMatrix(0, j)) for j in (0, 1)]])
    _, view = checked(data, pmm_preconditioner="triangular")
    assert levels(view) == 3


@pytest.mark.parametrize("split", ["rows", "columns"])
def test_a_nest_for_q_need_not_have_square_blocks(split):
    data = blocks(7)
    expected = solve(Problem(**data))
    Q = local_csr(data["Q"].convert("aij", PETSc.Mat()))
    parts = [[Q[:30]], [Q[30:]]] if split == "rows" else [[Q[:, :30], Q[:, 30:]]]
    data["Q"] = PETSc.Mat().createNest([list(map(distributed, row)) for row in parts])
    assert to_numpy(solve(Problem(**data)).x) == pytest.approx(to_numpy(expected.x), abs=1e-9)


@pytest.mark.parallel([1, 2])
def test_a_null_space_on_a_block_hides_no_error(checked):
    data = blocks(15)
    data["A"].getNestSubMatrix(0, 0).setNullSpace(PETSc.NullSpace().create(constant=True))
    data["b"] = 1e-2
    checked(data)


def test_options_replace_geometric_multigrid(checked):
    _, view = checked(blocks(31) | {"prolongations": prolongations(31)}, pmm_schur_pc_type="gamg")
    assert "type: gamg" in view


@pytest.mark.parallel([1, 2])
def test_bad_prolongations():
    data, (coarse, fine) = blocks(31), prolongations(31)
    with_nan = fine.copy()
    with_nan.scale(np.nan)
    for given, message in [
        ([fine, coarse], "the columns of prolongations[1] must be the rows of the one before it"),
        ([coarse], "the last of prolongations has"),
        ([np.eye(3)], "prolongations[0] must be of type Mat"),
        ([coarse, fine.convert("dense", PETSc.Mat())], "prolongations[1] must be an AIJ matrix"),
        ([coarse, with_nan], "prolongations[1] must be finite"),
        ([distributed(sparse.csr_array((31**2, 0)))], "prolongations[0] has no columns"),
        ([distributed(sparse.eye_array(31**2, 20, k=1))], "prolongations[0] has a column of zeros"),
    ]:
        with pytest.raises(ValueError, match=re.escape(message)):
            Problem(**data, prolongations=given)
    with pytest.raises(ValueError, match="prolongations needs states"):
        Problem(**data | {"states": None}, prolongations=[fine])


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("wind", [0, 10])
@pytest.mark.parametrize("geometric", [True, False])
def test_a_cheap_control_is_coupled_to_the_state(checked, geometric, wind):
    points = 79  # too many nodes for one factor
    data = blocks(points, l2=1e-6, wind=wind) | {"prolongations": prolongations(points, 9) * geometric}
    counts, view = checked(data)
    assert "coupled:" in view and levels(view) >= 2
    assert counts.krylov <= 5 * counts.newton


@pytest.mark.parallel([1, 2])
def test_a_contact_set_gets_an_exact_solve(checked):
    counts, view = checked(blocks(63, l2=1e-4, state_upper=0.2) | {"prolongations": prolongations(63)})
    assert re.search(r"contact set:\s+KSP", view)
    assert counts.krylov <= 12 * counts.newton


def test_the_smoothed_path_saves_steps_under_a_state_bound(spy, monkeypatch):
    problem, ends = Problem(**blocks(47, l2=1e-4, state_upper=0.2)), spy(SmoothedPath, "follow")
    smoothed = solve(problem)
    monkeypatch.setattr(ControlStrategy, "can_smooth", lambda *_: False)
    plain = solve(problem)
    assert len(ends) == 1 and smoothed.status == Status.OPTIMAL
    assert smoothed.counts.newton < plain.counts.newton


@pytest.mark.parallel([1, 2])
def test_triangular_is_tried_between_coupled_and_a_costly_factor(view_of, monkeypatch):
    monkeypatch.setattr(ScaledControl, "factor_is_cheap", lambda *_: False)  # as on a large mesh in 3D
    problem = Problem(**blocks(15, l2=1e-6))
    crippled = {"pmm_ksp_max_it": 2, "pmm_coupled_pc_type": "none", "pmm_schur_pc_type": "jacobi"}
    with Solver(problem, solver_parameters={"pmm_preconditioner": "coupled", **crippled}) as solver:
        result, view = solver.solve(), view_of(solver)
    assert re.findall(r"gave up on (\w+):", view) == ["coupled", "triangular"]
    assert (result.status, result.preconditioner) == (Status.OPTIMAL, "direct")
    assert result.objective == pytest.approx(solve(problem).objective, rel=1e-5)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("natural", [False, True], ids=["regular", "singular"])
@pytest.mark.parametrize("preconditioner", ["triangular", "coupled", "diagonal"])
def test_the_blocks_of_a_nest_are_referenced_and_stay_unchanged(checked, preconditioner, natural):
    data = blocks(15, l2=1e-4, natural=natural)
    leaves = [
        data[name].getNestSubMatrix(*at)
        for name, at in zip("QQAA", [(0, 0), (1, 1), (0, 0), (0, 1)], strict=True)
    ]
    before = [(leaf.getRefCount(), local_csr(leaf)) for leaf in leaves]
    problem = Problem(**data)
    assert [
        t.mat for mat in (problem.standard_form.Q, problem.standard_form.G) for t in tiles_in(mat)
    ] == leaves
    problem.destroy()
    checked(data, pmm_preconditioner=preconditioner)
    for leaf, (references, entries) in zip(leaves, before, strict=True):
        assert leaf.getRefCount() == references and (local_csr(leaf) != entries).nnz == 0


@pytest.mark.parallel([1, 2])
def test_a_nest_that_petsc_cannot_convert_is_refused():
    data = blocks(3)
    K, B = (data["A"].getNestSubMatrix(0, j) for j in (0, 1))
    data["A"] = PETSc.Mat().createNest([[PETSc.Mat().createNest([[K]]), B]])
    with pytest.raises(ValueError, match="give AIJ blocks"):
        Problem(**data)


@pytest.mark.parallel([1, 2])
def test_a_nest_is_merged_once_the_states_are_taken_away():
    problem = Problem(**blocks(7))
    with Solver(problem, solver_parameters={"pmm_tol": 1e-8}) as solver:
        first = solver.solve()
        problem.update(states=None)
        second = solver.solve(start=0.0)
    assert "aij" in problem.standard_form.G.getType()
    assert to_numpy(second.x) == pytest.approx(to_numpy(first.x), abs=1e-5)


@pytest.mark.parallel([1, 3])
def test_prolongations_give_a_coarse_start_and_a_new_cost_keeps_the_cycle(view_of, spy):
    data, set_ups = blocks(63, l2=1e-4), spy(MatrixSolver, "set_up")
    problem = Problem(**data, prolongations=prolongations(63))
    cold = solve(problem, solver_parameters={"pmm_coarse_start": False})
    with Solver(problem) as solver:
        warm = solver.solve()
        assert (len(warm.levels), cold.levels) == (3, [])
        assert warm.counts.krylov + warm.counts.gradient < cold.counts.krylov + cold.counts.gradient
        assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
        assert "-> a definite state operator" in view_of(solver)
        problem.update(Q=blocks(63, l2=1.0)["Q"])
        set_ups.clear()
        assert solver.solve().objective == pytest.approx(
            solve(Problem(**blocks(63, l2=1.0))).objective, abs=1e-9
        )
        assert len(set_ups) == 1  # that of the solve to compare with


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["algebraic", "geometric"])
def test_levels_without_the_boundary_give_a_start_under_an_offset(kind):
    """With 300 on the boundary and in the target, the state is 300 more."""
    data = blocks(103, l2=1e-4)
    plain = solve(
        Problem(**data), solver_parameters={"pmm_preconditioner": "direct", "pmm_coarse_start": False}
    )
    offset, data["b"] = data["A"].createVecs()
    offset.array_w[:] = 300.0 * np.isinf(data["lower"].array_r)
    data["A"].mult(offset, data["b"])
    data["c"].axpy(-1 / 104**2, offset)
    result = solve(Problem(**data, prolongations=prolongations(103, 12) if kind == "geometric" else ()))
    assert result.preconditioner == f"diagonal ({kind} multigrid)" and len(result.levels) >= 2
    assert result.counts.gradient == 0 and result.counts.newton <= 4
    assert (result.x - offset - plain.x).norm() <= 1e-4 * plain.x.norm()
