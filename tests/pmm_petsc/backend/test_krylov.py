"""PETSc's Krylov methods on functions of local arrays."""

import numpy as np
import pytest
from mpi4py import MPI

from pmm_petsc.backend.krylov import Krylov


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("size_on_first_rank", [0.0, 2.0])
def test_a_right_hand_side_of_zeros_needs_no_iteration(size_on_first_rank):
    comm, options = MPI.COMM_WORLD, {"ksp_type": "fgmres", "ksp_min_it": 1}
    b, x = np.full(3, size_on_first_rank * (comm.rank == 0)), np.full(3, np.nan)
    krylov = Krylov(
        comm, 3, lambda v, out: np.multiply(v, 4, out), lambda v, out: np.copyto(out, v), "k_", options
    )
    outcome = krylov.solve(b, x, 1e-10)
    krylov.destroy()
    assert outcome.converged and outcome.iterations == (size_on_first_rank != 0)
    assert x == pytest.approx(b / 4)
