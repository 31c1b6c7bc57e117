import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.parallel import (
    Layout,
    for_each_field,
    local_csr,
    mat_from_csr,
    require,
    shared_errors,
    to_numpy,
    vec_from,
)
from pmm_petsc.problem.inputs import local_part

everywhere = pytest.mark.parallel([1, 2, 3])
WORLD = MPI.COMM_WORLD
LAST = WORLD.size - 1


@everywhere
@pytest.mark.parametrize("size", [0, 1, 7])
def test_even_layout_is_that_of_petsc(size):
    layout = Layout.even(size, WORLD)
    assert layout == (size, *PETSc.Vec().createMPI(size, comm=WORLD).getOwnershipRange())
    assert layout == Layout.from_local_size(layout.local_size, WORLD)


@pytest.mark.parametrize("rows", [0, 9])
@pytest.mark.parametrize("fields", [1, 2, 3])
def test_interleaving_is_a_kronecker_product(rows, fields):
    matrix = sparse.random_array((9, 5), density=0.2, format="csr", rng=fields)[:rows]
    assert np.array_equal(for_each_field(matrix, fields).toarray(), np.kron(matrix.toarray(), np.eye(fields)))


@everywhere
def test_vectors_are_copied_and_gathered():
    mine = np.full(2 * WORLD.rank, float(WORLD.rank))
    vec = vec_from(mine, WORLD)
    mine[:] = -1
    to_numpy(vec)[:] = -1
    assert to_numpy(vec).tolist() == [rank for rank in range(WORLD.size) for _ in range(2 * rank)]


@everywhere
@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_matrix_round_trip_adds_duplicates_in_a_copy(index_type):
    indices, indptr = np.array([3, 0, 3], dtype=index_type), np.array([0, 3, 3], dtype=index_type)
    rows = sparse.csr_array((np.array([1.0, 2.0, WORLD.rank]), indices, indptr), shape=(2, 4))
    mat = mat_from_csr(rows, 4 * (WORLD.rank == LAST), WORLD)
    rows.data[:] = 0
    assert mat.getSizes() == ((2, 2 * WORLD.size), (4 * (WORLD.rank == LAST), 4))
    assert local_csr(mat).toarray().tolist() == [[2, 0, 0, 1 + WORLD.rank], [0, 0, 0, 0]]
    assert rows.indices.tolist() == [3, 0, 3]
    canonical = local_csr(mat)
    mat_from_csr(canonical, mat.getLocalSize()[1], WORLD).zeroEntries()
    assert canonical.data.tolist() == [2, 1 + WORLD.rank]


@everywhere
def test_a_failure_on_one_rank_is_raised_on_all():
    require(WORLD, True, "unused")
    with pytest.raises(ValueError, match=f"^rank {LAST}$"):
        require(WORLD, WORLD.rank != LAST, f"rank {WORLD.rank}")
    with pytest.raises(ValueError, match="^the last$"), shared_errors(WORLD):
        if WORLD.rank == LAST:
            raise ValueError("the last")


@everywhere
def test_local_part_takes_vectors_arrays_and_scalars():
    layout = Layout.from_local_size(WORLD.rank + 1, WORLD)
    whole = np.arange(layout.size)
    mine = whole[layout.start : layout.stop]
    for value in (whole, whole[:, None], vec_from(mine, WORLD)):
        assert local_part("start", value, len(mine), WORLD).tolist() == mine.tolist()
    assert local_part("start", 2, len(mine), WORLD).tolist() == [2] * len(mine)
    for bad in (np.append(whole, 0), np.append(whole[1:], np.nan), None):
        with pytest.raises(ValueError, match="^start"):
            local_part("start", bad, len(mine), WORLD)


@pytest.mark.parallel([1, 3])
def test_a_destroyed_problem_needs_no_communicator():
    """PETSc frees its duplicate of a communicator with the last object on it."""
    from pmm_petsc import Problem

    c = PETSc.Vec().createMPI(6, comm=MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // 2))
    problem = Problem(c)
    c.destroy()
    problem.destroy()
    with pytest.raises(ValueError, match="destroyed"):
        problem.update(c=1.0)
