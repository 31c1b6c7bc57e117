"""Seeded rods with a few actuators, against Clarabel."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

from pmm_petsc import Problem, Status, block_matrix, solve
from pmm_petsc.backend.parallel import mat_from_csr, vec_from

COMM, NODES, STEPS, ACTUATORS = MPI.COMM_WORLD, 60, 6, 2
LAPLACIAN = sparse.diags_array([-3.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(NODES, NODES)).toarray()


def own(size):
    return np.array_split(np.arange(size), COMM.size)[COMM.rank]


def distributed(dense):
    rows, columns = map(own, dense.shape)
    return mat_from_csr(sparse.csr_array(dense[rows]), columns.size, COMM)


def vector(on_states, on_controls):
    pairs = (on_states, NODES), (on_controls, ACTUATORS)
    parts = [np.broadcast_to(part, (STEPS, size))[:, own(size)].ravel() for part, size in pairs]
    return np.concatenate(parts)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("seed", range(8))
def test_actuators_in_a_scheme_of_two_steps(seed):
    """The seed's bits: whether an actuator also acts a step later, and whether each of two costs is there."""
    cp, random = pytest.importorskip("cvxpy"), np.random.default_rng(seed)
    lag, l2, weight = 0.5 * (seed & 1), 1e-5 * (seed & 2), (seed & 4) * random.uniform(0.1, 1, STEPS)
    shapes, target = random.uniform(-1, 1, (NODES, ACTUATORS)), random.normal(size=(STEPS, NODES))
    one, L, B, C = map(distributed, (np.eye(NODES), LAPLACIAN, shapes, np.eye(ACTUATORS)))
    A = [(k, k, L) for k in range(STEPS)]
    A += [(k, k - j, one, a) for j, a in enumerate((1.5, -2, 0.5)) for k in range(j, STEPS)]
    A += [(k, STEPS + k - j, B, -a) for j, a in enumerate((1, lag)) for k in range(j, STEPS) if a]
    Q = [(k, k, one, w) for k, w in enumerate(weight) if w]
    Q += [(STEPS + k, STEPS + k, C, l2) for k in range(STEPS) if l2]
    rows = [own(NODES).size] * STEPS
    columns = rows + [own(ACTUATORS).size] * STEPS
    problem = Problem(
        vec_from(vector(-target, 0.0), COMM),
        Q=block_matrix(Q, columns, columns, COMM) if Q else None,
        A=block_matrix(A, rows, columns, COMM),
        b=0.0,
        l1=vec_from(vector(0.0, 0.5), COMM),
        lower=vec_from(vector(-np.inf, -1.0), COMM),
        upper=vec_from(vector(np.inf, 2.0), COMM),
        weights=1.0,
        states=np.concatenate(COMM.allgather(vector(True, False))),
        steps=STEPS,
    )
    result = solve(problem)

    y, u = cp.Variable(target.shape), cp.Variable((STEPS, ACTUATORS))
    change = 1.5 * np.eye(STEPS) - 2 * np.eye(STEPS, k=-1) + 0.5 * np.eye(STEPS, k=-2)
    source = (np.eye(STEPS) + lag * np.eye(STEPS, k=-1)) @ u @ shapes.T
    cost = (cp.sum_squares(np.diag(weight**0.5) @ y) + l2 * cp.sum_squares(u)) / 2 + cp.sum(cp.abs(u)) / 2
    limits = [change @ y + y @ LAPLACIAN.T == source, u >= -1, u <= 2]
    answer = cp.Problem(cp.Minimize(cost - cp.sum(cp.multiply(target, y))), limits)
    least = answer.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert result.status == Status.OPTIMAL and result.objective == pytest.approx(least, rel=1e-7)
    assert result.x.array_r == pytest.approx(vector(y.value, u.value), abs=1e-5)
    assert result.preconditioner.startswith("condensed") and result.counts.newton == 0
