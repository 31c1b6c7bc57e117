"""Solids are ordered by nested dissection, and flat meshes by minimum fill."""

from functools import reduce

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.factor import Factor
from pmm_petsc.backend.matrix import Block
from pmm_petsc.backend.parallel import Layout, mat_from_csr

MINIMUM_FILL, METIS = 2, 5


def ordering_and_flops(shape, *, border=False):
    """For the pattern of linear elements on simplices."""
    upward = reduce(sparse.kron, [sparse.eye_array(n) + sparse.eye_array(n, k=1) for n in shape])
    whole = 30 * sparse.eye_array(upward.shape[0]) - upward - upward.T
    if border:
        row = sparse.csr_array(np.ones((1, whole.shape[0])))
        whole = sparse.block_array([[whole, row.T], [row, -sparse.eye_array(1)]])
    rows = Layout.even(whole.shape[0], MPI.COMM_WORLD)
    block = Block(
        mat_from_csr(sparse.csr_array(whole)[rows.start : rows.stop], rows.local_size, MPI.COMM_WORLD)
    )
    solver = Factor(block, "ordering_test_")
    solver.set_up()
    np.testing.assert_allclose(solver.solve(block.times(np.ones(block.shape[0]))), 1.0)
    factor = solver.ksp.getPC().getFactorMatrix()
    found = factor.getMumpsIcntl(7), factor.getMumpsRinfog(3)
    solver.destroy()
    return found


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("metis"), reason="needs METIS")
@pytest.mark.parallel([1, 3])
def test_a_cube_is_dissected():
    ordering, flops = ordering_and_flops((36, 36, 36))
    assert ordering == METIS and flops < 1.7e10, flops


@pytest.mark.parametrize(("shape", "border"), [((90, 90), False), ((90, 90), True), ((200, 5, 5), False)])
@pytest.mark.parallel([1, 3])
def test_a_plate_or_a_rod_keeps_the_quicker_ordering(shape, border):
    assert ordering_and_flops(shape, border=border)[0] == MINIMUM_FILL
