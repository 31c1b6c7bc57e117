"""`gram`, and `pmm_preconditioner condensed` for a membrane that is observed at a few points."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.optimize import brentq, lsq_linear

from pmm_petsc import Problem, Status, gram, solve, to_numpy
from pmm_petsc.backend.parallel import mat_from_csr, vec_from

COMM, SIDE, L2, LIMIT = MPI.COMM_WORLD, 12, 1e-8, 150.0
SIZE, ONE = SIDE**2, sparse.eye_array(SIDE**2, format="csr")
SECOND = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE)) * (SIDE + 1) ** 2
K = sparse.kronsum(SECOND, SECOND)
SENSORS, READINGS = ONE[[14, 31, 66, 88, 109, 127]], np.array([1.0, 0.5, -0.2, 1.0, 2.0, 0.3])


def best_control(price):
    """With that price on the control's mean."""
    responses = SENSORS @ np.linalg.inv(K.toarray())
    wanted = np.append(READINGS, np.full(SIZE, -price / SIZE / L2**0.5))
    return lsq_linear(
        np.vstack([responses, L2**0.5 * np.eye(SIZE)]), wanted, (-LIMIT, LIMIT), "bvls", 1e-15
    ).x


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("budget", [None, 10.0])
@pytest.mark.parametrize(
    ("options", "name"), [({}, "hypre"), ({"pmm_state_pc_type": "lu"}, "the user's state solver")]
)
def test_few_observations(options, name, budget):
    rows = sparse.vstack([sparse.hstack([K, -ONE]), *[np.repeat([[0, 1 / SIZE]], SIZE, 1)] * bool(budget)])
    problem = Problem(
        np.pad(-SENSORS.T @ READINGS, (0, SIZE)),
        Q=sparse.block_diag([SENSORS.T @ SENSORS, L2 * ONE]),
        A=rows,
        b_lower=np.append(np.zeros(SIZE), [-np.inf] * bool(budget)),
        b_upper=np.append(np.zeros(SIZE), [budget] * bool(budget)),
        lower=np.repeat([-np.inf, -LIMIT], SIZE),
        upper=np.repeat([np.inf, LIMIT], SIZE),
        weights=1.0,
        states=np.arange(2 * SIZE) < SIZE,
    )
    parameters = {"pmm_preconditioner": "condensed", "pmm_max_it": 100}
    result = solve(problem, solver_parameters=parameters | options)
    price = brentq(lambda price: best_control(price).mean() - budget, 0, 2e-4, xtol=1e-17) if budget else 0.0
    control = best_control(price)
    error = np.linalg.norm(to_numpy(result.x)[SIZE:] - control) / np.linalg.norm(control)
    assert result.status == Status.OPTIMAL and result.preconditioner == f"condensed ({name})"
    assert error - 1e-10 <= result.error_bound <= 1e-4 and control.max() == LIMIT
    assert result.counts.krylov <= 3 * result.counts.newton


def own_rows(matrix, columns):
    rows = np.array_split(np.arange(matrix.shape[0]), COMM.size)[COMM.rank]
    return mat_from_csr(sparse.csr_array(matrix)[rows], columns, COMM)


@pytest.mark.parallel([1, 3])
def test_gram_has_the_entries_of_the_product_but_not_their_round_off():
    """The state is the control plus a level that the root does not see, so y'R'Ry cancels twelve digits."""
    size, level = 12, 1e6
    own, rng = np.array_split(np.arange(size), COMM.size)[COMM.rank], np.random.default_rng(0)
    R, force = rng.uniform(1, 2, (size - 1, 1)) * np.diff(np.eye(size), axis=0), rng.standard_normal(size)
    root, one = own_rows(R, own.size), own_rows(np.eye(size), own.size)
    H = gram(root)
    root.destroy()
    assert H.getType().endswith("aij")
    assert H.getValues(own.astype(PETSc.IntType), range(size)) == pytest.approx((R.T @ R)[own])

    Q = PETSc.Mat().createNest([[H, None], [None, one]], comm=COMM)
    A = PETSc.Mat().createNest([[one, one]], comm=COMM)
    c = vec_from(np.append(np.zeros(own.size), force[own]), COMM)
    states = PETSc.IS().createStride(own.size, 2 * own[0], 1, comm=COMM)
    problem = Problem(c, Q=Q, A=A, b=level, weights=1.0, states=states)
    result, control = solve(problem), -np.linalg.solve(R.T @ R + np.eye(size), force)
    assert result.status == Status.OPTIMAL
    assert result.x.array_r[own.size :] == pytest.approx(control[own], abs=1e-5)
    assert result.objective == pytest.approx(force @ control / 2, rel=1e-6)
    for part in result, problem, states, c, A, Q, H, one:
        part.destroy()
