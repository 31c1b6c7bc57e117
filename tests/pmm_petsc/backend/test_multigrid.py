"""A cycle for an operator plus a diagonal, made from the operator's own."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pmm_petsc.backend.hierarchy import Hierarchy
from pmm_petsc.backend.matrix import Block
from pmm_petsc.backend.multigrid import GalerkinMultigrid
from pmm_petsc.backend.parallel import Layout, local_csr, mat_from_csr

COMM, POINTS = MPI.COMM_WORLD, 63


def own(size):
    return slice(*Layout.even(size, COMM)[1:])


def distributed(matrix):
    rows, columns = matrix.shape
    return mat_from_csr(sparse.csr_array(matrix)[own(rows)], Layout.even(columns, COMM).local_size, COMM)


def prolongation(points):
    hats = sparse.diags_array([0.5, 1, 0.5], offsets=[-1, 0, 1], shape=(points, points)).tocsc()[:, 1::2]
    return distributed(sparse.kron(hats, hats))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("mass", "is_shared"), [(100, True), (1e5, False)])
@pytest.mark.parametrize("unit", [1.0, -2e11])
def test_a_shifted_cycle_inverts_the_shifted_operator(mass, is_shared, unit):
    """The shift covers a third of the square, as free controls may."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(POINTS, POINTS))
    K, mine = unit * sparse.csr_array(sparse.kronsum(line, line)), own(POINTS**2)
    shift = unit * mass / POINTS**2 * (np.arange(POINTS**2) < POINTS**2 / 3)
    shifted = sparse.csc_array(K + sparse.diags_array(shift))
    source = np.random.default_rng(0).uniform(size=POINTS**2)
    exact = spsolve(shifted, source)

    transfers = [prolongation(points) for points in (15, 31, 63)]
    base = GalerkinMultigrid(
        list(map(Block, Hierarchy(transfers).levels(distributed(K)))), "test_", transfers
    )
    base.set_up()
    before = base.solve(source[mine].copy())
    cycle = base.shifted(shift[mine])
    cycle.set_up()
    x = np.zeros(POINTS**2)
    for _ in range(10):
        x += np.concatenate(COMM.allgather(cycle.solve((source - shifted @ x)[mine].copy())))

    assert np.linalg.norm(x - exact) <= 1e-3 * np.linalg.norm(exact)
    assert (cycle.block.mat == base.block.mat) == is_shared
    cycle.destroy()
    assert np.array_equal(base.solve(source[mine].copy()), before)
    assert (local_csr(base.block.mat) != K[mine]).nnz == 0
    for part in base, *transfers:
        part.destroy()
