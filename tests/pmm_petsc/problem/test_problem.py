"""The standard form says what the arguments said, in whatever form they came."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.parallel import Layout, local_csr, mat_from_csr, vec_from
from pmm_petsc.problem.checks import same_ranks
from pmm_petsc.problem.problem import Problem
from pmm_petsc.problem.terms import Absolute, Maximum

everywhere = pytest.mark.parallel([1, 2, 3])
WORLD = MPI.COMM_WORLD
MATRIX = np.array([[1, 0, 2, 0], [0, 3, 0, 0], [4, 0, 0, 5]])


def gathered(local, comm=WORLD):
    return np.concatenate(comm.allgather(np.array(local)))


def dense(mat):
    return gathered(local_csr(mat).toarray(), mat.comm.tompi4py())


def on_last_rank(array, comm=WORLD):
    """A Vec or Mat of which the other ranks own nothing."""
    array, owner = np.asarray(array, dtype=float), comm.rank == comm.size - 1
    mine = array if owner else array[:0]
    if array.ndim == 1:
        return vec_from(mine, comm)
    return mat_from_csr(sparse.csr_array(mine), array.shape[1] * owner, comm)


def objective(form, x):
    layout = Layout.from_local_size(len(form.c), form.comm)
    mine = x[layout.start : layout.stop]
    total = form.c @ mine + form.variables(mine).sum() + form.rows(local_csr(form.G) @ x).sum()
    return form.constant + form.comm.allreduce(total + mine @ (local_csr(form.Q) @ x) / 2)


@everywhere
@pytest.mark.parametrize("seed", range(8))
def test_random_problems_keep_their_objective_and_constraints(seed):
    rng = np.random.default_rng(seed)
    n, m, k, p, q = rng.integers(1, 7), *rng.integers(0, 5, size=4)
    root, A, C, E, C1, C2 = (rng.normal(size=(rows, n)) for rows in (n, m, k, p, q, q))
    c, x, b, d, e, d1, d2 = (rng.normal(size=size) for size in (n, n, m, k, p, q, q))
    l1 = rng.random(n)

    def mixed(array):
        return on_last_rank(array) if rng.random() < 0.3 else array

    terms = [Absolute(mixed(E), mixed(e)), Maximum(mixed(C1), mixed(d1), mixed(C2), mixed(d2))]
    data = dict(Q=root.T @ root, A=A, b_upper=b, C=C, d=d, l1=l1, lower=-l1)
    data = {name: mixed(value) for name, value in data.items()}
    form = Problem(mixed(c), **data, terms=iter(terms), constant=3).standard_form

    smooth = 3 + c @ x + np.sum((root @ x) ** 2) / 2
    kinks = np.maximum(C @ x + d, 0), abs(E @ x + e), np.maximum(C1 @ x + d1, C2 @ x + d2), l1 * abs(x)
    assert objective(form, x) == pytest.approx(smooth + sum(map(np.sum, kinks)), rel=1e-12)
    for block, matrix in zip(form.blocks, (A, C, E, C1 - C2), strict=True):
        assert np.array_equal(gathered(local_csr(form.G).toarray()[block]), matrix)
    assert np.array_equal(gathered(form.rows.upper[form.blocks[0]]), b)
    assert np.all(form.rows.upper[form.blocks[0].stop :] == np.inf) and np.all(form.rows.lower == -np.inf)
    assert np.array_equal(gathered(form.variables.lower), -l1)


@everywhere
@pytest.mark.parametrize("data", [{}, dict(A=[], b=[]), dict(A=np.zeros((0, 2)), C=sparse.csr_array((0, 2)))])
def test_absent_and_empty_blocks(data):
    form = Problem([1, 2], **data).standard_form
    assert form.G.getSize() == (0, 2) and form.blocks == (slice(0, 0), slice(0, 0))
    assert form.Q is None and form.weights is None and form.structure is None


@everywhere
def test_every_kind_of_matrix_gives_the_same():
    formats = ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"]
    kinds = [sparse.coo_array(MATRIX).asformat(name) for name in formats]
    kinds += [sparse.csc_matrix(MATRIX, dtype=np.float32), MATRIX.tolist(), np.asfortranarray(MATRIX)]
    kinds += [MATRIX.astype(dtype) for dtype in (np.uint8, np.float16, object)] + [np.ma.array(MATRIX)]
    for matrix in kinds:
        assert np.array_equal(dense(Problem(np.ones(4), C=matrix).standard_form.G), MATRIX)
    for matrix in (MATRIX > 0, sparse.csr_array(MATRIX > 0)):
        assert np.array_equal(dense(Problem(np.ones(4), C=matrix).standard_form.G), MATRIX > 0)


@everywhere
def test_every_kind_of_vector_gives_the_same():
    d = np.array([1, 0, 200], dtype=np.uint8)
    for vector in (d, d.tolist(), d[:, None], d[None], d.astype(np.float32), sparse.csc_array(d[:, None])):
        assert gathered(Problem(0, C=MATRIX, d=vector).standard_form.rows.kink).tolist() == [-1, 0, -200]
    form = Problem([True, False], constant=np.array([[7]], dtype=np.uint8)).standard_form
    assert gathered(form.c).tolist() == [1, 0] and form.c.dtype == float and form.constant == 7


@everywhere
@pytest.mark.parametrize("dtype", [np.int8, float])
@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array])
def test_duplicates_add_up_without_overflow_and_stay_in_the_users_matrix(kind, dtype):
    values, indices = np.array([100, 1, 100], dtype=dtype), np.array([1, 0, 1])
    arrays = (values, ([0, 0, 0], indices)) if kind is sparse.coo_array else (values, indices, [0, 3, 3])
    matrix = kind(arrays, shape=(2, 2))
    G = dense(Problem([0, 0], C=matrix).standard_form.G)
    assert (G.T if kind is sparse.csc_matrix else G).tolist() == [[1, 200], [0, 0]]
    assert matrix.data.tolist() == [100, 1, 100]


@everywhere
def test_huge_bounds_are_infinite_and_the_users_arrays_are_not_shared():
    upper = np.array([1e20, 9.999999999999662e19, 1e18])
    form = Problem(
        np.ones(3), A=np.eye(3), b_lower=-upper, b_upper=1e20, lower=-1e30, upper=upper
    ).standard_form
    assert upper[0] == 1e20
    upper[:] = 0
    assert gathered(form.variables.upper).tolist() == [np.inf, np.inf, 1e18]
    assert gathered(form.rows.lower).tolist() == [-np.inf, -np.inf, -1e18]
    assert np.all(form.rows.upper == np.inf) and np.all(form.variables.lower == -np.inf)


@everywhere
def test_petsc_matrices_are_referenced_and_set_the_layout():
    A, Q = on_last_rank(MATRIX), on_last_rank(np.eye(4))
    problem = Problem(np.arange(4), Q=Q, A=A, b=[1, 2, 3], C=np.zeros((0, 4)))
    form = problem.standard_form
    assert (form.G.handle, form.Q.handle) == (A.handle, Q.handle)
    assert (len(form.rows.lower), len(form.c)) == A.getLocalSize()
    A.destroy()
    assert np.array_equal(dense(form.G), MATRIX)
    problem.destroy()
    problem.destroy()
    assert Q.getRefCount() == 1 and np.array_equal(dense(Q), np.eye(4))
    with pytest.raises(ValueError, match="destroyed"):
        problem.update(c=1)


@everywhere
@pytest.mark.parametrize("kind", ["baij", "sbaij", "dense", "mpiaij", "nest", "transpose"])
def test_other_petsc_types_are_converted_in_a_copy(kind):
    values = MATRIX.T @ MATRIX
    aij = on_last_rank(values)
    aij.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    if kind == "nest":
        Q = PETSc.Mat().createNest([[aij, None], [None, aij]], comm=WORLD)
        values = np.kron(np.eye(2), values)
    else:
        Q = PETSc.Mat().createTranspose(aij) if kind == "transpose" else aij.convert(kind, PETSc.Mat())
    before = Q.getType()
    form = Problem(1.0, Q=Q, C=Q).standard_form
    assert np.array_equal(dense(form.Q), values) and np.array_equal(dense(form.G), values)
    assert Q.getType() == before and form.Q.getType() == aij.getType()


@everywhere
def test_sub_communicators_hold_different_problems():
    colour = WORLD.rank % 2
    comm = WORLD.Split(colour)
    c = np.arange(3.0 + colour)
    for problem in (Problem(c, comm=comm), Problem(c, comm=PETSc.Comm(comm)), Problem(on_last_rank(c, comm))):
        assert MPI.Comm.Compare(problem.comm, comm) in (MPI.IDENT, MPI.CONGRUENT)
        assert np.array_equal(gathered(problem.standard_form.c, comm), c)
        problem.destroy()


@everywhere
def test_rows_follow_their_states():
    mask = np.arange(12) < 4
    layout = Layout.even(12, WORLD)
    mine = mask[layout.start : layout.stop]
    indices = (layout.start + np.flatnonzero(mine)).astype(PETSc.IntType)
    blocked = PETSc.IS().createGeneral(indices, comm=WORLD)
    blocked.setBlockSize(2)
    for states, block_size in ((mask, 1), (blocked, 2)):
        form = Problem(np.ones(12), A=np.eye(4, 12), b=0, weights=2, states=states).standard_form
        assert np.array_equal(form.structure.is_state, mine)
        assert form.structure.parts[0].block_size == block_size
        assert form.G.getLocalSize()[0] == mine.sum() and form.weights.tolist() == [2] * len(mine)


@everywhere
def test_updates_of_vectors_keep_the_matrices():
    problem = Problem(np.ones(4), A=MATRIX, b=1, C=MATRIX, lower=0, terms=[Maximum(MATRIX, 0, MATRIX, 1)])
    before = problem.standard_form
    problem.update(c=np.zeros(4), b_upper=[1, 2, 3], d=5, l1=2, lower=None, constant=1)
    after = problem.standard_form
    assert after.G is before.G and after.matrix_version == before.matrix_version
    assert np.array_equal(gathered(after.c), MATRIX.sum(axis=0)) and after.constant == 4
    assert np.array_equal(gathered(before.c), MATRIX.sum(axis=0) + 1)
    equalities, hinges = (after.rows[block] for block in after.blocks[:2])
    assert gathered(equalities.upper).tolist() == [1, 2, 3] and np.all(equalities.lower == 1)
    assert np.all(hinges.kink == -5) and np.all(after.variables.lower == -np.inf)
    problem.update(b=None, b_lower=0)
    assert np.all(problem.standard_form.rows.upper == np.inf)


@everywhere
def test_updates_of_matrices_are_seen_and_free_the_old_ones():
    A = on_last_rank(MATRIX)
    problem = Problem(np.ones(4), A=A, b=1, terms=[Absolute(MATRIX)])
    first = problem.standard_form
    A.scale(2.0)
    versions = [first.matrix_version]
    for data in (dict(A=A), dict(terms=[Absolute(-MATRIX)]), dict(Q=np.eye(4)), dict(weights=2)):
        problem.update(**data)
        versions.append(problem.standard_form.matrix_version)
    assert len(set(versions)) == 5 and not first.G and A.getRefCount() == 2
    form = problem.standard_form
    rows = local_csr(form.G).toarray()
    assert np.array_equal(gathered(rows[form.blocks[0]]), 2 * MATRIX)
    assert np.array_equal(gathered(rows[form.blocks[2]]), -MATRIX)


@everywhere
def test_a_failed_update_changes_nothing():
    problem = Problem(np.ones(4), Q=np.eye(4), A=MATRIX, b=1, upper=1)
    before = problem.standard_form
    other = PETSc.Mat().createAIJ((4, 4), comm=WORLD)
    other.assemble()
    other.shift(-1.0)
    failures = {
        "crossed bounds": dict(lower=2),
        "not convex": dict(Q=other, A=-MATRIX),
        "A has 2 rows, but the problem calls for 3": dict(A=MATRIX[:2]),
        "C has 3 rows, but the problem calls for 0": dict(C=MATRIX),
        "A cannot be removed": dict(A=None),
        "d is given without C": dict(d=1),
        "terms has 1 items": dict(terms=[Absolute(MATRIX)]),
        "cannot update comm": dict(comm=WORLD),
    }
    for message, data in failures.items():
        with pytest.raises(ValueError, match=message):
            problem.update(c=np.zeros(4), **data)
        assert problem.standard_form is before
    problem.update(l1=1)
    after = problem.standard_form
    assert np.all(after.c == 1) and np.all(after.variables.lower == -np.inf) and other.getRefCount() == 1
    assert np.array_equal(dense(after.G), MATRIX) and np.array_equal(dense(after.Q), np.eye(4))


@pytest.mark.parallel([1, 3])
def test_communicators_are_compared_as_mpi4py_3_needs():
    class Old(MPI.Intracomm):
        Compare = classmethod(lambda _, first, second: MPI.Comm.Compare(first, second))

    assert same_ranks(Old(MPI.COMM_WORLD), MPI.COMM_WORLD)
    assert same_ranks(Old(MPI.COMM_WORLD), MPI.COMM_SELF) == (MPI.COMM_WORLD.size == 1)
