"""`Problem(steps=)`: a heated rod in finite differences, against Clarabel."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc import NotConvexError, Problem, Solver, Status, block_matrix
from pmm_petsc.backend.parallel import mat_from_csr, vec_from

COMM, NODES, STEPS = MPI.COMM_WORLD, 12, 5
OWN = np.array_split(np.arange(NODES), COMM.size)[COMM.rank]
IDENTITY = sparse.eye_array(NODES, format="csr")
LAPLACIAN = sparse.diags_array([-3.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(NODES, NODES), format="csr")
TARGET = np.sin(np.arange(NODES) / 2 + np.arange(STEPS)[:, None])
SIZES = [OWN.size] * STEPS


@pytest.fixture
def rod():
    """The arguments for a scheme that looks two steps back, and a maker of matrices that are freed later."""
    made = []

    def kept(part):
        made.append(part)
        return part

    def vector(on_states, on_controls):
        parts = (np.broadcast_to(part, TARGET.shape)[:, OWN].ravel() for part in (on_states, on_controls))
        return kept(vec_from(np.concatenate(list(parts)), COMM))

    def matrix(blocks, rows=SIZES, columns=SIZES * 2):
        return kept(block_matrix(blocks, rows, columns, COMM))

    one, L = (kept(mat_from_csr(entries[OWN], OWN.size, COMM)) for entries in (IDENTITY, LAPLACIAN))
    blocks = [(k, k, L) for k in range(STEPS)] + [(k, STEPS + k, one, -1) for k in range(STEPS)]
    blocks += [(k, k - j, one, a) for j, a in enumerate((1.5, -2, 0.5)) for k in range(j, STEPS)]
    first = 2 * COMM.scan(sum(SIZES)) - 2 * sum(SIZES)
    arguments = dict(
        c=vector(-TARGET, 0),
        Q=matrix([(k, k, one, 1 if k < STEPS else 0.01) for k in range(2 * STEPS)], SIZES * 2),
        A=matrix(blocks),
        b=0.0,
        l1=vector(0, 0.1),
        upper=vector(np.inf, 1),
        weights=1.0,
        states=kept(PETSc.IS().createStride(sum(SIZES), first, 1, comm=COMM)),
        steps=STEPS,
    )
    yield arguments, matrix, vector, blocks, one
    for part in made:
        part.destroy()


@pytest.mark.parallel([1, 3])
def test_a_scheme_of_two_steps(rod):
    cp, (arguments, _, vector, *_) = pytest.importorskip("cvxpy"), rod
    y, u = cp.Variable(TARGET.shape), cp.Variable(TARGET.shape)
    change = 1.5 * np.eye(STEPS) - 2 * np.eye(STEPS, k=-1) + 0.5 * np.eye(STEPS, k=-2)
    problem, whole = Problem(**arguments), Problem(**arguments | {"steps": None})
    with Solver(problem, solver_parameters={"pmm_tol": 1e-8}) as solver, Solver(whole) as other:
        first = other.solve()
        for sign in 1, -1:
            problem.update(c=vector(-sign * TARGET, 0))
            result = solver.solve()
            cost = (cp.sum_squares(y) + 0.01 * cp.sum_squares(u)) / 2 + 0.1 * cp.sum(cp.abs(u))
            cost -= sign * cp.sum(cp.multiply(TARGET, y))
            answer = cp.Problem(cp.Minimize(cost), [change @ y + y @ LAPLACIAN.T == u, u <= 1])
            least = answer.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
            assert result.status == Status.OPTIMAL and result.preconditioner.startswith("triangular")
            assert result.objective == pytest.approx(least, rel=1e-7)
            assert sign < 0 or first.objective == pytest.approx(least, rel=1e-5)
            wanted = np.vstack([y.value, u.value])[:, OWN].ravel()
            assert result.x.array_r == pytest.approx(wanted, abs=1e-5)
            result.destroy()
    for part in first, problem, whole:
        part.destroy()


@pytest.mark.parallel([1, 3])
def test_bad_steps_are_refused(rod):
    arguments, matrix, _, blocks, one = rod
    size = 2 * STEPS * NODES
    for cause, changes in [
        ("whole number", {"steps": 0}),
        ("whole number", {"steps": 2.5}),
        ("whole number", {"steps": True}),
        ("whole number", {"steps": "five"}),
        ("a row and a column of blocks for each", {"steps": STEPS + 1}),
        ("first columns of blocks", {"steps": STEPS - 1}),
        ("steps needs states", {"states": None}),
        ("Q must be a block_matrix", {"Q": sparse.eye_array(size)}),
        ("same columns of blocks", {"Q": matrix([], [2 * sum(SIZES)], [2 * sum(SIZES)])}),
        ("no later one", {"A": matrix([*blocks, (0, 1, one)])}),
        ("its own state", {"A": matrix([block for block in blocks if block[:2] != (2, 2)])}),
        ("states|A", {"A": None, "b": None}),
        *[("rank", {"steps": STEPS - COMM.rank})] * (COMM.size > 1),
    ]:
        with pytest.raises(ValueError, match=cause):
            Problem(**arguments | changes)
    problem = Problem(**arguments)
    with pytest.raises(ValueError, match="cannot update steps"):
        problem.update(steps=1)
    with pytest.raises(ValueError, match="steps needs states"):
        problem.update(states=None)
    problem.destroy()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("neighbour", "factor"), [(0.25, 1.0), (0.25, -1.0), (0.9, 1.0)])
def test_each_step_of_the_hessian_must_be_convex(rod, neighbour, factor):
    """A band with 1 on the diagonal has the eigenvalues 1 + 2·neighbour·cos(kπ/(NODES + 1))."""
    arguments, matrix, *_, one = rod
    band = sparse.diags_array([neighbour, 1.0, neighbour], offsets=[-1, 0, 1], shape=(NODES, NODES))
    odd = mat_from_csr(sparse.csr_array(band)[OWN], OWN.size, COMM)
    blocks = [(k, k, odd, 1e-9 * factor) if k == STEPS + 2 else (k, k, one) for k in range(2 * STEPS)]
    arguments["Q"], least = matrix(blocks, SIZES * 2), 1 - 2 * neighbour * np.cos(np.pi / (NODES + 1))
    if factor * least > 0:
        problem = Problem(**arguments)
        assert least / 2 < problem.standard_form.convexity <= least
        problem.destroy()
    else:
        with pytest.raises(NotConvexError):
            Problem(**arguments)
    odd.destroy()
